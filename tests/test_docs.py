"""The manual says what the code does."""

import dataclasses
import re
from pathlib import Path

from torchsmt.api.settings import Settings
from torchsmt.settings import flatten

DOCS = Path(__file__).parents[1] / "docs"


def test_every_setting_is_listed_with_its_default():
    listed = {}
    for keys, default in re.findall(
        r"^\| (`.*?`) \| (.*?) \|", (DOCS / "settings.md").read_text(), re.M
    ):
        listed |= dict.fromkeys(re.findall("`(.*?)`", keys), default.lower())
    defaults = flatten(dataclasses.asdict(Settings()))
    assert listed == {key: str(value).lower() or "none" for key, value in defaults}


def test_the_python_examples_run(capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.S)), {})
    assert "puppy" in capsys.readouterr().out
