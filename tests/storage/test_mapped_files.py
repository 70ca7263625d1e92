"""Windows refuses to delete or replace a file that is mapped. Linux lists such files."""

import os
import shutil
from pathlib import Path

import pytest

import torchsmt
from tests.toy import lines_of

MAPS = Path("/proc/self/maps")
pytestmark = pytest.mark.skipif(not MAPS.exists(), reason="the system lists no mapped files")


@pytest.fixture
def refused(monkeypatch):
    """The files that Windows would not have let go."""
    names = []

    def checked(operation, argument):
        def call(*paths, **keywords):
            folder = f"/proc/self/fd/{keywords['dir_fd']}" if keywords.get("dir_fd") else ""
            path = Path(folder, paths[argument]).resolve()
            if f" {path}\n" in MAPS.read_text():
                names.append(path.name)
                raise PermissionError(13, "The file is in use")
            return operation(*paths, **keywords)

        return call

    monkeypatch.setattr(os, "unlink", checked(os.unlink, 0))
    monkeypatch.setattr(os, "replace", checked(os.replace, 1))
    return names


def test_training_in_shards_and_saving_in_place_delete_nothing_mapped(toy_files, tmp_path, refused):
    settings = {"corpus.shard_words": 1000, "tune.rounds": 1, "features": "SparseLexical"}
    torchsmt.train(toy_files / "train.src", toy_files / "train.tgt", tmp_path, settings=settings)
    before = set(tmp_path.glob("feature-*"))
    model = torchsmt.load(tmp_path)
    model.tune(lines_of(toy_files / "dev.src"), lines_of(toy_files / "train.tgt")[:30])
    model.save(tmp_path)
    assert before.isdisjoint(tmp_path.glob("feature-*"))
    assert refused == []


def test_a_file_that_another_model_holds_does_not_stop_a_save(
    toy_folder, tmp_path, refused, caplog
):
    folder = shutil.copytree(toy_folder, tmp_path / "m", ignore=shutil.ignore_patterns("*-cache"))
    holder = torchsmt.load(folder)
    torchsmt.load(toy_folder, {"compress": True}).save(folder)
    assert refused
    assert "Delete it later" in caplog.text
    line = ["La kano na la mira vidu."]
    assert torchsmt.load(folder).translate(line) == holder.translate(line)
