import subprocess
import sys
from pathlib import Path

from tests.toy import write

LINES = [  # model-written
    "Ein Hund läuft im Park, und „Rex“ (3) bellt.",
    "  Geht's  gut?\u00a0Ja: 3,5 km/h…",
    "Die Wie\u00adse ist grün!",
]


def test_parsed_text_passes_the_validator_of_universal_dependencies(run, tmp_path):
    trees = run("parse", "--model", "de", "--input", write(tmp_path / "text", LINES))
    assert "# text = Ein Hund läuft im Park, und „Rex“ (3) bellt.\n" in trees
    (tmp_path / "trees.conllu").write_text(trees, encoding="utf-8")
    validator = Path(sys.executable).with_name("udvalidate")
    command = [validator, "--lang", "de", "--level", "2", tmp_path / "trees.conllu"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + done.stdout
