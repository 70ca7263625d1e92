import functools
import gzip
import hashlib
import http.server
import json
import threading

import pytest

from tests.toy import lines_of, write
from torchsmt import InputError
from torchsmt.engine.settings import Settings
from torchsmt.recipes.__main__ import main
from torchsmt.recipes.data import download, find_file
from torchsmt.recipes.recipe import ParserRecipe, read_recipe, read_toml, shipped_recipes
from torchsmt.settings import override
from torchsmt.storage.shipped import shipped
from torchsmt.syntax.parser.settings import ParserSettings

RECIPE = [
    "[data]",
    *(f'{split} = ["{split}.src", "{split}.tgt"]' for split in ("train", "dev", "test")),
]


def run_recipe(lines, data, out, *more):
    return main([str(write(out / "toy.toml", lines)), f"--data={data}", f"--out={out}", *more])


def test_lists_the_recipes(capsys):
    assert main([]) == 0
    assert {"multi30k", "tanaka", "atis", "de-en"} <= set(capsys.readouterr().out.split())


def test_a_recipe_prints_a_table_and_writes_results(toy_files, tmp_path, capsys):
    lines = [*RECIPE, "[settings]", "tune.rounds = 1"]
    assert run_recipe(lines, toy_files, tmp_path, "--seeds=2") == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert [run["seed"] for run in results["runs"]] == [1, 2]
    assert results["table"][0]["test BLEU"] > 80
    assert f"{results['table'][0]['test BLEU']:.2f}" in capsys.readouterr().out


def test_foreign_results_are_kept(toy_files, tmp_path, capsys):
    write(tmp_path / "results.json", ["[1]"])
    assert run_recipe(RECIPE, toy_files, tmp_path) == 1
    assert "will not be overwritten" in capsys.readouterr().err


def test_a_recipe_takes_one_file_a_split_and_keeps_a_foreign_report(toy_files, tmp_path):
    for split in ("train", "test"):
        sides = (lines_of(toy_files / f"{split}.{side}") for side in ("src", "tgt"))
        write(tmp_path / f"{split}.tsv", map("\t".join, zip(*sides, strict=True)))
    lines = ["[data]", 'train = ["train.tsv"]', 'test = ["test.tsv"]']
    write(tmp_path / "report.html", ["mine"])
    assert run_recipe(lines, tmp_path, tmp_path, "--set=tune.tuner=none") == 0
    (row,) = json.loads((tmp_path / "results.json").read_text())["significance"]
    assert 50 < row["from"] <= row["test BLEU"] <= row["to"]
    assert lines_of(tmp_path / "report.html") == ["mine"]
    assert f"{row['test BLEU']:.2f}" in (tmp_path / "torchsmt-outputs/report.html").read_text()


def test_a_misspelt_key(tmp_path):
    with pytest.raises(
        InputError, match=r"toy.toml: Unknown key 'setings'. Did you mean 'settings'"
    ):
        read_recipe(str(write(tmp_path / "toy.toml", [*RECIPE, "[setings]"])))


@pytest.mark.parametrize("name", shipped_recipes())
def test_shipped_recipes_name_valid_settings_and_pinned_files(name, shared):
    recipe, sources = read_recipe(name), read_toml(shipped("recipes") / "data/sources.toml")
    if isinstance(recipe, ParserRecipe):
        override(ParserSettings(), recipe.settings)
        files = recipe.train + recipe.test
    else:
        for changes in ({}, *recipe.runs.values()):
            Settings().changed(recipe.settings).changed(changes)
        files = [file for files in recipe.splits.values() for file in files]
    for file in files:
        text = gzip.decompress(
            find_file(recipe.path, recipe.folder, file, shared / "data").read_bytes()
        )
        if recipe.folder != "europarl":  # which has no download
            assert hashlib.sha256(text).hexdigest() == sources[recipe.folder][file]["sha256"]


def test_runs_fill_tables_and_oracles(toy_files, tmp_path, capsys):
    runs = [
        "[runs]",
        "Phrases = {}",
        "Words = { phrase.table.max_length = 1 }",
        "[[tables]]",
        'title = "Both"',
    ]
    lines = [
        "oracle = 5",
        *RECIPE,
        "[settings]",
        'tune.tuner = "none"',
        *runs,
        'rows = ["Words", "Phrases + Words"]',
    ]
    assert run_recipe(lines, toy_files, tmp_path) == 0
    alone, merged = json.loads((tmp_path / "results.json").read_text())["tables"]["Both"]
    assert alone["top-1 oracle"] < merged["top-1 oracle"] <= merged["top-5 oracle"]
    assert "Phrases + Words" in capsys.readouterr().out


def test_downloads_are_checked(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "served.gz").write_bytes(gzip.compress(b"it&apos;s &amp;quot;\n"))
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    refusals = [503]

    class Busy(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_error(refusals.pop()) if refusals else super().do_GET()

    handler = functools.partial(Busy, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/served.gz"
        source = {"url": url, "sha256": hashlib.sha256(b"it's &quot;\n").hexdigest()}
        try:
            with pytest.raises(InputError, match="checksum"):
                download(source, tmp_path / "text")
            with pytest.raises(InputError, match=r"Cannot download .*404"):
                download(source | {"url": f"{url}.absent"}, tmp_path / "text")
            assert not (tmp_path / "text").exists()
            download(source | {"unescape": True}, tmp_path / "text")
        finally:
            server.shutdown()
    assert (tmp_path / "text").read_bytes() == b"it's &quot;\n"
