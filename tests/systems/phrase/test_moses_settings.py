"""What a moses.ini and its language model may say, and text for an exported model."""

import re

import pytest

import torchsmt
from tests.toy import lines_of, write
from torchsmt.lm.arpa import read_arpa
from torchsmt.text.reading import read_lines

TABLE = ["a ||| x ||| 0.5", "b ||| y ||| 0.5", "b ||| z ||| 0.25", "a b ||| w ||| 0.9"]
ARPA = [
    *("\\data\\", "ngram 1=6", "ngram 2=1", "\\1-grams:"),
    *("-99 <s> -1", "-1 </s>", "-9 w", "-1 x -1", "-1 y", "-1 z"),
    *("\\2-grams:", "-0.1 x z", "\\end\\"),
]


def ini(folder, *sections, model=""):
    write(folder / "table", TABLE)
    write(folder / "lm", ARPA)
    features = ["PhraseDictionaryMemory name=T num-features=1 path=table", model]
    weights = ["T= 1", "L= 1" if model else ""]
    return write(folder / "moses.ini", ["[feature]", *features, "[weight]", *weights, *sections])


def test_a_model_without_unk_makes_no_search_errors(shared, tmp_path):
    reference = shared / "moses-reference"
    arpa = [line for line in read_lines(reference / "lm.arpa.gz") if "\t<unk>" not in line]
    arpa = [re.sub(r"^ngram 1=(\d+)", lambda m: f"ngram 1={int(m[1]) - 1}", line) for line in arpa]
    text = (reference / "moses.ini").read_text().replace("path=", f"path={reference}/")
    text = text.replace(f"{reference}/lm.arpa.gz", str(write(tmp_path / "lm.arpa", arpa)))
    lines = list(read_lines(shared / "data/multi30k/test.de.gz"))[:200]
    found = torchsmt.load(write(tmp_path / "moses.ini", [text])).translate(lines)
    theirs = [line.split("|||")[1].strip() for line in read_lines(reference / "test.1best")]
    assert sum(ours != best for ours, best in zip(found, theirs, strict=False)) <= 6


def test_the_longest_phrase(tmp_path):
    assert torchsmt.load(ini(tmp_path, "[factor-delimiter]", "@@")).translate(["a b"]) == ["w"]
    assert torchsmt.load(ini(tmp_path, "[max-phrase-length]", "1")).translate(["a b"]) == ["x y"]


@pytest.mark.parametrize(
    ("kind", "order", "best"), [("SRILM", 2, "x z"), ("SRILM", 1, "x y"), ("KENLM", 1, "x z")]
)
def test_a_lower_order_counts_where_it_does_in_moses(tmp_path, kind, order, best):
    path = ini(tmp_path, "[distortion-limit]", "0", model=f"{kind} name=L path=lm order={order}")
    assert torchsmt.load(path).translate(["a b"]) == [best]


def test_a_weight_file_must_exist(tmp_path, caplog):
    path = ini(tmp_path, "[weight-file]", "sparse")
    with pytest.raises(torchsmt.InputError, match="line 8: there is no file at sparse"):
        torchsmt.load(path)
    write(tmp_path / "sparse", ["wt_a~x 0.5"])
    assert torchsmt.load(path).translate(["a b"]) == ["w"]
    assert "only sparse features" in caplog.text


def test_the_nbest_list_goes_where_the_ini_says(run, tmp_path):
    text = "--input", write(tmp_path / "text", ["a b"])
    path = ini(tmp_path, "[n-best-list]", tmp_path / "lists", "2 distinct")
    assert run("translate", "--model", path, *text) == "w\n"
    lists = run("translate", "--model", path, *text, "--nbest", 2)
    assert lines_of(tmp_path / "lists") == lists.splitlines()
    assert run("translate", "--model", ini(tmp_path, "[n-best-list]", "- 2"), *text) == lists


def test_irstlms_own_format_is_refused_by_name(tmp_path):
    with pytest.raises(torchsmt.InputError, match="line 1: this is IRSTLM's iARPA"):
        read_arpa(write(tmp_path / "lm", ["iARPA", *ARPA]))


def test_raw_text_goes_through_an_exported_model(run, toy_folder, tmp_path):
    model = "--model", toy_folder
    tokens = run(
        "tokenize",
        *model,
        "--input",
        write(tmp_path / "raw", ["La kano na la mira vidu.", "", "kano | mira"]),
    )
    assert tokens == "la kano na la mira vidu .\n\nkano &#124; mira\n"
    exported = run("export", *model, "--out", tmp_path / "moses").strip()
    output = run(
        "translate",
        "--model",
        exported,
        "--input",
        write(tmp_path / "tokens", tokens.splitlines()[:2]),
    )
    text = run(
        "tokenize", *model, "--reverse", "--input", write(tmp_path / "output", output.splitlines())
    )
    assert text == "The dog sees the cat.\n\n"
