"""What a user's files must give, for every command that reads one."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from tests.toy import lines_of, target_tree, write, write_trees
from torchsmt.cli.main import main
from torchsmt.recipes.__main__ import main as recipes

MODEL = "--model {model} --system phrase"
QUICK = "--set tune.rounds=1 --set tune.nbest=3 --threads 1"
PARSER = "--set hidden=4 --set layers=1 --set epochs=2"
# A name with a dot is a file. Those ending in .txt have one sentence a line.
COMMANDS = {
    "train": f"train --source s.txt --target t.txt --dev-source s.txt --dev-target t.txt "
    f"--monolingual t.txt --out out {QUICK}",
    "train links": "train --source s.txt --target t.txt --links i.links --gold-links g.links "
    "--out out --tuner none",
    "train tsv": "train --corpus both.tsv --out out --tuner none",
    "train tmx": "train --corpus both.tmx --out out --tuner none",
    "translate": f"translate {MODEL} --input s.txt --glossary terms.tsv --format jsonl",
    "translate trees": "translate --model {model} --system psdig --input t.conllu",
    "explain": f"explain {MODEL} --input s.txt",
    "tune": f"tune {MODEL} --source s.txt --target t.txt --out out {QUICK}",
    "oracle": "oracle --model {model} --systems phrase --source s.txt --target t.txt --nbest 3",
    "score": "score --input s.txt --reference t.txt s.txt",
    "compare": "compare s.txt t.txt --reference t.txt --trials 50",
    "align": "align --source s.txt --target t.txt --gold g.links --format jsonl",
    "parse": "parse --model {model} --input s.txt",
    "train-parser": f"train-parser --train t.conllu --dev t.conllu --project s.txt t.conllu "
    f"--out out {PARSER}",
    "lm train": "lm train --input s.txt --order 2",
    "lm score": "lm score --model lm.arpa --input s.txt",
    "rules": "rules --model out --use my.rules",
    "sheet": "sheet s.txt t.txt --source s.txt --out out/sheet --key out/key",
    "tally": "tally judged.csv judged.csv --key key.json",
    "recipe": "own.toml --out out --threads 1",
}
PAIRED = ["train", "tune", "oracle", "score", "compare", "align", "sheet", "train-parser", "recipe"]
SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip, no final newline": lambda text: gzip.compress(text.rstrip("\n").encode()),
    "nfd": lambda text: unicodedata.normalize("NFD", text).encode(),
}
SPACES = "\t\xa0\u2028\x85\f\v\r"


@pytest.fixture(scope="module")
def samples(toy_files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    source = ["La ñandú na la kano vidu.", *lines_of(toy_files / "train.src")[:11]]
    target = ["The göat sees the dog.", *lines_of(toy_files / "train.tgt")[:11]]
    pairs = list(zip(source, target, strict=True))
    tuv = '<tuv xml:lang="{}"><seg>{}</seg></tuv>'.format
    units = [f"<tu>{tuv('eo', s)}{tuv('en', t)}</tu>" for s, t in pairs]
    splits = [f'{split} = ["s.txt", "t.txt"]' for split in ("train", "test")]
    files = {
        "s.txt": source,
        "t.txt": target,
        "both.tsv": map("\t".join, pairs),
        "both.tmx": ['<tmx><header srclang="eo"/><body>', *units, "</body></tmx>"],
        "terms.tsv": ["ñandú\trhéa"],
        "i.links": ["0-0 1-1"] * len(pairs),
        "g.links": ["1-1 2p2"],
        "my.rules": ["PRED(%X1,ñandú) ==> PRED(%X1,dog)"],
        "judged.csv": ["id,source,adequacy,grammaticality", "1,ñandú,A,equal"],
        "key.json": [json.dumps({"outputs": ["a", "b"], "under A": {"1": 1}})],
        "own.toml": ["[data]", *splits, "[settings]", 'tune.tuner = "none"'],
    }
    for name, lines in files.items():
        write(folder / name, lines)
    write_trees(folder / "t.conllu", map(target_tree, target))
    assert main(["lm", "train", f"--input={folder}/s.txt", f"--out={folder}/lm.arpa"]) == 0
    return {path.name: path.read_text(encoding="utf-8") for path in folder.iterdir()}


@pytest.fixture
def outcome(samples, toy_folder, tmp_path, monkeypatch, capsys):
    """Runs a command on the samples as `save` stores them. Returns all that it gives, or its
    error."""

    def call(command, save, *more, status=0):
        shutil.rmtree(folder := tmp_path / "work", ignore_errors=True)
        folder.mkdir()
        monkeypatch.chdir(folder)
        for name, text in samples.items():
            Path(name).write_bytes(save(name, text))
        if command == "rules":
            shutil.copytree(toy_folder, "out", ignore=shutil.ignore_patterns("torchsmt-cache"))
        arguments = [*(a.format(model=toy_folder) for a in COMMANDS[command].split()), *more]
        capsys.readouterr()
        assert (recipes if command == "recipe" else main)(arguments) == status
        printed = capsys.readouterr()
        if status:
            return printed.err.splitlines()[-1]
        if command == "recipe":  # whose table has a speed in it
            return Path("out/torchsmt-outputs/test.phrase.seed1.txt").read_bytes()
        made = sorted(path.name for path in Path("out").glob("*"))  # named after their content
        manifest = json.loads(Path("out/manifest.json").read_text()) if len(made) > 2 else {}
        sheet = Path("out/sheet").read_bytes() if command == "sheet" else None
        return printed.out, made, manifest.get("systems"), sheet

    return call


_clean = {}


@pytest.fixture
def clean(outcome, command):
    if command not in _clean:
        _clean[command] = outcome(command, lambda name, text: text.encode())
    return _clean[command]


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("command", COMMANDS)
def test_a_file_saved_again_gives_the_same(outcome, clean, command, saving):
    assert outcome(command, lambda name, text: SAVINGS[saving](text)) == clean


@pytest.mark.parametrize("command", [c for c in COMMANDS if ".txt" in COMMANDS[c]] + ["recipe"])
def test_other_spaces_part_words_and_not_lines(outcome, clean, command):
    def respaced(name, text):
        spaces = iter(SPACES * len(text))
        return re.sub(" ", lambda _: next(spaces) if ".txt" in name else " ", text).encode()

    assert outcome(command, respaced) == clean


@pytest.mark.parametrize("command", COMMANDS)
def test_a_code_page_needs_its_flag(outcome, clean, command):
    def legacy(name, text):
        return text.encode("cp1252")

    assert re.search(r"\w\.\w+, line \d+: .*--encoding", outcome(command, legacy, status=1))
    assert outcome(command, legacy, "--encoding", "cp1252") == clean


@pytest.mark.parametrize("command", PAIRED)
def test_unequal_sides_give_both_counts_before_any_work(outcome, command):
    error = outcome(
        command, lambda name, text: (text + "x\n" * (name == "s.txt")).encode(), status=1
    )
    assert ("13" in error, "12" in error, "line for line" in error) == (True, True, True)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "command", ["translate", "explain", "parse", "train", "tune", "oracle", "recipe"]
)
def test_a_line_over_the_limit_is_refused(outcome, command):
    def overlong(name, text):
        return (text + ("la " * 2001 + "\n") * name.endswith(".txt")).encode()

    assert "s.txt, line 13: 2,001 tokens, but the limit is 2,000" in outcome(
        command, overlong, status=1
    )


@pytest.mark.parametrize("head", ["1", "9", "_"], ids=["cycle", "out of range", "absent"])
@pytest.mark.parametrize("command", [c for c in COMMANDS if ".txt" in COMMANDS[c]] + ["recipe"])
def test_a_broken_tree_is_named_wherever_text_goes(outcome, command, head):
    row = "1\ta\ta\tX\t_\t_\t{}\tdep\t_\t_\n\n".format

    def broken(name, text):
        return (row(0) + row(head) if name == "s.txt" else text).encode()

    assert "s.txt, line 3: in sentence 2" in outcome(command, broken, status=1)


@pytest.mark.parametrize("command", ["train", "tune", "train-parser", "recipe", "export"])
def test_the_users_things_in_out_stay(samples, toy_folder, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    mine = samples | dict.fromkeys(("lm.safetensors", "words-0123456789ab.safetensors"), "mine")
    for name, text in mine.items():
        Path(name).write_text(text, encoding="utf-8")
    line = COMMANDS.get(command, "export --model {model} --out out").replace("--out out", "--out .")
    for _ in range(2):
        arguments = [argument.format(model=toy_folder) for argument in line.split()]
        assert (recipes if command == "recipe" else main)(arguments) == 0
    assert {name: Path(name).read_text(encoding="utf-8") for name in mine} == mine


@pytest.mark.parametrize("command", ["train", "tune"])
def test_a_full_disk_leaves_the_last_model_and_the_command_resumes(
    run, toy_files, tmp_path, monkeypatch, command
):
    def arguments(split, out):
        return (
            f"--source={toy_files}/{split}.src",
            f"--target={toy_files}/{split}.tgt",
            f"--out={out}",
        )

    def manifest(folder):
        return (tmp_path / folder / "manifest.json").read_text()

    run("train", *arguments("test", tmp_path / "full"), "--tuner=none")
    before = manifest("full")
    shutil.copytree(tmp_path / "full", tmp_path / "roomy")
    model = [f"--model={shutil.copytree(tmp_path / 'full', tmp_path / 'old')}"] * (
        command == "tune"
    )
    run(command, *model, *arguments("dev", tmp_path / "roomy"), *QUICK.split())
    written = set()

    def refuse_each_file_once(descriptor):
        name = Path(os.readlink(f"/proc/self/fd/{descriptor}")).name.rsplit(".", 2)[0]
        if name not in written:
            written.add(name)
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse_each_file_once)
    while main([command, *model, *arguments("dev", tmp_path / "full"), *QUICK.split()]):
        assert manifest("full") == before
        assert run("translate", f"--model={tmp_path}/full", f"--input={toy_files}/test.src")
    assert len(written) > 3
    assert before != manifest("full") == manifest("roomy")


@pytest.mark.parametrize(
    "command", ["translate", "explain", "tune", "oracle", "parse", "rules", "export"]
)
@pytest.mark.parametrize("fault", ["cut short", "format version 99"])
def test_a_damaged_or_newer_model_is_named(run, toy_folder, toy_files, tmp_path, command, fault):
    copy = shutil.copytree(toy_folder, tmp_path / "m", ignore=shutil.ignore_patterns("*-cache"))
    path = next(copy.glob("source-text-*" if fault == "cut short" else "manifest.json"))
    content = path.read_bytes()
    path.write_bytes(
        content[:-9]
        if fault == "cut short"
        else re.sub(rb'_version": \d+', b'_version": 99', content)
    )
    more = {"rules": [], "export": [f"--out={tmp_path}/moses"]}.get(
        command, [f"--input={toy_files}/test.src"]
    )
    if command in ("tune", "oracle"):
        more = [f"--source={toy_files}/test.src", f"--target={toy_files}/test.tgt"]
    assert re.search(f"{path.name} .*{fault}", run(command, f"--model={copy}", *more, status=1))


def start(*arguments):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-m", "torchsmt", *arguments], bufsize=0, **pipes)


@pytest.mark.parametrize(
    ("command", "answer"), [("translate", b"dog\n"), ("parse", b"# sent_id = 1\n")]
)
def test_slow_lines_are_answered_and_a_closed_pipe_is_quiet(toy_folder, command, answer):
    with start(command, f"--model={toy_folder}") as process:
        process.stdin.write(b"kano\n")
        assert process.stdout.readline() == answer
        process.stdout.close()
        process.stdin.write(b"mira\n")
        assert (process.wait(120), process.stderr.read()) == (0, b"")


def test_a_corpus_can_be_piped_in_and_the_links_cut_off(samples):
    with start("align", "--corpus=-") as process:
        process.stdout.close()
        process.stdin.write(samples["both.tsv"].encode())
        process.stdin.close()
        assert process.wait(120) == 0
        (notice,) = process.stderr.read().splitlines()
        assert notice.startswith(b"standard input, line 1: the first pair has source")
