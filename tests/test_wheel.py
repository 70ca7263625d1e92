"""A wheel carries all that the commands read."""

import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_the_wheel_has_the_models_recipes_and_templates(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    homes = {"checkpoints": "_shipped/checkpoints", "recipes": "_shipped/recipes"}
    for source, home in (
        homes | {f"torchsmt/{name}": name for name in ("report/templates", "server/page")}
    ).items():
        files = [path.relative_to(ROOT / source) for path in (ROOT / source).rglob("*.*")]
        assert files
        assert all((site / "torchsmt" / home / file).is_file() for file in files)
    program = "from torchsmt.recipes.recipe import *; print(read_recipe('de-en').path)"
    found = subprocess.check_output([sys.executable, "-c", program], cwd=site, text=True)
    assert Path(found.strip()).is_relative_to(site.resolve())


def test_the_checkpoints_stay_small():
    assert sum(path.stat().st_size for path in (ROOT / "checkpoints").rglob("*.*")) < 60e6
