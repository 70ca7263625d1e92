import bz2
import gzip
import lzma
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsmt import InputError
from torchsmt.corpus.glossaries import read_glossary
from torchsmt.text import reading
from torchsmt.text.escapes import escape, unescape
from torchsmt.text.reading import read_lines

LINES = ["Größe zählt", "", "café à 5 €"]
TEXT = "".join(f"{line}\n" for line in LINES)
SAVINGS = {
    "plain": TEXT.encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be, unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no final newline": TEXT[:-1].encode(),
    "nfd": unicodedata.normalize("NFD", TEXT).encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "bzip2": bz2.compress(TEXT.encode()),
    "fast bzip2": bz2.compress(TEXT.encode(), 1),
    "xz": lzma.compress(TEXT.encode()),
}


@pytest.fixture
def read(tmp_path):
    def run(content, encoding=None):
        (tmp_path / "text").write_bytes(content)
        return list(read_lines(tmp_path / "text", encoding))

    return run


@pytest.mark.parametrize("chunk", [5, 1 << 16])
@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_reads_alike(read, saving, chunk, monkeypatch):
    monkeypatch.setattr(reading, "_CHUNK", chunk)
    assert read(SAVINGS[saving]) == LINES


@pytest.mark.parametrize("inner", "\u2028\u2029\x85\f\v\r\x1c")
def test_only_line_feeds_end_lines(read, inner):
    assert [line.split() for line in read(f"a{inner}b\nc{inner}d".encode())] == [
        ["a", "b"],
        ["c", "d"],
    ]


def test_a_code_page_needs_its_name(read):
    assert read(TEXT.encode("cp1252"), "cp1252") == LINES
    assert read(TEXT.encode(), "cp1252") == LINES
    with pytest.raises(InputError, match=r"text, line 3: byte 0xf6 .*--encoding"):
        read(b"one\ntwo\n" + TEXT.encode("cp1252"))
    with pytest.raises(InputError, match="Unknown encoding"):
        read(b"a\n", "klingon")


def test_damage_is_named(read, tmp_path):
    with pytest.raises(InputError, match="cut short"):
        read(gzip.compress(TEXT.encode())[:-6])
    with pytest.raises(InputError, match="line 2: a NUL"):
        read(b"the first line\nthen \0 this\n")
    with pytest.raises(InputError, match=r"Cannot read .*absent"):
        list(read_lines(tmp_path / "absent"))


@given(
    st.lists(st.sampled_from(["&", "amp;", "lt;", "#124;", "|", "<", "s>", "[", " ", "a"])).map(
        "".join
    )
)
def test_escapes_are_reversible(token):
    assert unescape(escape(token)) == token
    assert not set(escape(token)) & set("|<[ ")


def test_glossary_faults_name_their_line(tmp_path):
    path = tmp_path / "terms.tsv"
    path.write_text("a b\tc\n\nd e\n")
    with pytest.raises(InputError, match="line 3: expected a term, one tab"):
        read_glossary(path)
    path.write_text("a\tb\na\tc\n")
    with pytest.raises(InputError, match="line 2: 'a' is already"):
        read_glossary(path)
