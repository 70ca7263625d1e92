import pytest

from tests.toy import write
from torchsmt import InputError
from torchsmt.corpus.segments import read_document, read_parallel


def row(number, form, head, lemma="_"):
    return f"{number}\t{form}\t{lemma}\tX\t_\t_\t{head}\tdep\t_\t_"


def test_the_corners_of_the_format(tmp_path):
    lines = ["# made by a tool", row("1-2", "im", "_"), row(1, "in", 3), row(2, "dem", 4, "der")]
    lines += [
        row("2.1", "gone", "_"),
        row(3, "New York", 0),
        row(4, "#", 0),
        "",
        "",
        "1\t_\t_\tX\tX\t_\t0\tROOT",
    ]
    document = read_document(write(tmp_path / "no-suffix", lines))
    first, second = document.segments
    assert first.forms == ("in", "dem", "New York", "#")
    assert first.lemmas == ("in", "der", "New York", "#")
    assert first.heads == (2, 3, -1, -1)
    assert (second.forms, document.lines) == (("_",), [2, 10])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([row(1, "a", 2), row(2, "b", 1)], "line 3: in sentence 2, .*cycle"),
        ([row(1, "a", 0), row(2, "b", 3)], "line 4: in sentence 2, the head '3'"),
        ([row(1, "a", "_")], "line 3: in sentence 2, the head '_'"),
        ([row(1, "a", 0), row(1, "b", 0)], "line 4: .*expected word number 2"),
        (["1 a a X _ _ 0 root _ _"], "line 3: .*10 columns"),
    ],
)
def test_faults_name_sentence_and_line(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_document(write(tmp_path / "bad.conllu", [row(1, "fine", 0), "", *rows]))


def test_unequal_sides_give_both_counts(tmp_path):
    with pytest.raises(InputError, match=r"a has 1,200 lines but .*b has 2\."):
        read_parallel([write(tmp_path / "a", ["x"] * 1200), write(tmp_path / "b", ["x"] * 2)])
