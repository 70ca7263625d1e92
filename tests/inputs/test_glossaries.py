"""Glossaries are read as corpora are, and one that is of no use is pointed out."""

import pytest

from tests.inputs.corpus_files import po, save, workbook, xliff, zipped
from torchsmt import InputError
from torchsmt.corpus.glossaries import read_glossary

TERMS = {"Hund": "puppy, young", "roter Hut": "red cap"}
REVERSED = [(translation, term) for term, translation in TERMS.items()]
FILES = {
    "plain.tsv": ["Hund\tpuppy, young", "", " roter  Hut \tred cap\t"],
    "comma.tsv": ['Hund\t"puppy, young"', "roter Hut\tred cap"],
    "quoted.tsv": ['"Hund"\t"puppy, young"', '"roter Hut"\t"red cap"'],
    "notes.tsv": ["Hund\tpuppy, young\tanimal", "roter Hut\tred cap"],
    "later-notes.csv": ["Hund;puppy, young", "roter Hut;red cap;clothes;2020"],
    "codes.tsv": ["en\tde", *map("\t".join, REVERSED)],
    "names.csv": ["Notiz,Englisch,Deutsch", ',"puppy, young",Hund', "x,red cap,roter Hut"],
    "sides.csv": ["Nr;Begriff;Übersetzung", "1;Hund;puppy, young", "2;roter Hut;red cap"],
    "terms.xlsx": workbook(terms=[("My terms",), ("English", "German", "Note"), *REVERSED]),
    "terms.po": po(REVERSED, r"Language: de\n"),
    "terms.xlf": xliff(TERMS.items()),
    "terms.zip": zipped({"terms.txt": "\n".join(map(" ||| ".join, TERMS.items()))}),
}


@pytest.fixture
def read(tmp_path):
    def call(content, name="terms", languages=("de", "en")):
        return read_glossary(save(tmp_path / name, content), languages=languages)

    return call


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_terms(read, name):
    assert read(FILES[name], name) == TERMS


def test_without_the_models_languages_the_first_column_has_the_terms(read):
    assert read(["en\tde\tnote", "puppy\tHund"], languages=("", "")) == {"puppy": "Hund"}
    assert read(["zu\tto"], languages=("", "")) == {"zu": "to"}


@pytest.mark.parametrize(
    "entry",
    [
        "es\tit",
        "KI\tAI",
        "Deutsch\tGerman",
        "Deutsch\tTeutonic",
        'Rex\t"Rex"',
        "ad-hoc\tone-off",
        "Handy (DE)\tmobile (UK)",
    ],
)
def test_a_first_entry_is_no_header(read, entry):
    assert read([entry, "Hut\tcap"]) == dict([entry.split("\t"), ("Hut", "cap")])


def test_an_entry_that_lacks_a_side_is_left_out(read, caplog):
    assert read(["Hund\tpuppy", "Hut\t", "\tcat"]) == {"Hund": "puppy"}
    assert (
        "terms, line 2: left out an entry that lacks its term or its translation (2" in caplog.text
    )
    assert read([]) == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (["a b\tc", "", "d e"], "line 3: expected a term, one tab and its translation"),
        (["Hund puppy"], "line 1: expected a term, one tab and its translation"),
        (["a\tb", "a\tc"], "line 2: 'a' is already translated as 'b'"),
        (workbook(terms=[("a", "b"), ("a", "c")]), "row 2: 'a' is already translated as 'b'"),
        (
            ["English\tFrench", "dog\tchien"],
            "would be read from fr to en. The model needs .* de to",
        ),
        (["Englisch\tSpanisch", "dog\tperro"], "line 1: .* the model's language codes"),
        (b"%PDF-1.4\n", "is a PDF document"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(InputError, match=f"terms,? {message}"):
        read(content)


@pytest.mark.parametrize(
    ("rows", "matches"), [(["puppy\tHund"], False), (["en\tde", "puppy\tHund"], True)]
)
def test_translate_says_if_no_term_matched(run, tmp_path, caplog, rows, matches):
    text = save(tmp_path / "text", ["Ein Hund läuft zu www.example.org."])
    glossary = save(tmp_path / "terms.tsv", rows)
    arguments = "--model=de-en", "--threads=1", f"--input={text}", f"--glossary={glossary}"
    assert ("puppy" in run("translate", *arguments)) == matches
    assert (f"No term of the glossary {glossary} matched" in caplog.text) != matches
