"""Damaged and oversized documents are refused by name."""

import gzip
import io
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.documents.samples import TEXTS, sample, translated, with_dogs
from torchsmt import InputError

XLIFF = "<xliff version='1.2'><file><trans-unit><source>{}</source></trans-unit></file></xliff>"
ENTITY = "<!DOCTYPE xliff [<!ENTITY a SYSTEM 'secret.txt'>]>"


def zipped(**members):
    with zipfile.ZipFile(
        content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        for name, member in members.items():
            archive.writestr(f"word/{name}.xml", member)
    return content.getvalue()


CASES = {
    "unpacked.txt.gz": (
        lambda: gzip.compress(b"a" * (17 << 20), 1),
        "larger than the limit of 16 MB",
    ),
    "lines.txt": (lambda: "\n" * 600_000, "over 500,000 lines"),
    "tags.html": (lambda: "<br>" * 600_000, "over 500,000 tags"),
    "deep.html": (
        lambda: "\n" + "<div>" * 200,
        "line 2: the nesting is deeper than the limit of 100",
    ),
    "deep.md": (lambda: "a\n\n" + ">" * 5000 + " a", "line 3: the nesting"),
    "cells.md": (lambda: "|a" * 500 + "\n" + "|-" * 500 + "\na" * 250, "100,000 table cells"),
    "deep.xlf": (lambda: XLIFF.format("<g>" * 150 + "</g>" * 150), "line 1: the nesting"),
    "deeper.xlf": (lambda: XLIFF.format("<g>" * 5000 + "</g>" * 5000), "line 1: the nesting"),
    "entity.xlf": (lambda: ENTITY + XLIFF.format("&a;"), "entities of its own"),
    "cut.xlf": (lambda: "<xliff>\n<file>", "line 2: this is not well-formed XML"),
    "other.xlf": (lambda: "<tmx/>", "expected <xliff>, not <tmx>"),
    "cut.po": (lambda: 'msgid "a"\nmsgstr "b', "line 2: expected a comment"),
    "order.po": (lambda: 'msgid "a"\nmsgid "b"\nmsgstr ""', "line 2: this line is out of place"),
    "end.po": (lambda: 'msgid "a"\nmsgstr ""\n\nmsgid "b"', "line 4: this line is out of place"),
    "times.srt": (lambda: "1\n00:01 -> 00:02\nLa kano", "line 2: expected times"),
    "prose.srt": (lambda: "La kano", "not an SRT file"),
    "latin.txt": (lambda: "a\nñandú".encode("cp1252"), "line 2: byte 0xf1 .* --encoding"),
    "word.txt": (lambda: sample("farm.docx"), "a Word document"),
    "text.docx": (lambda: "La kano", "not a DOCX file"),
    "cut.docx": (lambda: sample("farm.docx")[:-100], "is damaged"),
    "empty.docx": (lambda: zipped(styles=""), "has no word/document.xml"),
    "bomb.docx": (lambda: zipped(document=b" " * (33 << 20)), "over 32 MB of text"),
    "xml.docx": (lambda: zipped(document="<a>"), "word/document.xml in xml.docx, line 1"),
    "farm.pdf": (lambda: "%PDF-1.4\n", "say which with --format"),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_refused(name):
    make, message = CASES[name]
    content = make()
    with pytest.raises(InputError, match=message) as refusal:
        translated(name, content.encode() if isinstance(content, str) else content)
    assert name in str(refusal.value)


@pytest.mark.parametrize("name", TEXTS)
def test_other_encodings_and_line_ends_give_the_same_text(name):
    def lines(content, **keywords):
        text = translated(name, content, with_dogs, **keywords).decode("utf-8-sig")
        return text.replace("\r\n", "\n")

    text = TEXTS[name].removeprefix("\ufeff").replace("\r\n", "\n")
    plain = lines(text.encode())
    assert lines(text.encode("utf-16")) == plain
    assert lines(text.replace("\n", "\r\n").encode("utf-8-sig")) == plain
    assert lines(text.encode("cp1252"), encoding="cp1252") == plain


FRAGMENTS = [
    "kano",
    " ",
    "\n",
    "\n\n",
    "  \n",
    "\\\n",
    "\t",
    *'*_`[]()<>|#&\\-"',
    "](a)",
    "<b>",
    "</b>",
    "<br>",
    "<p>",
    "<g1>",
    "[X1X]",
    "> ",
    "- ",
    "\n|-|\n",
    "<!--",
    "<code>",
    "<a title=kano>",
]


@pytest.mark.parametrize("name", ["a.html", "a.md", "a.txt"])
@given(st.lists(st.sampled_from(FRAGMENTS), max_size=14).map("".join))
def test_any_text_comes_back_and_keeps_its_words(name, text):
    assert translated(name, text.encode()).decode() == text
    changed = translated(name, text.encode(), with_dogs).decode()
    assert changed.count("kano") + changed.count("dog") == text.count("kano")
