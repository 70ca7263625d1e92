"""Every format version that was ever released has a tiny model in tests/saved. None may change."""

import json
from pathlib import Path

import pytest

import torchsmt
from torchsmt.storage.manifest import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_it_opens_and_translates_as_it_did(version, tmp_path):
    folder = Path(__file__).parents[1] / "saved" / f"version-{version}"
    assert json.loads((folder / "manifest.json").read_text())["format_version"] == version
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    torchsmt.load(folder).save(tmp_path)
    for model in torchsmt.load(folder), torchsmt.load(tmp_path):
        assert list(model.systems) == list(expected)
        for system, rows in expected.items():
            lines, texts, scores = zip(*rows, strict=True)
            best = [hypotheses[0] for hypotheses in model.nbest(lines, 1, system=system)]
            assert tuple(h.text for h in best) == texts
            # The score of `combined` depends on which runners-up its members' searches find.
            tolerance = 0.05 if system == "combined" else 2e-3
            assert [h.score for h in best] == pytest.approx(scores, abs=tolerance)
