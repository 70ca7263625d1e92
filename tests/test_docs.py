"""The manual says what the code does."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import torchsmt
from tests.toy import SHIPPED_SYSTEMS, lines_of, write
from torchsmt.engine.settings import default_values
from torchsmt.recipes.__main__ import main as recipes
from torchsmt.systems.grammatical.notation import read_rules

ROOT = Path(__file__).parents[1]
DOCS, README = ROOT / "docs", (ROOT / "README.md").read_text()


def test_every_setting_is_listed_with_its_default():
    listed = {}
    for keys, default in re.findall(
        r"^\| (`.*?`) \| (.*?) \|", (DOCS / "settings.md").read_text(), re.M
    ):
        listed |= dict.fromkeys(re.findall("`(.*?)`", keys), default.lower())
    defaults = default_values().items()
    assert listed == {key: str(value).lower() or "none" for key, value in defaults}


def test_the_python_examples_run(capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.S)), {})
    assert "puppy" in capsys.readouterr().out


def test_the_readmes_commands_run(toy_files, tmp_path):
    """All but those that install: the tests run in what they made."""
    for split in "train", "test":
        for ours, theirs in ("src", "de"), ("tgt", "en"):
            write(tmp_path / f"{split}.{theirs}", lines_of(toy_files / f"{split}.{ours}")[:100])
    (demo,) = re.findall(r"^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.M)
    script = "\n".join(re.findall(r"^    (?!pip |make test)(.*)", README, re.M))
    script = re.sub("make demo.*", lambda _: demo.replace("@$(BIN)/", ""), script)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = subprocess.check_output(
        [shutil.which("bash"), "-e", "-o", "pipefail", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        encoding="utf-8",
    )
    assert re.search("^A dog ", printed, re.M)
    assert all(re.search(f"^  {system} +A dog ", printed, re.M) for system in SHIPPED_SYSTEMS)
    assert float(re.search(r"^BLEU = (\S+)", printed, re.M)[1]) > 70
    assert "Runners-up" in (tmp_path / "why.html").read_text(encoding="utf-8")


def test_the_readmes_python_runs():
    exec(*re.findall(r"```python\n(.*?)```", README, re.S), names := {})
    assert list(names["model"].systems) == SHIPPED_SYSTEMS


def test_links_lead_somewhere():
    for page in *ROOT.glob("*.md"), *DOCS.glob("*.md"), *ROOT.glob("checkpoints/**/*.md"):
        prose = re.sub(r"`[^`\n]*`", "", page.read_text())
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
            if name.endswith((".png", ".svg")):
                assert (page.parent / name).is_file()
                continue
            headings = re.findall(
                r"^#+ (.*)", (page.parent / name if name else page).read_text(), re.M
            )
            anchors = {re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings}
            assert anchor in {"", *anchors}, f"{page.name}: {name}#{anchor}"


def test_the_files_that_the_manual_names_exist():
    files = [path.as_posix() for path in ROOT.glob("[tb]*/**/*.py")]
    for page in ROOT / "CONTRIBUTING.md", *DOCS.glob("*.md"):
        for name in set(re.findall(r"`([\w/]+\.py)[` ]", page.read_text())) - {"mine.py"}:
            assert any(file.endswith(f"/{name}") for file in files), f"{page.name}: {name}"


def test_the_layout_is_as_the_manual_says():
    page = (DOCS / "architecture.md").read_text()
    rows = [set(re.findall(r"`(\w+)/?`", row)) for row in re.findall(r"^\| (`.*?) \|", page, re.M)]
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    assert rows[::-1] == [set(layer.split(" | ")) for layer in contract["contracts"][0]["layers"]]


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S)


def test_the_tutorial_runs_and_prints_what_it_says(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    script = "".join(["trap 'kill $! 2> /dev/null || true' EXIT\n", *blocks("tutorial.md", "bash")])
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = subprocess.check_output(
        [shutil.which("bash"), "-e", "-o", "pipefail", "-c", script.replace("5000", port)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "no_proxy": "127.0.0.1"},
        encoding="utf-8",
    )
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    promised = re.findall(r"(?:That prints|The answer is) ([*`])(.+?)\1", page)
    assert len(promised) == 3
    assert [text for _, text in promised if text not in printed] == []


def test_the_rules_of_the_manual_apply(tmp_path):
    rules = write(tmp_path / "my.rules", blocks("rules.md", "rules"))
    model = torchsmt.load("de-en")
    system = model.system("grammatical")
    system.set_rules(read_rules(rules))
    lines = [
        "Ein Mann trägt einen Hut.",
        "Ein kleiner Hund läuft.",
        "Ein Mann betrachtet einen Hund.",
    ]
    held, puppy, looked = model.translate(lines, system="grammatical")
    assert "hold" in held
    assert "puppy" in puppy and "small" not in puppy
    assert re.search("look.* at a dog", looked)


def test_the_recipe_of_the_manual_runs(toy_files, tmp_path, capsys):
    for split in "train", "dev", "test":
        for ours, theirs in ("src", "cy"), ("tgt", "en"):
            shutil.copy(toy_files / f"{split}.{ours}", tmp_path / f"{split}.{theirs}")
    recipe = write(tmp_path / "welsh.toml", blocks("recipes.md", "toml"))
    flags = ["--seeds=2", "--threads=1", "--set=tune.rounds=1", "--set=tune.nbest=5"]
    assert recipes([str(recipe), f"--out={tmp_path / 'out'}", *flags]) == 0
    assert re.search(r"No reordering model( +\| +[\d.]+){3}", capsys.readouterr().out)
