"""A table's first row: a header to follow, a header to ask about, or an ordinary pair."""

import pytest

from tests.inputs.corpus_files import PAIRS, read_corpus, save
from torchsmt import InputError
from torchsmt.text.languages import languages_named

WORDS = [("Apfel", "apple"), ("Birne", "pear"), ("Kirsche", "cherry")]
both_bodies = pytest.mark.parametrize("body", [PAIRS, WORDS], ids=["sentences", "words"])


@pytest.fixture
def read(tmp_path):
    def call(first_row, body, **said):
        rows = [first_row.split("|"), *body]
        return read_corpus(save(tmp_path / "corpus", map("\t".join, rows)), **said)

    return call


def swapped(pairs):
    return [pair[::-1] for pair in pairs]


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("ALLEMAND", "de"),
        ("немецкий", "de"),
        ("德文", "de"),
        ("汉语", "zh"),
        ("İNGİLİZCE", "en"),
        ("Tiếng Anh", "en"),
        ("Spanisch", "es"),
        ("Griechisch", "el"),
        ("Swahili", "sw"),
        ("Huichol", "hch"),
        ("yor", "yo"),
    ],
)
def test_a_language_is_known_by_its_names(name, code):
    assert languages_named(name)[0] == code


@both_bodies
@pytest.mark.parametrize(
    ("header", "languages"),
    [
        ("Englisch|Deutsch", ("en", "de")),
        ("Anglais :|Allemand :", ("en", "de")),
        ("英語|ドイツ語", ("en", "de")),
        ("Английский язык|Немецкий язык", ("en", "de")),
        ("Englischer Satz|Deutscher Satz", ("en", "de")),
        ("review_en|review_de", ("en", "de")),
        ("Source (Englisch)|Target (Deutsch)", ("en", "de")),
        ("Yoruba|Hausa", ("yo", "ha")),
        ("yor|hau", ("yo", "ha")),
        ("Huichol|Español", ("hch", "es")),
    ],
)
def test_a_header_names_the_languages(read, header, languages, body):
    assert read(header, body) == (body, languages)
    assert read(header, body, languages=languages) == (body, languages)
    assert read(header, body, languages=languages[::-1]) == (swapped(body), languages[::-1])
    assert read(header, body, languages=(languages[1], "")) == (swapped(body), languages[::-1])


@pytest.mark.parametrize("header", ["hch|spa", "hch|es", "HCH|Spanish"])
def test_a_small_language_is_known_by_its_code(read, header):
    assert read(header, PAIRS) == (PAIRS, ("hch", "es"))
    assert read(header, WORDS, languages=("es", "hch"))[0] == swapped(WORDS)


@both_bodies
@pytest.mark.parametrize(
    "header",
    [
        "Ziel|Quelle",
        "Übersetzung|Original",
        "Texte cible|Texte source",
        "译文|原文",
        "Zieltext|Text",
    ],
)
def test_a_header_names_the_sides(read, header, body):
    assert read(header, body)[0] == swapped(body)
    assert read(header, body, languages=("en", "de"))[0] == swapped(body)


def test_names_choose_among_more_columns(read):
    body = [(str(number), *pair, "") for number, pair in enumerate(PAIRS)]
    header = "Nr.|Deutsch|Englisch|Notiz"
    assert read(header, body, languages=("en", "de"))[0] == swapped(PAIRS)
    for columns in "2,3", "de,en", "Deutsch,Englisch":
        assert read(header, body, columns=columns) == (PAIRS, ("de", "en"))


@both_bodies
@pytest.mark.parametrize(
    "header",
    [
        "Muttersprache|Deutsch",
        "English|Vorlage",
        "Französisch|Italienisch",
        "Spalte A|Spalte B",
        "lang1|lang2",
    ],
)
def test_an_unclear_header_makes_us_ask(read, header, body):
    said = {"languages": ("de", "en")}
    with pytest.raises(InputError, match=r"corpus, line 1: .* like a header.* --columns 2,1"):
        read(header, body, **said)
    assert read(header, body, columns="2,1", **said)[0][-3:] == swapped(body)
    columns = ",".join(reversed(header.split("|")))
    assert read(header, body, columns=columns, **said)[0] == swapped(body)


@pytest.mark.parametrize("header", ["text_old|text_new", "A|B", "en|mine", "Source|Mine"])
def test_above_sentences_less_makes_us_ask(read, header):
    with pytest.raises(InputError, match="--columns"):
        read(header, PAIRS, languages=("de", "en"))
    assert len(read(header, PAIRS)[0]) == 4


@both_bodies
@pytest.mark.parametrize("languages", [("", ""), ("de", "en")])
@pytest.mark.parametrize(
    "row",
    [
        "Einleitung|Introduction",
        "Kapitel 1|Chapter 1",
        "Deutsch|German",
        "Englisch|English",
        "Deutsch|In German",
        "Deutsch lernen|Learn German",
        "Text bearbeiten|Edit text",
        "Quelle|Source",
        "Ziel|Goal",
        "Übersetzung|Translation",
        "Sprache|Language",
        "Quelltext|Source code",
        "Tag|Day",
        "Sie|She",
        "Mann|man",
        "ja|yes",
        "Windows ist|Windows is",
        "max_size|max_size",
    ],
)
def test_an_ordinary_first_pair_stays(read, row, languages, body):
    assert read(row, body, languages=languages) == ([tuple(row.split("|")), *body], languages)


@pytest.mark.parametrize(
    ("row", "languages"),
    [
        ("der|the", ("de", "en")),
        ("und|and", ("", "")),
        ("zu|to", ("de", "en")),
        ("er|he", ("de", "en")),
        ("de|von", ("fr", "de")),
        ("en|in", ("es", "en")),
        ("cat|kat", ("en", "nl")),
        ("mar|sea", ("", "")),
    ],
)
def test_words_that_are_codes_may_open_a_word_list(read, row, languages):
    assert read(row, WORDS, languages=languages) == ([tuple(row.split("|")), *WORDS], languages)


def test_numbered_columns_settle_that_codes_are_words(read):
    assert read("es|it", WORDS, languages=("de", "en"), columns="1,2")[0] == [("es", "it"), *WORDS]
    with pytest.raises(InputError, match="from en to de, but --source-lang is de"):
        read("Englisch|Deutsch", WORDS, languages=("de", "en"), columns="1,2")
