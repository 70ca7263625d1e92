"""Moses' files in and out, and agreement with what Moses itself made of Multi30k."""

from collections import Counter

import pytest
import torch

import torchsmt
from tests.toy import write
from torchsmt.align.links import Linked, read_links
from torchsmt.align.phrases import extract
from torchsmt.ops.ragged import Ragged
from torchsmt.systems.phrase.moses_ini import write_moses
from torchsmt.systems.phrase.scoring import build_table
from torchsmt.systems.phrase.settings import TableSettings
from torchsmt.text.reading import read_lines
from torchsmt.text.vocabulary import Vocabulary

INI = ["[feature]", "PhraseDictionaryMemory name=T num-features=1 path=table", "[weight]", "T= 1"]
ODD = ["|", "|||", "<s>", "</s>", "<unk>", "[", "[X]", "&amp;", "&#124;", "<b>", "#", "_"]


def test_odd_tokens_survive_training_and_export(tmp_path):
    lines = [f"{a} w{i}" for i, a in enumerate(ODD)] + ODD
    target = [
        " ".join(dict(zip(ODD, ODD[::-1], strict=True)).get(t, t) for t in s.split()) for s in lines
    ]
    files = write(tmp_path / "s", lines), write(tmp_path / "t", target)
    settings = {"pretokenized": True, "tune.tuner": "none", "text.guess": False}
    model = torchsmt.train(*files, tmp_path / "m", settings=settings)
    again = torchsmt.load(write_moses(model.system(), tmp_path / "moses"))
    assert model.translate(lines) == again.translate(lines) == target
    for ours, theirs in zip(model.nbest(lines, 1), again.nbest(lines, 1), strict=True):
        exported = sorted(theirs[0].features.values())  # Deletion has become a fifth table score
        assert sorted(ours[0].features.values()) == pytest.approx(exported, abs=1e-4)
        assert ours[0].score == pytest.approx(theirs[0].score, abs=1e-4)


def test_export_keeps_out_of_the_users_files(toy_model, tmp_path):
    write(tmp_path / "moses.ini", ["mine"])
    with pytest.raises(torchsmt.InputError, match="will not be overwritten"):
        write_moses(toy_model.system("phrase"), tmp_path)


def test_a_table_without_links_or_counts(tmp_path):
    write(tmp_path / "table", ["a ||| x ||| 0.2", "a ||| y ||| 0.8 ||| 0-0 ||| 5 5 4 ||| |||"])
    (hypotheses,) = torchsmt.load(write(tmp_path / "moses.ini", INI)).nbest(["a"], 5)
    assert [(h.text, h.links) for h in hypotheses] == [("y", ((0, 0),)), ("x", ())]


@pytest.mark.parametrize(
    ("ini", "table", "message"),
    [
        (
            [*INI[:2], "OpSequenceModel path=x", *INI[2:]],
            "a ||| x ||| 1",
            "line 3: .*lacks the feature OpSequenceModel",
        ),
        (
            [*INI[:2], "LexicalReordering type=hier-mslr-bidirectional-fe"],
            "a ||| x ||| 1",
            "line 3: .*type=hier",
        ),
        ([*INI, "[monotone-at-punctuation]"], "a ||| x ||| 1", "line 5: .*monotone-at-punctuation"),
        (INI[:3], "a ||| x ||| 1", "no weights for T"),
        ([*INI[:3], "T= 1 2"], "a ||| x ||| 1", "line 4: T needs 1 weights"),
        (INI, "a ||| x ||| 1 1", "table, line 1: expected"),
        (INI, "a ||| x ||| 1 ||| 0-3", "table, line 1: the link 0-3"),
    ],
)
def test_what_we_cannot_honour_is_named(tmp_path, ini, table, message):
    write(tmp_path / "table", [table])
    with pytest.raises(torchsmt.InputError, match=message):
        torchsmt.load(write(tmp_path / "moses.ini", ini))


@pytest.fixture(scope="module")
def reference(shared):
    return torchsmt.load(shared / "moses-reference/moses.ini")


def fields(path):
    return [[field.strip() for field in line.split("|||")] for line in read_lines(path)]


def test_search_is_as_good_as_moses(shared, reference):
    found = reference.nbest(list(read_lines(shared / "data/multi30k/test.de.gz")), 1)
    theirs = fields(shared / "moses-reference/test.1best")
    gaps = [ours[0].score - float(row[3]) for ours, row in zip(found, theirs, strict=True)]
    assert sum(gap < -0.002 for gap in gaps) <= 10
    # Moses finds our translation of this sentence too, with the same score, given a wider search.
    assert {place for place, gap in enumerate(gaps) if gap > 0.002} <= {306}


def test_features_and_links_are_those_of_moses(shared, reference):
    found = reference.nbest(list(read_lines(shared / "data/multi30k/test.de.gz"))[:100], 30)
    ours = {(str(place), h.text): h for place, hypotheses in enumerate(found) for h in hypotheses}
    rows = fields(shared / "moses-reference/test100.10best")
    same = [(ours[key], row) for row in rows if (key := tuple(row[:2])) in ours]
    same = [(h, row) for h, row in same if abs(h.score - float(row[3])) < 0.002]
    assert len(same) > 0.97 * len(rows)
    agreeing = 0
    for hypothesis, row in same:
        values = [float(value) for value in row[2].split() if not value.endswith("=")]
        agreeing += [
            v for n, v in hypothesis.features.items() if "Unknown" not in n
        ] == pytest.approx(values, abs=1e-3) and (
            {f"{i}-{j}" for i, j in hypothesis.links} == set(row[4].split())
        )
    assert agreeing == len(same)


def test_tables_are_those_of_moses(shared):
    texts = [
        [s.split() for s in read_lines(shared / f"data/multi30k/train.{n}.gz")]
        for n in ("de", "en")
    ]
    words = [Vocabulary.of(text) for text in texts]
    links = Ragged.from_pairs(
        row for row, _ in read_links(shared / "moses-reference/train.de-en.align.gz")
    )
    corpus = words[0].encode(texts[0]), words[1].encode(texts[1]), links
    source, pairs = build_table(
        Linked(*corpus), TableSettings(smoothing="none", max_options=0, edge_words=0)
    ).entries()
    assert len(source) == 795_555
    keys = zip(
        *(
            map(" ".join, w.decode(t))
            for w, t in zip(words, (source, pairs["target"]), strict=True)
        ),
        strict=True,
    )
    place = {key: row for row, key in enumerate(keys)}

    def agreement(name, logs):
        rows = fields(shared / "moses-reference" / name)
        theirs = torch.tensor([[float(value) for value in row[2].split()] for row in rows])
        return rows, (logs[[place[row[0], row[1]] for row in rows]].exp() / theirs - 1).abs() < 1e-4

    assert agreement("reordering-table.gz", pairs["reordering"])[1].all()
    rows, close = agreement("phrase-table.gz", pairs["scores"])
    assert close[:, [0, 2]].all()

    # Lexical weights may differ only where the two most frequent linkings of a pair tie.
    linkings = {
        (row[0], row[1]): Counter()
        for row, fine in zip(rows, close.all(1), strict=True)
        if not fine
    }
    flat = [[word for sentence in text for word in sentence] for text in texts]
    found = extract(*corpus, max_length=7)
    columns = (
        found.source_start,
        found.source_length,
        found.target_start,
        found.target_length,
        found.pattern,
    )
    for a, n, b, m, pattern in zip(*(column.tolist() for column in columns), strict=True):
        if (key := (" ".join(flat[0][a : a + n]), " ".join(flat[1][b : b + m]))) in linkings:
            linkings[key][pattern] += 1
    assert all(
        list(counts.values()).count(max(counts.values())) > 1 for counts in linkings.values()
    )
