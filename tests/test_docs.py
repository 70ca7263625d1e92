"""The manual says what the code does."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.toy import SHIPPED_SYSTEMS, lines_of, write
from torchsmt.engine.settings import default_values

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
