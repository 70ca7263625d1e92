"""Parallel text as CSV, XLSX, PO, XLIFF, fast_align's lines and zips, and formats that we lack."""

import datetime
import gzip
import io
import os
import random
import sqlite3
import tarfile
from contextlib import closing

import pytest

from tests.inputs.corpus_files import (
    PAIRS,
    po,
    read_corpus,
    save,
    workbook,
    xliff,
    xliff_of,
    zipped,
)
from torchsmt import InputError
from torchsmt.corpus.parallel import Reading, open_parallel
from torchsmt.lm.arpa import read_arpa

GERMAN = "".join(f"{source}\n" for source, _ in PAIRS)
ENGLISH = "".join(f"{target}\n" for _, target in PAIRS)
COMMAS = [
    "de,en",
    "Der Zug fährt um acht.,The train leaves at eight.",
    '"Ja, ich komme; warte kurz.","Yes, I am coming; wait a moment."',
    '"Sie sagte ""danke"".","She said ""thanks""."',
]
SEMICOLONS = [
    "de;en",
    "Der Zug fährt um acht.;The train leaves at eight.",
    '"Ja, ich komme; warte kurz.";"Yes, I am coming; wait a moment."',
    '"Sie sagte ""danke"".";"She said ""thanks""."',
]
OPUS = {
    "README": "A corpus.",
    "LICENSE": "Free.",
    "Trains.de-en.de": GERMAN,
    "Trains.de-en.en": ENGLISH,
    "Trains.de-en.ids": "1\n2\n3\n",
    "Trains.de-en.xml": "<cesAlign/>",
}
FILES = {
    "commas.csv": COMMAS,
    "semicolons.csv": SEMICOLONS,
    "stated.csv": ["sep=;", *SEMICOLONS],
    "tabs.csv": ["de\ten", *map("\t".join, PAIRS)],
    "bars.txt": ["de ||| en", *map(" ||| ".join, PAIRS)],
    "book.xlsx": workbook(pairs=[("de", "en"), *PAIRS]),
    "messages.po": po(PAIRS),
    "job.xlf": xliff(PAIRS),
    "one.zip": zipped({"a/pairs.csv": "\n".join(COMMAS), "__MACOSX/a/._pairs.csv": "x"}),
    "book.zip": zipped({"book.xlsx": workbook(pairs=[("de", "en"), *PAIRS]), "README.md": "x"}),
    "opus.zip": zipped(OPUS),
}


@pytest.fixture
def read(tmp_path):
    def call(name, content, **said):
        return read_corpus(save(tmp_path / name, content), **said)[0]

    return call


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_pairs_in_either_direction(tmp_path, name):
    path = save(tmp_path / name, FILES[name])
    assert read_corpus(path) == (PAIRS, ("de", "en"))
    swapped = [pair[::-1] for pair in PAIRS]
    assert read_corpus(path, languages=("en", "de")) == (swapped, ("en", "de"))
    assert read_corpus(path, languages=("en", "")) == (swapped, ("en", "de"))
    with pytest.raises(InputError, match=name):
        read_corpus(path, languages=("fr", "it"))


@pytest.mark.parametrize("name", FILES)
def test_a_format_is_known_without_its_name_and_compressed(read, tmp_path, name):
    content = save(tmp_path / name, FILES[name]).read_bytes()
    assert read("corpus", gzip.compress(content)) == PAIRS


@pytest.fixture
def piped():
    if not os.path.isdir("/dev/fd"):
        pytest.skip("pipes have no paths here")
    reading_end, writing_end = os.pipe()

    def call(content):
        with open(writing_end, "wb") as stream:
            stream.write(content)
        return f"/dev/fd/{reading_end}"

    yield call
    os.close(reading_end)


@pytest.mark.parametrize("name", ["commas.csv", "book.xlsx", "opus.zip"])
def test_a_format_comes_through_a_pipe(piped, tmp_path, name):
    content = save(tmp_path / name, FILES[name]).read_bytes()
    assert read_corpus(piped(content))[0] == PAIRS


def test_a_side_may_be_a_zip(piped, tmp_path):
    source = save(tmp_path / "de.zip", zipped({"train.de": GERMAN, "README": "x"}))
    texts = open_parallel([source, piped(zipped({"train.en": ENGLISH}))], Reading()).texts
    assert list(zip(*texts, strict=True)) == PAIRS


@pytest.mark.parametrize(
    ("lines", "pairs"),
    [
        (
            ["Ja, gut;Yes, fine", "Nein, danke;No"],
            [("Ja, gut", "Yes, fine"), ("Nein, danke", "No")],
        ),
        (["eins; zwei,one; two"], [("eins; zwei", "one; two")]),
        (["1,5 Liter;1.5 litres"], [("1,5 Liter", "1.5 litres")]),
        (['Hund, "dog, big"'], [("Hund", "dog, big")]),
        (['"a', 'b",c', ",", "d,"], [("a\nb", "c"), ("", ""), ("d", "")]),
        (['"a\tb",c', "d,e", "f,g"], [("a\tb", "c"), ("d", "e"), ("f", "g")]),
        (["Export,", "", "source,target", 'Nagel,5" nail'], [("Nagel", '5" nail')]),
    ],
)
def test_csv_as_people_write_it(read, lines, pairs):
    assert read("a.csv", lines) == pairs


def test_bars_part_the_sides_only_without_tabs(read):
    assert read("a", ["a|||b ||| c,d", " ||| e"]) == [("a|||b", "c,d"), ("", "e")]
    assert read("a", ["a ||| b\tc ||| d"]) == [("a ||| b", "c ||| d")]


def test_a_worksheet_as_people_keep_it(read, caplog):
    rows = [
        (None, "Phrase book"),
        (),
        (None, "Deutsch", "Englisch"),
        (None, 12, 2.5, "a note"),
        (None, datetime.datetime(2020, 5, 17), "#N/A"),
        (None, "Tu\u0308r_x000D_\nzu", "shut"),
    ]
    content = workbook(cover=[("Read me",)], phrases=rows, old=[("a", "b")])
    assert read("a.xlsx", content) == [("12", "2.5"), ("2020-05-17", ""), ("Tür\nzu", "shut")]
    assert "reading the sheet 'phrases', and not 'cover', 'old'" in caplog.text


def test_a_catalogue_gives_only_its_finished_messages(read, caplog):
    content = r"""
#comment
#: main.c:3
msgctxt "menu"
msgid "Open\n"
"now"
msgstr "Jetzt\nöffnen"

#, c-format
msgid "%d file"
msgid_plural "%d files"
msgstr[0] "%d Datei"
msgstr[1] "%d Dateien"

#,fuzzy
#| msgid "Shut"
msgid "Close"
msgstr "Zu"

msgid "Save"
msgstr ""

msgid "Print"
msgstr ""

#~ msgid "Quit"
#~ msgstr "Beenden"
"""
    assert read("de.po", content.encode()) == [
        (r"Open\nnow", r"Jetzt\nöffnen"),
        ("%d file", "%d Datei"),
        ("%d files", "%d Dateien"),
    ]
    assert "de.po: entries left out: 1 fuzzy, 2 untranslated, 1 obsolete" in caplog.text


@pytest.mark.parametrize(
    ("rule", "forms", "translations"),
    [
        ("0", ["any"], ["any", "any"]),
        ("n==0 ? 0 : n==1 ? 1 : n==2 ? 2 : 3", ["zero", "one", "two", "few"], ["one", "few"]),
        ("EXPRESSION", ["one", "other"], ["one", "other"]),
    ],
)
def test_plurals_follow_the_catalogues_rule(read, rule, forms, translations):
    lines = po([], rf"Plural-Forms: nplurals={len(forms)}; plural={rule};\n")
    lines += ['msgid "day"', 'msgid_plural "days"']
    lines += [f'msgstr[{number}] "{form}"' for number, form in enumerate(forms)]
    assert read("a.po", lines) == list(zip(["day", "days"], translations, strict=True))


def test_a_catalogue_names_its_code_page(read):
    lines = po([("sweet", "süß")], r"Content-Type: text/plain; charset=ISO-8859-1\n")
    for encoding in "latin-1", "utf-8":
        assert read("a.po", "\n".join(lines).encode(encoding)) == [("sweet", "süß")]


def test_a_message_may_hold_a_line_separator(read):
    assert read("a.po", po([("a\u2028b", "c")])) == [("a b", "c")]


def test_xliff_1_as_tools_write_it(read, caplog):
    lines = xliff_of(
        '<trans-unit><source><bpt id="1">&lt;b&gt;</bpt>Ha<g id="2">llo</g><x/>du</source>',
        "<target>Hello<ph>{0}</ph>you<bx/>!</target><note>no</note>",
        "<alt-trans><source>Tag</source><target>Day</target></alt-trans></trans-unit>",
        "<trans-unit><source>Eins. Zwei.</source>",
        '<seg-source><mrk mtype="seg" mid="1">Eins.</mrk> <mrk mtype="seg" mid="2">Zwei.</mrk>',
        '</seg-source><target><mrk mtype="seg" mid="1"><mrk mtype="term">One</mrk>.</mrk>',
        '<mrk mtype="seg" mid="2">Two.</mrk></target></trans-unit>',
        "<trans-unit><source>offen</source></trans-unit>",
        '<trans-unit><source>neu</source><target state="new">neu</target></trans-unit>',
        '<group translate="no"><trans-unit><source>a</source><target>b</target></trans-unit>',
        "</group>",
    )
    assert read("a.xlf", lines) == [
        ("Hallo du", "Hello you!"),
        ("Eins.", "One."),
        ("Zwei.", "Two."),
    ]
    assert "left out: 2 untranslated, 1 not to be translated" in caplog.text


def test_xliff_2_as_tools_write_it(tmp_path):
    lines = [
        '<?xml version="1.0"?>',
        '<xliff version="2.0" srcLang="de" trgLang="fr-CA" xmlns:mtc="matches"><file><unit>',
        "<mtc:match><source>Tag</source><target>jour</target></mtc:match>",
        '<originalData><data id="d">&lt;br/&gt;</data></originalData>',
        '<segment><source><pc id="1">Guten</pc><ph dataRef="d"/>Abend</source>',
        '<target><sc id="1"/>Bon<ec startRef="1"/>soir</target></segment>',
        "<ignorable><source>-</source><target>-</target></ignorable>",
        "<segment><source>Danke</source><target>Merci</target></segment></unit></file></xliff>",
    ]
    pairs = [("Guten Abend", "Bonsoir"), ("Danke", "Merci")]
    assert read_corpus(save(tmp_path / "a.xliff", lines)) == (pairs, ("de", "fr"))


def test_the_flags_choose_among_the_parts_of_an_xliff_file(read):
    part = (
        '<file source-language="de" target-language="{}">'
        "<trans-unit><source>Hund</source><target>{}</target></trans-unit></file>"
    )
    lines = ["<xliff>", part.format("en", "dog"), part.format("fr", "chien"), "</xliff>"]
    assert read("a.xlf", lines, languages=("fr", "de")) == [("chien", "Hund")]
    with pytest.raises(InputError, match=r"from de to en, de to fr\. Choose with --source-lang"):
        read("a.xlf", lines)


@pytest.mark.parametrize(
    "names", [("de.txt", "en.txt"), ("a/train_deu.txt", "a/train_eng.txt"), ("b.de_AT", "b.en")]
)
def test_files_in_a_zip_are_known_by_their_languages(read, names):
    content = zipped(dict(zip(names, [GERMAN, ENGLISH], strict=True)))
    assert read("a.zip", content, languages=("de", "en")) == PAIRS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", ["a,b", "c, d,e"], "line 2: expected 2 columns with commas between, but found 3"),
        ("a.csv", ["a;b", '"c;d', "e;f"], "line 2: a cell does not end where it should"),
        ("a.csv", ["a", "b"], "line 1: there is no comma"),
        ("a.txt", ["a ||| b", "c ||| d ||| e"], r"line 2: expected 2 columns with \|\|\|"),
        ("a.xlsx", workbook(a=[(), (1, "a", "b")]), "row 2: which of the 3 columns"),
        ("a.xlsx", workbook(a=[("a",), ("b",)]), "row 1: the sheet has one column"),
        ("a.xlsx", workbook(a=[]), "is empty"),
        ("a.xlsx", workbook(a=PAIRS)[:-40], "is damaged or cut short"),
        ("a.xlsx", zipped({"xl/workbook.xml": "<"}), "is a damaged XLSX workbook"),
        ("a.po", ['msgid "a"', 'msgstr "b'], "line 2: expected a comment, or a string"),
        ("a.po", ['msgid "a"', "", 'msgid "b"'], "line 3: this line is out of place"),
        ("a.pot", ['msgid "a"', 'msgstr ""'], "holds no translated messages"),
        ("a.xlf", xliff(PAIRS)[:-1], "line 6: the XML is damaged or cut short"),
        ("a.xlf", xliff([("a", "")]), "holds no translations: it lacks a <target>"),
        ("a.zip", zipped({}), "is an empty zip"),
        ("a.zip", zipped({"a.tsv": "a\tb\nc"}), "line 2: expected 2 columns"),
        ("a.zip", zipped({"a.tsv": "", "b.tsv": ""}), r"is a zip of 2 files \(a.tsv, b.tsv\)"),
        ("a.zip", zipped({"a.de": "", "a.en": "", "b.de": ""}), "is a zip of 3 files"),
        ("a.zip", zipped({"a.de": "a", "a.en": "b"}), "has the languages de, en. Name two"),
        ("a.zip", zipped(OPUS | {"Trains.de-en.en": "a"}), "has 3 lines but .* has 1"),
        ("a.zip", zipped({"b.zip": zipped({"a": "a\tb"})}), "is a zip inside a zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named_with_its_place(read, name, content, message):
    with pytest.raises(InputError, match=f"{name},? {message}"):
        read(name, content)


def database(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("create table pairs (source, target)")
    return path.read_bytes()


def tarred():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("pairs.tsv"))
    return buffer.getvalue()


BINARY_FILES = {
    "PDF": b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n",
    "DOCX": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "XLS": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(40),
    "ODS": zipped({"mimetype": "", "content.xml": ""}),
    "MO": b"\xde\x12\x04\x95" + bytes(24),
    "SQLite": None,
    "7z": b"7z\xbc\xaf\x27\x1c\x00\x04",
    "tar": tarred(),
    "binary file of an unknown format": random.Random(0).randbytes(2000),
}


@pytest.mark.parametrize("encoding", [None, "cp1252"])
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("kind", BINARY_FILES)
def test_a_binary_format_is_named(tmp_path, kind, sides, encoding):
    path = save(tmp_path / "data", BINARY_FILES[kind] or database(tmp_path / "database"))
    with pytest.raises(InputError, match=rf"data is .*\b{kind}\b.* does not read") as error:
        open_parallel([path] * sides, Reading(encoding))
    assert "--encoding" not in str(error.value)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("JSON", ['{"de": "Hund", "en": "dog"}', '{"de": "Hut", "en": "hat"}']),
        ("JSON", ["[", "\t{", '\t\t"de": "Hund"', "\t}", "]"]),
        ("JSON", ['[["Hund","dog"]]']),
        ("TBX", ['<?xml version="1.0"?>', "<!-- terms -->", "<martif/>"]),
        ("root <pairs>", ['<?xml version="1.0"?><pairs/>']),
        ("HTML", ["<!DOCTYPE html>", "<table>"]),
        ("RTF", [r"{\rtf1\ansi"]),
        ("SRT", ["1", "00:00:01,000 --> 00:00:02,000", "Hallo"]),
    ],
)
def test_a_text_format_is_named(read, kind, lines):
    with pytest.raises(InputError, match=f"data is .*{kind}.* does not read"):
        read("data", lines)


@pytest.mark.parametrize(
    "cell", ['{"a": 1}', "<html>", "<xliff:g>a</xliff:g>", "PK", "%PDF", "# a"]
)
def test_a_cell_that_resembles_a_format_is_text(read, cell):
    assert read("data", [f"{cell}\tb", "c\td"]) == [(cell, "b"), ("c", "d")]


def test_a_file_with_both_sides_is_not_one_side(tmp_path):
    for name, message in ("book.xlsx", "is an Excel workbook"), ("opus.zip", "is a zip of 4 files"):
        path = save(tmp_path / name, FILES[name])
        with pytest.raises(InputError, match=f"{name} {message}.*--corpus"):
            open_parallel([path, path], Reading())


def test_a_binary_language_model_is_named(tmp_path):
    content = b"mmap lm http://kheafield.com/code format version 5\n\0\0\0\0\x80\xbf"
    with pytest.raises(InputError, match=r"lm\.bin is a binary KenLM model.* Give the ARPA file"):
        read_arpa(save(tmp_path / "lm.bin", content))


@pytest.mark.parametrize(
    "name",
    [
        "pairs-semicolons.csv",
        "pairs.xlsx",
        "pairs.po",
        "pairs.xlf",
        "pairs.txt",
        "pairs.zip",
        "header-in-german.tsv",
    ],
)
def test_real_sentences_read_alike_in_every_format(shared, name):
    expected, _ = read_corpus(shared / "cases" / "pairs.csv")
    pairs, _ = read_corpus(shared / "cases" / name, languages=("de", "en"))
    assert len(expected) == 30
    assert pairs[:30] == expected
