"""A model depends on neither the memory budget, the workers, nor an interruption."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest
import torch

import torchsmt
from tests.toy import lines_of, write
from torchsmt import InputError
from torchsmt.cli import translate
from torchsmt.cli.main import main
from torchsmt.corpus.segments import open_text
from torchsmt.engine import dispatch
from torchsmt.engine.inputs import Files
from torchsmt.engine.settings import Settings
from torchsmt.engine.training import Training, train_model
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Stages
from torchsmt.jobs.workers import Workers
from torchsmt.storage.files import Bundle

SETTINGS = {
    "systems": "phrase,psdig,qpdg,dgraph,grammatical,combined",  # a network rounds by its threads
    "combined": {"features": "", "search.nbest": 5},
    "tune": {"rounds": 1, "nbest": 5, "sentences": 6},
    "corpus": {"max_pairs": 150, "shard_words": 500, "sample_words": 700},
    "syntax.parser": {"hidden": 8, "layers": 1, "epochs": 5},
}


def train(toy_files, out, workers, **changes):
    """The manifest, which has the weights and the checksum of every table."""
    sides = toy_files / "train.src", toy_files / "train.tgt.conllu"
    files = Files(sides, monolingual=[toy_files / "dev.tgt"])
    with workers:
        training = Training(files, Settings().changed(SETTINGS).changed(changes), out)
        train_model(training, training.stages(workers)).engine.save(out)
    assert not list(out.glob("*/*.scratch"))
    return json.loads((out / "manifest.json").read_text())


@pytest.fixture(scope="module")
def local(toy_files, tmp_path_factory):
    return train(toy_files, tmp_path_factory.mktemp("local"), Workers())


def test_a_small_budget_makes_more_tasks_and_the_same_model(
    toy_files, tmp_path, local, monkeypatch
):
    sizes, ranges = [], Scratch.ranges
    monkeypatch.setattr(
        Scratch, "ranges", lambda *a, **k: sizes.append(found := ranges(*a, **k)) or found
    )
    (workers := Workers()).task_memory = 400_000
    assert train(toy_files, tmp_path, workers) == local
    assert max(map(len, sizes)) > 4


def test_local_processes_give_the_same_model(toy_files, tmp_path, local):
    assert train(toy_files, tmp_path, workers := Workers(2)) == local
    assert workers.cpu_seconds > 0


def test_shards_change_nothing_but_the_rounding_of_em(toy_files, tmp_path):
    for words in 200, 10**6:
        train(
            toy_files,
            tmp_path / str(words),
            Workers(),
            systems="psdig",
            **{"corpus.shard_words": words},
        )
    cut, whole = (
        {
            name: Bundle.load(next((tmp_path / own).glob(f"*/{name}-*.safetensors")))
            for name in ("align", "lm", "model1")
        }
        for own in ("200", "1000000")
    )
    for name, bundle in cut.items():
        assert all(torch.allclose(t, whole[name][key]) for key, t in bundle.tensors.items())


def test_a_run_that_is_interrupted_in_every_stage_ends_the_same(
    toy_files, tmp_path, local, monkeypatch
):
    save, stopped = Bundle.save, set()

    def stop_once(bundle, path, durable=True):
        stage = path.name if durable else path.parent.name.rpartition("-")[0] + "-spill"
        if stage not in stopped and path.parent != tmp_path:
            stopped.add(stage)
            raise KeyboardInterrupt
        save(bundle, path, durable)

    monkeypatch.setattr(Bundle, "save", stop_once)
    for _ in range(100):
        try:
            assert train(toy_files, tmp_path, Workers()) == local
            break
        except KeyboardInterrupt:
            continue
    stages = {name.rpartition("-")[0] for name in stopped}
    assert (tmp_path / "manifest.json").exists()
    assert {
        "text",
        "align",
        "parse",
        "lm",
        "phrases",
        "elementary-trees",
        "graph-mappings",
        "decode",
    } <= stages


def wait_for(condition):
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.02)
    raise TimeoutError


def test_a_killed_process_resumes_to_the_same_model(toy_files, tmp_path):
    def arguments(out):
        files = f"--source={toy_files}/train.src", f"--target={toy_files}/train.tgt", f"--out={out}"
        return [
            "train",
            *files,
            "--threads=1",
            "--set=corpus.shard_words=300",
            "--set=tune.rounds=1",
        ]

    with subprocess.Popen(
        [sys.executable, "-m", "torchsmt", *arguments(tmp_path / "killed")]
    ) as run:
        wait_for(lambda: list(tmp_path.glob("killed/*/align-*.scratch/spill-*")))
        run.kill()
    assert run.returncode == -signal.SIGKILL
    assert [main(arguments(tmp_path / out)) for out in ("killed", "whole")] == [0, 0]
    assert len({(tmp_path / out / "manifest.json").read_text() for out in ("killed", "whole")}) == 1
    assert not list(tmp_path.glob("killed/*/*.scratch"))


@contextmanager
def cluster(folder):
    """A scheduler and two workers on loopback: its address, and the workers' processes."""
    local, file = (
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        folder / "scheduler.json",
    )
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", str(file)]
        started.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        for _ in range(2):
            start("worker", "--nthreads", "1", "--memory-limit", "0", "--no-nanny")
        yield json.loads(file.read_text())["address"], started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_dask_gives_the_same_model_even_if_a_worker_is_killed(
    toy_files, tmp_path, local, monkeypatch
):
    log = tmp_path / "tasks"

    def run_or_die(path):
        """In a worker. The first to get a task of the last corpus stage is killed in it."""
        from torchsmt.jobs.workers import _run

        stage = path.parent.name.rpartition("-")[0]
        (log / f"{stage} {os.getpid()}").touch()
        with suppress(FileExistsError):
            if stage == "f-structure-rules":
                (tmp_path / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return _run(path)

    log.mkdir()
    monkeypatch.setattr("torchsmt.jobs.workers._run", run_or_die)
    with cluster(tmp_path) as (address, processes):
        workers = Workers(scheduler=address)
        wait_for(lambda: workers.count == 2)
        assert train(toy_files, tmp_path / "model", workers) == local
        assert {process.poll() for process in processes} == {None, -signal.SIGKILL}
        orphaned = Workers(scheduler=address, memory="1G")
    stages, pids = map(set, zip(*(path.name.split() for path in log.iterdir()), strict=True))
    assert len(pids) == 2
    assert {
        "text",
        "align",
        "parse",
        "lm",
        "phrases",
        "elementary-trees",
        "graph-mappings",
        "tuning",
    } <= stages
    with orphaned, pytest.raises(InputError, match=r"failed .* The same command resumes"):
        list(orphaned.map(abs, [(1,)], tmp_path))


def test_an_absent_scheduler_is_an_error(monkeypatch, toy_files, tmp_path):
    monkeypatch.setattr("torchsmt.jobs.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            torchsmt.train(
                toy_files / "train.src", toy_files / "train.tgt", tmp_path, scheduler=address
            )


@pytest.mark.parametrize("memory", ["8", "lots", "100M", ""])
def test_a_budget_needs_a_unit_and_a_gigabyte(memory):
    with pytest.raises(InputError, match="--memory takes a size of at least 1G"):
        Workers(memory=memory)


def test_the_budget_limits_the_processes():
    assert [Workers(8, size).processes for size in ("1G", "2560 MB", "1T")] == [1, 2, 8]


def test_a_dead_process_is_an_error(tmp_path):
    with pytest.raises(InputError, match="A worker process died"):
        list(Workers(2).map(os._exit, [(1,), (1,)], tmp_path))
    assert list(Workers(2).map(abs, [(-1,), (-2,)], tmp_path)) == [1, 2]


def test_a_second_run_leaves_the_spills_of_a_live_one(tmp_path):
    (tmp_path / "killed-0.scratch").mkdir()
    with Stages(tmp_path).scratch("align") as first, Stages(tmp_path).scratch("align") as second:
        assert set(tmp_path.iterdir()) == {first.folder, second.folder}


def test_translate_outlives_its_models_files(toy_folder, tmp_path, capsys, monkeypatch):
    folder, load = shutil.copytree(toy_folder, tmp_path / "model"), translate.decoder_of
    monkeypatch.setattr(dispatch, "LONG_JOB_SECONDS", 0)
    monkeypatch.setattr(
        translate, "decoder_of", lambda *own: (load(*own), shutil.rmtree(folder))[0]
    )
    text = write(tmp_path / "in", ["La kano na la mira vidu."] * 80)
    assert main(["translate", f"--model={folder}", f"--input={text}", "--threads=2"]) == 0
    printed = capsys.readouterr()
    assert printed.out == "The dog sees the cat.\n" * 80
    assert "Going on in one process" in printed.err


def test_a_file_that_changes_during_training_is_an_error(tmp_path):
    text = open_text(write(tmp_path / "text", ["a", "b"]))
    write(tmp_path / "text", ["a", "b", "c"])
    with pytest.raises(InputError, match="text changed while it was being read"):
        list(text)


def test_a_long_job_moves_to_processes_and_gives_the_same_lines(
    toy_folder, toy_files, tmp_path, capsys, monkeypatch
):
    lines = [*lines_of(toy_files / "test.src"), "", "<s>"] * 4
    text, sent, nbest = (
        write(tmp_path / "in", [*lines, "la " * 2001]),
        [],
        dispatch.Dispatcher._translate_elsewhere,
    )
    monkeypatch.setattr(dispatch, "LONG_JOB_SECONDS", 0)
    monkeypatch.setattr(
        dispatch.Dispatcher,
        "_translate_elsewhere",
        lambda *a, **k: sent.append(1) or nbest(*a, **k),
    )
    arguments = ["translate", "--model", str(toy_folder), "--system", "psdig", "--input", str(text)]
    assert main([*arguments, "--threads", "2"]) == 1
    printed = capsys.readouterr()
    assert printed.out.split("\n")[:-1] == torchsmt.load(toy_folder).translate(
        lines, system="psdig"
    )
    assert "line 129: 2,001 tokens" in printed.err
    assert sent
