import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

import torchsmt
from tests.toy import MANUALS_CODE, write, write_corpus
from torchsmt.cli.main import main
from torchsmt.ops import backend
from torchsmt.ops.backend import torch_forms
from torchsmt.systems.combined.settings import CombinedSettings
from torchsmt.systems.registry import SYSTEMS

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

settings.register_profile("quick", derandomize=True, max_examples=150, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
backend.SMALL_JOB_WORDS = -1  # so that which forms run does not depend on the order of the tests


@pytest.fixture(params=["kernels", "torch forms"])
def both_forms(request):
    with torch_forms() if request.param == "torch forms" else nullcontext():
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with `data/` and `moses-reference/`, which are not part of the project."""
    folder = Path(os.environ.get("TORCHSMT_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        reason = f"no corpora in {folder}; set TORCHSMT_SHARED"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def toy_files(tmp_path_factory):
    """One folder for all the processes of a run."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "toy"
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            folder.mkdir()
            for split, size, seed in (("train", 400, 0), ("dev", 30, 1), ("test", 30, 2)):
                write_corpus(folder, split, size, seed)
    return folder


@pytest.fixture(scope="session")
def toy_folder(toy_files):
    """A trained model directory. Tests must not change it."""
    with FileLock(toy_files / "model.lock"):
        if not (toy_files / "model" / "manifest.json").exists():
            train_toy_model(toy_files)
    return toy_files / "model"


def train_toy_model(toy_files):
    torchsmt.train(
        toy_files / "train.src",
        toy_files / "train.tgt.conllu",  # the source gets its parser by projection
        toy_files / "model",
        dev_source=toy_files / "dev.src",
        dev_target=toy_files / "dev.tgt",
        settings={
            "tune.rounds": 2,
            "tune.nbest": 20,
            "systems": ",".join(SYSTEMS),
            "syntax.parser.hidden": 32,
            "combined.search.nbest": 10,
            "feature.joint": {"hidden": 32, "epochs": 10},
            "combined.features": f"{CombinedSettings.features},JointModel,EncoderDecoder",
            "network": {"width": 32, "epochs": 12, "learning_rate": 0.02, "precision": "float32"},
            "feature.encoder_decoder": {"hidden": 48, "epochs": 40, "learning_rate": 0.01},
        },
    )


@pytest.fixture
def toy_model(toy_folder):
    return torchsmt.load(toy_folder)


@pytest.fixture(scope="session")
def own_folder(toy_files):
    """A model with the manual's system, whose code is in mine.py beside it."""
    with FileLock(toy_files / "own.lock"):
        if not (toy_files / "own" / "manifest.json").exists():
            code = write(toy_files / "mine.py", MANUALS_CODE)
            settings = {
                "systems": f"phrase,{code}:WordByWord,combined",
                "wordbyword.choices": 2,
                "combined.features": "",
                "tune": {"rounds": 1, "nbest": 10},
            }
            sides = toy_files / "train.src", toy_files / "train.tgt"
            torchsmt.train(*sides, toy_files / "own", settings=settings)
    return toy_files / "own"


@pytest.fixture
def own_model(own_folder):
    return torchsmt.load(own_folder, code=[f"{own_folder.parent}/mine.py:WordByWord"])


@pytest.fixture
def run(capsys):
    """Runs a command, and returns what it prints: its results, or else its error."""

    def call(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        captured = capsys.readouterr()
        return captured.err if status else captured.out

    return call


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)
