"""Parallel text in one TSV or TMX file."""

import json

import pytest

import torchsmt
from tests.toy import lines_of, write
from torchsmt.corpus.parallel import Reading, open_parallel

PAIRS = [("Hallo", "Hello"), ("Ja, gut", "Yes, fine")]


@pytest.fixture
def read(tmp_path):
    def call(lines, name="corpus", **said):
        parallel = open_parallel([write(tmp_path / name, lines)], Reading(**said))
        return list(zip(*parallel.texts, strict=True))

    return call


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (["Hallo\tHello\t\t", "Ja, gut\tYes, fine\t\t"], {}),
        (["Hallo\tHello", '"Ja, gut"\t"Yes, fine"'], {}),
        (["", "de\ten", "Hallo\tHello", "Ja, gut\tYes, fine"], {}),
        (["Target\tSource", "Hello\tHallo", "Yes, fine\tJa, gut"], {}),
        (["en-GB\tde", "Hello\tHallo", "Yes, fine\tJa, gut"], {"languages": ("de", "")}),
        (["id\tEN\tDE", "1\tHello\tHallo", "2\tYes, fine\tJa, gut"], {"languages": ("de", "en")}),
        (["Hello\tHallo\tCC-BY", "Yes, fine\tJa, gut"], {"columns": "2,1"}),
        (
            ['"n"\t"de"\t"en"', '1\t"Hallo"\t"Hello"', '2\t"Ja, gut"\t"Yes, fine"'],
            {"columns": "2,3"},
        ),
        (["English\tGerman", "Hello\tHallo", "Yes, fine\tJa, gut"], {"columns": "German,English"}),
    ],
)
def test_ways_to_lay_out_a_table(read, lines, said):
    assert read(lines, **said) == PAIRS


@pytest.mark.parametrize(
    "lines",
    [
        ['"Hallo."\t"Hello."', "Ja\tYes"],
        ['"Ja, gut."\t"Yes, fine."', "Ja, so\tYes, so"],
        ['"Hallo\tHello', 'und tschüss"\tand bye'],
        ['Er sagte "ja"\tHe said "yes"', '"5\t5"'],
    ],
)
def test_a_sentences_own_quotation_marks_stay(read, lines):
    assert read(lines) == [tuple(line.split("\t")) for line in lines]


def test_a_cell_may_hold_a_line_break(read):
    assert read(['"a\nb"\t"say ""x"""', "", "c\td"]) == [("a\nb", 'say "x"'), ("", ""), ("c", "d")]


@pytest.mark.parametrize(
    ("lines", "said", "message"),
    [
        (["a, b", "c, d"], {}, "corpus, line 1: there is no tab"),
        (["a\tb", "c\td\te"], {}, "corpus, line 2: expected 2 columns .* found 3"),
        (["a\tb", "c"], {}, "corpus, line 2: expected 2 columns .* found 1"),
        (["1\ta\tb"], {}, "corpus, line 1: which of the 3 columns .* --columns"),
        (["a\tb"], {"columns": "1,1"}, "--columns takes two"),
        ([], {}, "corpus is empty"),
    ],
)
def test_a_table_that_is_unclear_is_refused(read, lines, said, message):
    with pytest.raises(torchsmt.InputError, match=message):
        read(lines, **said)


@pytest.mark.parametrize("title", [["Glossary"], ["Glossary\t", "\t", "Second draft\t"]])
def test_a_header_is_found_under_a_title(read, title):
    rows = [*title, "en\tde", *(f"{target}\t{source}" for source, target in PAIRS)]
    assert read(rows, languages=("de", "en")) == PAIRS


@pytest.mark.parametrize(
    "header",
    [
        "English\tGerman",
        "eng\tdeu",
        "EN-us\tDE-de",
        "en-001\tde-Latn-CH",
        "English (en-US)\tDeutsch (de-DE)",
        "English (UK)\tGerman (Germany)",
    ],
)
def test_a_header_decides_the_direction_and_the_languages(read, tmp_path, header):
    rows = [header, *(f"{target}\t{source}" for source, target in PAIRS)]
    assert read(rows, languages=("de", "en")) == PAIRS
    assert open_parallel([tmp_path / "corpus"], Reading()).languages == ("en", "de")


def test_a_file_that_contradicts_the_flags_is_refused(read):
    with pytest.raises(torchsmt.InputError, match="from fr to it, but --source-lang is de"):
        read(["fr\tit", "oui\tsì"], languages=("de", "en"))
    with pytest.raises(torchsmt.InputError, match="from en to de, but --source-lang is de"):
        read(memory({"de": "ja", "en": "yes"}), languages=("de", "en"), columns="en,de")


def test_a_long_quotation_is_not_one_cell_for_a_stray_tab(read):
    rows = ['eins\t"one', "zwei\ttwo\t", 'drei\tthree"', "vier\tfour\t", "fünf\tfive"]
    assert read(rows) == [tuple(row.split("\t")[:2]) for row in rows]


def test_a_memory_as_tools_write_it(read):
    unit = {"deu": r"B&auml;r<ut>{\line}</ut>Ka<ut>{\b}</ut>tze", "eng": "one<ph/>(two)&#xB;three"}
    assert read(memory(unit, prologue="")) == [("Bär Katze", "one (two) three")]
    unit = {"de": "Farbe", "en-US": "", "en-GB": "colour"}
    assert read(memory(unit), languages=("de", "en-US")) == [("Farbe", "colour")]
    unit = {"en-US": "color", "en-GB": "colour"}
    assert read(memory(unit, header='srclang="en-GB"')) == [("colour", "color")]


def memory(*units, header='srclang="de-DE"', prologue='<!DOCTYPE tmx SYSTEM "tmx14.dtd">'):
    def unit(texts):
        return "".join(f'<tuv xml:lang="{code}"><seg>{t}</seg></tuv>' for code, t in texts.items())

    body = (f"<tu><note>no</note>{unit(texts)}</tu>" for texts in units)
    return [prologue, f"<tmx><header {header}/><body>", *body, "</body></tmx>"]


def test_inline_codes_go_and_their_text_stays(read):
    marked = (
        '<bpt i="1">&lt;a title="<sub>no</sub>"&gt;</bpt>Ha<hi>llo</hi><ept i="1">&lt;/a&gt;</ept>'
    )
    units = (
        {"EN-us": "Hello<ph>{1}</ph>", "de-DE": marked},
        {"de": "Ja,<ph>&lt;br/&gt;</ph>gut", "en_GB": "\n Yes,&nbsp;<![CDATA[fine]]>\n"},
        {"de-DE": "allein"},
    )
    assert read(memory(*units)) == [*PAIRS, ("allein", "")]


def test_a_placeholder_leaves_no_space_in_an_unspaced_script(read):
    unit = {"de": "sehr<ph/>wichtig", "ja": "これは<ph/>重要"}
    assert read(memory(unit)) == [("sehr wichtig", "これは重要")]


@pytest.mark.parametrize(
    ("written", "text"),
    [
        ("Regen&#x1F;schirm", "Regenschirm"),
        ("Regen\x1fschirm\x00&#1;", "Regenschirm"),
        ("E&#30;Mail&#xB;senden", "E-Mail senden"),
        ("Regen &#xD83C;&#xDF02;", "Regen 🌂"),
        ("Regen &#55356;&#57090;", "Regen 🌂"),
        ("Regen \ud83c\udf02", "Regen 🌂"),
        ("Regen &#xD83C;", "Regen"),
    ],
)
def test_characters_that_xml_forbids_are_repaired_with_one_notice(tmp_path, caplog, written, text):
    content = "\n".join(memory({"de": written, "en": "<![CDATA[&#1;]]>&#x41;"}))
    (tmp_path / "m.tmx").write_bytes(content.encode("utf-8", "surrogatepass"))
    texts = open_parallel([tmp_path / "m.tmx"], Reading()).texts
    assert list(map(list, texts)) == [[text], ["&#1;A"]]
    assert caplog.text.count("m.tmx, line 3: repaired a control character") == 1


def test_languages_are_chosen_by_their_codes(read):
    unit = {"de": "Farbe", "en-US": "color", "en-GB": "colour"}
    assert read(memory(unit), languages=("en-GB", "de")) == [("colour", "Farbe")]
    assert read(memory(unit), languages=("en-US", "en-GB")) == [("color", "colour")]
    assert read(memory(unit), languages=("", "de")) == [("color", "Farbe")]


def test_the_declared_encoding_is_used(tmp_path):
    text = "\n".join(
        memory({"de": "süß", "en": "€"}, prologue='<?xml version="1.0" encoding="{}"?>')
    )
    for declared, used in ("windows-1252", "cp1252"), ("UTF-16", "utf-16"), ("UTF-16", "utf-8"):
        (tmp_path / "memory").write_bytes(text.format(declared).encode(used))
        texts = open_parallel([tmp_path / "memory"], Reading()).texts
        assert list(map(list, texts)) == [["süß"], ["€"]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (memory({"de": "a", "en": "b", "fr": "c"}), "has the languages de, en, fr. Name two"),
        (memory({"de": "a", "en": "b"}, header='srclang="*all*"'), "has the languages de, en"),
        (memory({"de": "a & b", "en": "b"}), "line 3: the XML is damaged"),
        (memory({"de": "a", "en": "b"})[:-1], "line 4: the XML is damaged or cut short"),
        (memory({"de": "&mine;", "en": "b"}), "line 3: the entity &mine; is not defined"),
        (memory(prologue='<!DOCTYPE tmx [<!ENTITY a "b">]>'), "line 1: it declares the entity a"),
        (["<memory/>"], "line 1: expected <tmx>, but found <memory>"),
        (["<tmx>", '<tu><tuv xml:lang="de">a</tuv></tu></tmx>'], "line 2: this <tuv> has no <seg>"),
        (["<tmx>", "<tu>a</tu></tmx>"], "line 2: this <tu> has no <tuv>"),
        (memory(), "holds no translation units"),
    ],
)
def test_a_memory_that_is_unclear_is_refused(read, lines, message):
    with pytest.raises(torchsmt.InputError, match=f"m.tmx,? {message}"):
        read(lines, "m.tmx")


def test_one_file_gives_the_model_of_two(run, toy_files, tmp_path):
    sides = [lines_of(toy_files / f"dev.{side}") for side in ("src", "tgt")]
    pairs = list(zip(*sides, strict=True))
    tmx = write(tmp_path / "m.tmx", memory(*({"de": s, "en": t} for s, t in pairs)))
    tsv, languages = (
        write(tmp_path / "t.tsv", map("\t".join, pairs)),
        ["--source-lang=de", "--target-lang=en"],
    )
    ways = (
        [
            f"--{dev}{flag}={toy_files}/dev.{side}"
            for dev in ("", "dev-")
            for flag, side in (("source", "src"), ("target", "tgt"))
        ]
        + languages,
        ["--corpus", tsv, "--dev-corpus", tmx, *languages],
        ["--corpus", tmx, "--dev-corpus", tsv],
    )
    manifests = []
    for number, files in enumerate(ways):
        run("train", *files, "--out", tmp_path / str(number), "--set=tune.rounds=1")
        manifests.append(json.loads((tmp_path / str(number) / "manifest.json").read_text()))
    assert manifests[0] == manifests[1] == manifests[2]
    assert "needs both sides" in run(
        "train", "--corpus", tsv, *ways[0], "--out", tmp_path, status=1
    )
