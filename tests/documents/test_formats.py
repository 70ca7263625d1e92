"""Each format keeps all but its text."""

import io
import os
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import django
import docx
import polib
import pytest
from lxml import etree
from markdown_it import MarkdownIt

import torchsmt
from tests.documents.samples import HTML, MARKDOWN, SRT, TEXT, sample, translated, with_dogs
from tests.toy import lines_of, tight, write

SCHEMAS = Path("/usr/share/php/Symfony/Component/Translation/Resources/schemas")


def require(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"no {what}")


def parts_of(content):
    archive = zipfile.ZipFile(io.BytesIO(content))
    return {name: archive.read(name) for name in archive.namelist()}


def runs_of(paragraph):
    return [(each.text, getattr(each, "bold", "link")) for each in paragraph.iter_inner_content()]


@pytest.fixture
def translate(toy_model):
    return lambda lines: tight(toy_model.translate(lines, system="phrase"))


@pytest.mark.parametrize("name", ["farm.html", "farm.md", "farm.srt", "farm.txt"])
def test_a_translator_that_returns_its_input_changes_no_byte(name):
    assert translated(name, sample(name)) == sample(name)


def test_nor_does_it_change_a_part_of_a_word_document():
    content = sample("farm.docx")
    assert parts_of(translated("farm.docx", content)) == parts_of(content)


@pytest.mark.parametrize("name", ["one.xlf", "two.xliff"])
def test_it_makes_each_new_target_a_copy_of_its_source(name):
    root = etree.fromstring(translated(name, sample(name)))
    new = [t for t in root.iter("{*}target") if t.text != "Kept as it is."]
    assert len(new) == (3 if name == "one.xlf" else 2)
    for target in new:
        source = target.getprevious()
        assert (target.text, *map(etree.tostring, target)) == (
            source.text,
            *map(etree.tostring, source),
        )
        assert "needs-review" in target.get("state", target.getparent().get("subState"))


def test_it_fills_a_catalogue_with_its_messages_and_adds_only_flags():
    content = translated("farm.po", sample("farm.po"), languages=("eo", "ru")).decode()
    catalogue = polib.pofile(content)
    kept, single, plural, obsolete = catalogue
    assert (kept.msgstr, kept.flags) == ("Kept as it is.", [])
    assert (single.msgstr, single.flags) == (single.msgid, ["fuzzy", "c-format"])
    assert (single.comment, single.previous_msgid) == ("A note.", "la kano")
    # Russian's first form also serves 21.
    assert list(plural.msgstr_plural.values()) == [plural.msgid_plural] * 3
    assert plural.fuzzy and obsolete.obsolete and not obsolete.msgstr
    assert catalogue.metadata["Language"] == "ru"
    assert translated("farm.po", content.encode(), with_dogs).decode() == content


def test_only_the_words_of_html_change():
    expected = (
        HTML.replace(" na\n   la", " na la").replace("title='", 'title="').replace("amu.'", 'amu."')
    )
    for before in "<title>La ", "La mira na la ", '">', 'alt="La ':
        expected = expected.replace(f"{before}kano", f"{before}dog", 1)
    expected = expected.replace('"no">dog', '"no">kano')
    assert translated("a.html", HTML.encode(), with_dogs).decode() == expected


@pytest.mark.parametrize(
    ("name", "text", "changed"),
    [
        ("a.md", MARKDOWN, ["# La ", "La **", "| La ", "vidu. | La ", "La mira na la "]),
        ("a.srt", SRT, ["La ", "besta na la "]),
        ("a.txt", TEXT, ["La ", "besta na la "]),
    ],
)
def test_only_the_words_of_the_other_texts_change(name, text, changed):
    expected = text
    for before in changed:
        expected = expected.replace(f"{before}kano", f"{before}dog", 1)
    assert translated(name, text.encode(), with_dogs).decode() == expected


def test_html_through_a_model(translate):
    page = translated("a.html", HTML.encode(), translate).decode()
    link = '<a href="kano.html?a=1&amp;b" title="The cat likes the dog.">dog</a>'
    assert f"<p class=x>The {link} sees the <B>cat</B>.<br>The bird" in page
    assert '<li>The horse likes the goat.<li translate="no">La besta<li>' in page
    for kept in "<code>la_kano()</code>", "&amp;", "&lt;g1&gt;", "kano <span>rox</span></span>":
        assert kept in page


def test_markdown_through_a_model(translate):
    text = translated("a.md", MARKDOWN.encode(), translate).decode()
    assert "# The dog sees the bird. #" in text
    assert "| The bird sees the cat. |" in text
    parser = MarkdownIt().enable("table")

    def outline(text):
        blocks = parser.parse(text)
        return [
            (
                b.type,
                sorted(t.type for t in b.children or () if t.type not in ("text", "softbreak")),
            )
            for b in blocks
        ]

    assert outline(text) == outline(MARKDOWN)
    assert "**dog**" in text and '[cat](mira.md "la mira")' in text and "[goat][goat]" in text


def test_a_translation_does_not_open_a_block_or_a_cell():
    answers = {"a": "- x", "b": "1. y", "c": "x | y", "d": "z"}
    text = translated(
        "a.md", b"a\n\nb\n\n|c|\n|-|\n|d|\n", lambda lines: [answers[s] for s in lines]
    )
    assert text == b"\\- x\n\n1\\. y\n\n|x \\| y|\n|-|\n|z|\n"


def test_subtitles_through_a_model(translate):
    cues = translated("a.srt", SRT.encode(), translate).decode().split("\r\n\r\n")
    first, second, third = (cue.split("\r\n") for cue in cues)
    assert (len(first), " ".join(first[2:])) == (4, "The red dog sees the <i>cat</i>.")
    assert second[1:] == [
        "00:00:04,000 --> 00:00:06,000 X1:10",
        "{\\an8}- The bird likes the cat.",
        "- The horse likes the dog.",
    ]
    assert third[2:] == ["12", ""]


def test_a_word_document_through_a_model(translate):
    content = sample("farm.docx")
    output = translated("a.docx", content, translate)
    document = docx.Document(io.BytesIO(output))
    heading, paragraph = document.paragraphs
    assert (heading.text, heading.style.name) == ("The dog sees the bird.", "Heading 1")
    assert paragraph.text == "The dog sees the cat.\tThe bird likes the horse."
    assert [run for run in runs_of(paragraph) if run[1]] == [("cat", True), ("horse", "link")]
    assert document.tables[0].cell(0, 0).text == "The horse likes the goat."
    marks = paragraph._p.xpath("w:bookmarkStart | w:bookmarkEnd")
    assert [etree.QName(mark).localname for mark in marks] == ["bookmarkStart", "bookmarkEnd"]
    footer = document.sections[0].footer.paragraphs[0]
    assert {"dog", "mira"} <= set(footer.text.strip(".").split())
    assert footer._p.xpath(".//@w:fldCharType") == ["begin", "separate", "end"]
    changed = {name for name, part in parts_of(output).items() if part != parts_of(content)[name]}
    assert changed == {"word/document.xml", "word/footer1.xml"}


@pytest.mark.parametrize("name", ["one.xlf", "two.xliff"])
def test_xliff_through_a_model_passes_its_schema(name, translate):
    require(SCHEMAS.is_dir(), "XLIFF schemas (Debian's php-symfony-translation)")
    root = etree.fromstring(translated(name, sample(name), translate, ("eo", "en")))
    texts = ["".join(target.itertext()) for target in root.iter("{*}target")]
    assert texts[0] == "Kept as it is."
    assert texts[1].replace("<b>", "").replace("</b>", "") == "The dog sees the cat."
    file = "xliff-core-1.2-strict.xsd" if name == "one.xlf" else "xliff-core-2.0.xsd"
    schema = etree.parse(SCHEMAS / file)
    for imported in schema.iter("{*}import"):
        imported.set("schemaLocation", (SCHEMAS / "xml.xsd").as_uri())
    etree.XMLSchema(schema).assertValid(root)


def test_real_catalogues_pass_msgfmt(tmp_path):
    require(shutil.which("msgfmt"), "msgfmt")
    model = torchsmt.load("de-en")
    catalogue = Path(django.__file__).parent / "contrib/humanize/locale/en/LC_MESSAGES/django.po"
    for path in catalogue, write(tmp_path / "farm.pot", [sample("farm.po").decode()]):
        assert torchsmt.translate_document(model, path, tmp_path / "out.po") > 2
        assert len(polib.pofile(str(tmp_path / "out.po")).fuzzy_entries()) >= 2
        command = [
            "msgfmt",
            "--check",
            "--use-fuzzy",
            "-o",
            tmp_path / "out.mo",
            tmp_path / "out.po",
        ]
        subprocess.run(command, check=True)


def test_lost_tags_leave_the_markup_whole(caplog):
    def careless(lines):
        return [line.replace("<g1>", "").upper() for line in lines]

    assert (
        translated("a.html", b"<p>la <b>kano</b> vidu</p>", careless)
        == b"<p>LA <b>KANO</b> VIDU</p>"
    )
    assert "1 segments were translated in parts" in caplog.text


def test_a_page_names_its_new_language_and_encoding():
    page = '<html lang="de-DE"><meta charset="iso-8859-1"><p>Größe €'.encode("cp1252")
    expected = '<html lang="en"><meta charset="utf-8"><p>Größe €'
    assert translated("a.html", page, languages=("de", "en")).decode() == expected


def test_the_command_applies_a_glossary_and_keeps_the_input(run, toy_folder, tmp_path):
    source = write(tmp_path / "a.txt", ["La kano na la mira vidu."])
    glossary = write(tmp_path / "terms.tsv", ["mira\tkitten"])
    model = "--model", toy_folder, "--system", "phrase"
    run("document", source, *model, "--glossary", glossary, "--out", tmp_path / "new" / "b.txt")
    assert tight(lines_of(tmp_path / "new" / "b.txt")) == ["The dog sees the kitten."]
    assert "would be lost" in run("document", source, *model, "--out", source, status=1)

    write(source, ["La kano.", "kano " * 2500])
    error = run("document", source, *model, "--out", tmp_path / "new" / "b.txt", status=1)
    assert "a.txt, line 2: 2,500 tokens" in error
    assert ["kitten" in path.read_text() for path in (tmp_path / "new").iterdir()] == [True]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.html", "10<sup>3</sup> kano H<sub>2</sub>O", "10<sup>3</sup> dog H<sub>2</sub>O"),
        ("a.html", "kano<sup><a href=#f>1</a></sup>", "dog<sup><a href=#f>1</a></sup>"),
        ("a.html", "<i>kano<b>2</b></i>", "<i>dog<b>2</b></i>"),
        ("a.html", "<dt translate=no>kano<dd>kano", "<dt translate=no>kano<dd>dog"),
        ("a.html", "<td translate=no>kano<tr><td>kano", "<td translate=no>kano<tr><td>dog"),
        ("a.html", "<td><font>kano</td>" * 150, "<td><font>dog</td>" * 150),
        ("a.html", """<img alt='a "kano"'>""", """<img alt="a &quot;dog&quot;">"""),
        ("a.html", "kano&nbsp;&#" + "1" * 5000 + ";", "dog&#160;\ufffd"),
        (
            "a.xhtml",
            '<?xml version="1.0" encoding="latin1"?>kano',
            '<?xml version="1.0" encoding="utf-8"?>dog',
        ),
        ("a.md", "> <div>\n> kano\n> </div>", "> <div>\n> dog\n> </div>"),
        ("a.md", 'a <a\nhref="kano">kano</a>', 'a <a\nhref="kano">dog</a>'),
        (
            "a.md",
            "<div>\n<pre>\nkano\n\nkano\n</pre>\n\nkano",
            "<div>\n<pre>\nkano\n\nkano\n</pre>\n\ndog",
        ),
        ("a.md", "[kano]( kano ) [kano](kano (kano))", "[dog]( kano ) [dog](kano (kano))"),
        (
            "a.md",
            'kano <b translate="no">kano</b> <kbd>kano</kbd>',
            'dog <b translate="no">kano</b> <kbd>kano</kbd>',
        ),
        ("a.md", "\\``kano` kano ``a`kano``", "\\``kano` dog ``a`kano``"),
        ("a.md", "[^1]: kano\n[^2]: kano", "[^1]: dog\n[^2]: dog"),
        ("a.srt", "1\n0:0:1,0 --> 0:0:2,0\n10 -> 20 kano", "1\n0:0:1,0 --> 0:0:2,0\n10 -> 20 dog"),
    ],
    ids=lambda value: value[:20],
)
def test_odd_markup(name, text, expected):
    def by_tokens(lines):
        """As to a model, a pair of tags parts no words."""
        plain = [re.sub(r"</?g\d+>", "", line) for line in lines]
        assert not any(re.search(r"103|kano\d", line) for line in plain)
        return with_dogs(lines)

    assert translated(name, text.encode(), by_tokens).decode() == expected


@pytest.mark.parametrize(
    "target", ["", "<target><!-- later --></target>", "<target><pc id='2'/></target>"]
)
def test_xliff_codes_may_cross_and_an_empty_target_is_none(target):
    text = 'a <sc id="1"/>kano <pc id="2">c<ec startRef="1"/> d</pc> e'
    unit = f"<xliff version='2.0'><segment><source>{text}</source>{target}</segment></xliff>"
    assert (
        f"<target>{text.replace('kano', 'dog')}</target>"
        in translated("a.xlf", unit.encode(), with_dogs).decode()
    )


def test_rarer_forms_of_po_and_printf():
    message = 'msgid\n"Ein gr\\303\\274ner Hund " "mit %.*s und %*d." # a remark\nmsgstr ""\n'
    output = translated("a.po", message.encode(), torchsmt.load("de-en").translate).decode()
    assert re.search(r'^msgstr "A green dog.* %\.\*s .* %\*d\."$', output, re.M)
