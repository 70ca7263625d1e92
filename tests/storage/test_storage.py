import json

import pytest
import safetensors.torch
import torch

import torchsmt
from torchsmt import InputError
from torchsmt.jobs.scratch import Spill, bucketed, gather
from torchsmt.jobs.stages import Stages
from torchsmt.ops.hashing import SCRAMBLE
from torchsmt.storage.directory import open_parts, save_directory
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import Manifest, read_manifest


def part(value):
    return {"table": Bundle.of(numbers=torch.full((50,), value), note="kept")}


def reopened(folder):
    return int(open_parts(folder, read_manifest(folder))["table"]["numbers"][0])


def test_a_stage_runs_once_for_its_inputs_and_again_if_damaged(tmp_path):
    calls = []

    def run(setting):
        return Stages(tmp_path).run(
            "count", [setting], lambda: calls.append(setting) or part(setting)["table"]
        )

    assert [int(run(setting).bundle["numbers"][0]) for setting in (1, 1, 2)] == [1, 1, 2]
    assert calls == [1, 2]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert run(1).bundle["note"] == "kept"
    assert calls == [1, 2, 1]


def test_saving_replaces_only_its_own_files(tmp_path):
    (tmp_path / "table-mine.safetensors").write_text("mine")
    save_directory(tmp_path, Manifest(), part(1))
    save_directory(tmp_path, Manifest(), part(2))
    assert reopened(tmp_path) == 2
    assert len(list(tmp_path.iterdir())) == 3
    assert (tmp_path / "table-mine.safetensors").read_text() == "mine"


def test_a_foreign_manifest_is_not_overwritten(tmp_path):
    (tmp_path / "manifest.json").write_text('{"name": "my app"}')
    with pytest.raises(InputError, match="will not be overwritten"):
        save_directory(tmp_path, Manifest(), part(1))
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"name": "my app"}']


def test_a_full_disk_leaves_the_last_model(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    save_directory(tmp_path, Manifest(), part(1))
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(InputError, match=r"Cannot write .*No space left"):
        save_directory(tmp_path, Manifest(), part(2))
    assert reopened(tmp_path) == 1
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [(lambda data: data[:-1], "cut short"), (lambda data: data[:-1] + b"\x7f", "checksum")],
)
def test_a_damaged_file_is_named(tmp_path, damage, message):
    save_directory(tmp_path, Manifest(), part(1))
    (path,) = tmp_path.glob("*.safetensors")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"{path.name} .*{message}"):
        reopened(tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format": "torchsmt-model", "format_version": 99})
    )
    with pytest.raises(InputError, match=r"manifest.json has format version 99.*Upgrade"):
        read_manifest(tmp_path)


def test_the_safetensors_library_reads_what_is_written(tmp_path):
    wide = torch.arange(12).view(3, 4)
    tensors = {"flag": wide[0] > 1, "view": wide[:, 1], "one": torch.tensor(2.5), "none": wide[:0]}
    tensors |= {"half": wide.bfloat16().T, "spread": torch.ones(()).expand(1)}
    Bundle(tensors, {"é": 1}).save(tmp_path / "file")
    for read in (
        safetensors.torch.load_file(tmp_path / "file"),
        Bundle.load(tmp_path / "file").tensors,
    ):
        assert read.keys() == tensors.keys()
        assert all(read[n].dtype == t.dtype and torch.equal(read[n], t) for n, t in tensors.items())


def test_a_buckets_keys_spread_over_a_whole_hash_table():
    keys = torch.randint(1 << 62, (20_000,), generator=torch.Generator().manual_seed(0))
    own = gather([Spill(bucketed({"key": keys}, keys))], slice(0, 256))["key"]
    assert len(((own * SCRAMBLE) >> 60).unique()) == 16


def test_a_rounded_model_is_smaller_and_translates_as_well(toy_files, tmp_path):
    sizes, outputs = [], []
    for rounded in False, True:
        folder = tmp_path / str(rounded)
        settings = {"compress": True, "rounded": rounded, "tune.tuner": "none"}
        torchsmt.train(toy_files / "train.src", toy_files / "train.tgt", folder, settings=settings)
        sizes.append(next(folder.glob("phrases-*")).stat().st_size)
        outputs.append(torchsmt.load(folder).translate(["La kano rox na la mira vidu."]))
    assert sizes[1] < 0.9 * sizes[0]
    assert outputs[0] == outputs[1]
