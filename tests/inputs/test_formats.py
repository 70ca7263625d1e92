"""Seeded properties of every format: what is written reads back, and damage is named."""

import csv
import io
import shutil
from pathlib import Path
from xml.sax.saxutils import escape as xml_escape

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchsmt
from tests.inputs.corpus_files import po, workbook, xliff, zipped
from tests.toy import target_tree, write, write_trees
from torchsmt.align.links import format_links, read_links
from torchsmt.cli.main import main
from torchsmt.corpus.glossaries import read_glossary
from torchsmt.corpus.parallel import Reading, open_parallel
from torchsmt.corpus.segments import read_document
from torchsmt.lm.arpa import read_arpa, write_arpa
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.metrics import judging
from torchsmt.ops.ragged import Ragged
from torchsmt.recipes.recipe import read_recipe
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle, write_lines
from torchsmt.syntax.conllu import Tree, format_conllu
from torchsmt.systems.grammatical.notation import Predicate, Rule, parse_rule, read_rules
from torchsmt.systems.phrase.moses_tables import read_tables, write_tables
from torchsmt.systems.phrase.table import PhrasePairs
from torchsmt.text.escapes import unescape
from torchsmt.text.reading import read_lines
from torchsmt.text.vocabulary import Vocabulary

PIECES = [*"aB1|#_[]<>&\"',;()%\\-=é語ع🙂", "<s>", "</s>", "<unk>", "&amp;", "&#124;", "==>"]
words = st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join)
sentences = st.lists(words, min_size=1, max_size=5)
lines = sentences.map(" ".join)
pairs = st.lists(st.tuples(lines, lines), min_size=1, max_size=5)
fewer = settings(max_examples=40)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


def read_pairs(path, **said):
    return list(zip(*open_parallel([path], Reading(**said)).texts, strict=True))


@given(st.lists(lines | st.just(""), max_size=5), st.sampled_from(["text", "text.gz"]))
def test_lines_round_trip(folder, text, name):
    write_lines(folder / name, text)
    assert list(read_lines(folder / name)) == text


@given(sentences, st.data())
def test_conllu_round_trips(folder, forms, data):
    order = data.draw(st.permutations(range(len(forms))))
    heads = {word: data.draw(st.sampled_from([-1, *order[:i]])) for i, word in enumerate(order)}
    column = tuple(forms)
    tree = Tree(column, column, column, column, tuple(map(heads.get, sorted(heads))), column)
    assert read_document(write(folder / "t", [format_conllu(tree, forms)] * 2)).trees == [tree] * 2


@given(st.lists(st.sets(st.tuples(st.integers(0, 2000), st.integers(0, 2000))).map(sorted)))
def test_links_round_trip(folder, rows):
    assert [every for _, every in read_links(write(folder / "l", map(format_links, rows)))] == rows


@fewer
@given(st.lists(sentences, min_size=1, max_size=6), st.integers(1, 4))
def test_arpa_round_trips(folder, text, order):
    vocabulary = Vocabulary.of(text)
    model = estimate(vocabulary.encode(text), len(vocabulary), LanguageModelSettings(order))
    write_arpa(folder / "lm", model, vocabulary)
    again, known = read_arpa(folder / "lm")
    asked = [*text, *(sentence[::-1] for sentence in text), ["new"]]
    expected = model.score_sentences(vocabulary.encode(asked))
    assert torch.allclose(again.score_sentences(known.encode(asked)), expected, atol=1e-4)


def entries(table, source, target):
    sides, columns = table.entries()
    texts = (map(tuple, v.decode(own)) for v, own in ((source, sides), (target, columns["target"])))
    scores = torch.cat([columns["scores"], columns["reordering"]], dim=1).round(decimals=3).tolist()
    return sorted(zip(*texts, columns["links"].tolist(), scores, strict=True))


@fewer
@given(st.lists(st.tuples(sentences, sentences), min_size=1, max_size=6, unique_by=str))
def test_moses_tables_round_trip(folder, phrases):
    left, right = zip(*phrases, strict=True)
    vocabularies, scores = (
        (Vocabulary.of(left), Vocabulary.of(right)),
        -torch.arange(len(left) * 10.0),
    )
    links = Ragged.from_pairs([(len(s) - 1, len(t) - 1)] for s, t in phrases)
    columns = PhrasePairs(
        vocabularies[1].encode(right), links, *(scores.view(-1, 10) / 8).split([4, 6], 1)
    )
    table = RuleTable.build(vocabularies[0].encode(left), vars(columns).items())
    write_tables(table, vocabularies, folder / "phrases", folder / "reordering")
    fresh = Vocabulary(), Vocabulary()
    again = read_tables(folder / "phrases", 4, folder / "reordering", fresh, unescape)
    assert entries(again, *fresh) == entries(table, *vocabularies)


@given(lines, lines, words, st.sampled_from(["Dobj", "Attrib", "Obl:in"]))
def test_transfer_rules_round_trip(head, translation, child, relation):
    source = Predicate(head, "", -1), Predicate(child, relation, 0)
    rule = Rule(source, (Predicate(translation, "", -1),))
    assert parse_rule(rule.written(relations=True))[:3] == rule[:3]


@given(pairs)
def test_tsv_round_trips(folder, rows):
    assume(
        any(not (cell[0] == cell[-1] == '"') and '"' in cell for row in rows for cell in row)
        or '"' not in str(rows)
    )
    assert read_pairs(write(folder / "tsv", map("\t".join, rows))) == rows


@given(pairs, st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
def test_tsv_from_a_spreadsheet_round_trips(folder, rows, quoting):
    csv.writer(text := io.StringIO(), "excel-tab", quoting=quoting).writerows(rows)
    (folder / "tsv").write_bytes(text.getvalue().encode("utf-16"))
    assert read_pairs(folder / "tsv") == rows


@given(pairs, st.sampled_from(",;"), st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
def test_csv_round_trips(folder, rows, separator, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("de", "en"), *rows])
    (folder / "pairs.csv").write_bytes(text.getvalue().encode("utf-8-sig"))
    assert read_pairs(folder / "pairs.csv") == rows


@fewer
@given(pairs, st.sampled_from([po, xliff]))
def test_po_and_xliff_round_trip(folder, rows, lines_of):
    assert read_pairs(write(folder / "messages", lines_of(rows))) == rows


def tmx(rows):
    tuv = '<tuv xml:lang="{}"><seg>{}</seg></tuv>'.format
    units = (f"<tu>{tuv('en', xml_escape(t))}\n{tuv('de', xml_escape(s))}</tu>" for s, t in rows)
    return ['<?xml version="1.0"?>', '<tmx><header srclang="de"/><body>', *units, "</body></tmx>"]


@given(pairs)
def test_tmx_round_trips(folder, rows):
    assert read_pairs(write(folder / "memory", tmx(rows))) == rows


@given(pairs, st.integers(0, 9))
def test_a_judging_sheet_round_trips(folder, rows, seed):
    first, second = zip(*rows, strict=True)
    sheet, key = judging.make_sheet(first, (first, second), 9, seed)
    filled = [sheet[0], *(line.removesuffix(",") + "A,equal" for line in sheet[1:])]
    answers = judging.read_sheet(write(folder / "sheet", filled), key, "01")
    assert answers == {n: {"adequacy": str(a), "grammaticality": "equal"} for n, a in key.items()}


@fewer
@given(
    st.lists(st.lists(st.integers(0, 100), max_size=4), max_size=4),
    st.dictionaries(words, lines | st.integers()),
    st.sampled_from([torch.uint8, torch.int32, torch.float16, torch.bool]),
    st.sampled_from(["part", "part.gz"]),
)
def test_bundles_round_trip(folder, rows, values, kind, name):
    text = Ragged.from_lists(rows)
    bundle = Bundle.of(text=text, narrow=text.values.to(kind), values=values)
    bundle.save(folder / name, durable=False)
    assert Bundle.load(folder / name).digest() == bundle.digest()


SAVED = Path(__file__).parents[1] / "saved" / "version-3"
ROWS = [("Ein Hund, „Rex“.", 'A dog, "Rex".'), ("Zwei Hunde", "Two dogs")]
INI = """[distortion-limit]
6
[feature]
PhraseDictionaryMemory name=T num-features=1 path=table table-limit=20
LexicalReordering name=R num-features=6 type=msd-bidirectional-fe path=reordering
KENLM name=L order=2 path=lm.arpa
[weight]
T= 1
R= 1 1 1 1 1 1
L= 0.5"""
RECIPE = """seeds = 2
[data]
train = ["a", "b"]
test = ["a", "b"]
[runs]
A = { lm.order = 3 }
[[tables]]
rows = ["A"]"""


def translate_with(path):
    return torchsmt.load(path).translate(["a b"])


READERS = {
    "text": read_document,
    "text.gz": read_document,
    "trees.conllu": read_document,
    "links": lambda path: list(read_links(path)),
    "terms": read_glossary,
    "rules": read_rules,
    "both.tsv": read_pairs,
    "both.tmx": read_pairs,
    "both.csv": read_pairs,
    "both.po": read_pairs,
    "both.xlf": read_pairs,
    "both.xlsx": read_pairs,
    "both.zip": read_pairs,
    "text.zip": read_document,
    "lm.arpa": read_arpa,
    "sheet": lambda path: judging.read_sheet(path, {"1": 0}, "ab"),
    "key": judging.read_key,
    "recipe.toml": lambda path: read_recipe(str(path)),
    "moses.ini": translate_with,
    "table": lambda path: translate_with(path.parent),
    "reordering": lambda path: translate_with(path.parent),
    "part": Bundle.load,
    "part.gz": Bundle.load,
    "model/manifest.json": lambda path: torchsmt.load(path).system("phrase"),
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    files = {
        "text": ["a b", "größer"],
        "text.gz": ["a b", "größer"],
        "links": ["0-0 1p2", "", "3-1"],
        "terms": ["a b\tc", "d\te"],
        "rules": ["PRED(%X1,a), OBJ(%X1,%X2) ==> PRED(%X1,b), ADJ(%X1,%X3), in_set(%X2,%X3)"],
        "both.tsv": ["de\ten", *map("\t".join, ROWS), '"a, b"\tc'],
        "both.tmx": tmx(ROWS),
        "both.csv": ["Deutsch;Englisch", '"a; b";c', "d;e"],
        "both.po": po(ROWS),
        "both.xlf": xliff(ROWS),
        "sheet": ["id,source,adequacy,grammaticality", '1,"a, b",A,equal'],
        "key": ['{"outputs": ["a", "b"], "under A": {"1": 0}}'],
        "recipe.toml": [RECIPE],
        "moses.ini": [INI],
        "table": ["a ||| b ||| 0.5 ||| 0-0 ||| 1 1 1", "a b ||| b ||| 1"],
        "reordering": ["a ||| b ||| 0.1 0.2 0.7 0.1 0.2 0.7"],
    }
    for name, text in files.items():
        write_lines(folder / name, text)
    (folder / "both.xlsx").write_bytes(workbook(pairs=ROWS))
    (folder / "both.zip").write_bytes(zipped({"a.de-en.de": "Hund\n", "a.de-en.en": "dog\n"}))
    (folder / "text.zip").write_bytes(zipped({"text": "a b\ngrößer\n"}))
    write_trees(folder / "trees.conllu", [target_tree("The dog sees the cat.")] * 2)
    main(["lm", "train", f"--input={folder}/text", "--order=2", f"--out={folder}/lm.arpa"])
    for name in "part", "part.gz":
        Bundle.of(numbers=torch.arange(5), note="a").save(folder / name)
    shutil.copytree(SAVED, folder / "model")
    for name, read in READERS.items():
        assert read(folder / name) is not None
    return folder


NOISE = [
    b"",
    b"\n",
    b"\r",
    b"\t",
    b" ",
    b"\0",
    b"\xff",
    b'"',
    b"-",
    b"0",
    b"-1",
    b"9" * 30,
    b"nan",
    b"1e999",
]
NOISE += [b"[", b"]", b"{", b"<", b"&", b"=", b",", b"|||", b"\\", b"#", "²".encode(), b"[" * 5000]
edits = st.tuples(
    st.integers(0, 10**6), st.sampled_from([0, 0, 1, 1, 2, 7, 10**6]), st.sampled_from(NOISE)
)


@pytest.mark.parametrize("name", READERS)
@given(st.lists(edits, min_size=1, max_size=3))
def test_damage_gives_a_result_or_names_the_file(sound, name, changes):
    path = sound / name
    content = whole = path.read_bytes()
    for place, length, noise in changes:
        start = place * 7919 % (len(content) + 1)
        content = content[:start] + noise + content[start + length :]
    path.write_bytes(content)
    try:
        READERS[name](path)
    except torchsmt.InputError as error:
        assert str(path.parent) in str(error)
    finally:
        path.write_bytes(whole)
