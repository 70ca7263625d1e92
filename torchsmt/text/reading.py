"""The one place where a user's bytes become lines."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence, Sized
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import PurePosixPath
from typing import Any

from torchsmt.errors import InputError
from torchsmt.text.encodings import BadTextError, decode, is_binary

PathLike = str | os.PathLike[str]

STDIN = "-"
MAX_TOKENS = 2000
MAX_LINE_CHARACTERS = 1 << 27  # bounds what a file without line feeds can make us hold
_CHUNK = 1 << 16
_COMPRESSION: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}

_ZIP_STARTS = b"PK\x03\x04", b"PK\x05\x06"
_NOT_DATA = re.compile(r"(?i)(?:^|/)(?:\.[^./]|__MACOSX/|Thumbs\.db$|desktop\.ini$)")
_PAPERWORK = re.compile(r"(?i)readme|licen[cs]e|copying|citation")
_LISTED_FILES = 6

WORKBOOK_PART = "xl/workbook.xml"  # the file by which a zip is known to be XLSX
_AS_TEXT = "Export its text to a plain file."
_AS_TABLE = "Save it as XLSX or CSV."
_UNPACK = "Unpack it first."
_AS_ARPA = "Give the ARPA file that it was built from."
_BINARY_FORMATS = {  # by how a file starts: what it is, and what to do
    rb"%PDF-\d\.\d *[\r\n%]": ("a PDF document", _AS_TEXT),
    rb"\xd0\xcf\x11\xe0": (
        "an old or password-protected Office file (XLS or DOC)",
        "Save it as XLSX, CSV or plain text, without a password.",
    ),
    rb"\xde\x12\x04\x95|\x95\x04\x12\xde": (
        "a compiled gettext catalogue (MO)",
        "Give its PO file, which msgunfmt can make.",
    ),
    rb"SQLite format 3\0": ("an SQLite database", "Export it as TMX or CSV."),
    rb"(?s)\0\x01\0\0Standard (?:Jet|ACE)": ("an Access database", "Export it as CSV."),
    rb"PAR1\x15": ("a Parquet table", "Export it as CSV."),
    rb"ARROW1\0\0": ("an Arrow table", "Export it as CSV."),
    rb"\x80[\x02-\x05][\x95\]}(c]": ("a Python pickle", _AS_TEXT),
    rb"7z\xbc\xaf\x27\x1c": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a\x07": ("a RAR archive", _UNPACK),
    rb"(?s).{257}ustar(?:\0|  \0)": ("a tar archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard file", _UNPACK),
    rb"\x04\x22\x4d\x18": ("an LZ4 file", _UNPACK),
    rb"\x89PNG\r\n": ("a PNG image", _AS_TEXT),
    rb"\xff\xd8\xff[\xdb\xe0-\xef]": ("a JPEG image", _AS_TEXT),
    rb"mmap lm http://kheafield\.com/code": ("a binary KenLM model", _AS_ARPA),
    rb"SRILM_BINARY_NGRAM_\d+\n": ("a binary SRILM model", _AS_ARPA),
    rb"Q?blmtI?(?: \d+)+ *\n": ("a binary IRSTLM model", _AS_ARPA),
}
_ZIPPED_FORMATS = {  # by a file in the zip
    "word/document.xml": (
        "a Word document (DOCX)",
        f"{_AS_TEXT} Or translate it with torchsmt document.",
    ),
    "ppt/presentation.xml": ("a PowerPoint presentation (PPTX)", _AS_TEXT),
    "xl/workbook.bin": ("a binary Excel workbook (XLSB)", _AS_TABLE),
    "Index/Document.iwa": ("a Numbers or Pages document", "Export it as XLSX or plain text."),
    "META-INF/container.xml": ("an e-book (EPUB)", _AS_TEXT),
    "content.xml": ("an OpenDocument file (ODS or ODT)", "Save it as XLSX, CSV or plain text."),
}


@dataclass(frozen=True)
class ZipMember:
    """A file in a zip archive. It can stand wherever this module takes a path."""

    archive: PathLike
    name: str

    def __fspath__(self) -> str:
        return os.fspath(self.archive)


@dataclass(frozen=True)
class HeldFile:
    """What came through a pipe, kept so that it can be read again. It stands for a path too."""

    path: PathLike
    content: bytes = field(repr=False)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def display_name(path: PathLike) -> str:
    if isinstance(path, ZipMember):
        return f"{path.name} in {display_name(path.archive)}"
    if isinstance(path, HeldFile):
        return display_name(path.path)
    return "standard input" if path == STDIN else os.fspath(path)


def plain_name(path: PathLike) -> str:
    """The file's name in lower case, without folders or the suffix of a compressed file."""
    name = path.name if isinstance(path, ZipMember) else os.fspath(path)
    return re.sub(r"\.(gz|bz2|xz)$", "", os.path.basename(name).lower())


def has_suffix(path: PathLike, *suffixes: str) -> bool:
    """In any case, and before that of a compressed file."""
    return plain_name(path).endswith(suffixes)


def format_error(path: PathLike, kind: str, advice: str) -> InputError:
    return InputError(f"{display_name(path)} is {kind}, which torchsmt does not read. {advice}")


def line_error(path: PathLike, number: int, cause: str) -> InputError:
    return InputError(f"{display_name(path)}, line {number}: {cause}")


def normalize(line: str) -> str:
    """Composed accents and no byte-order marks, which joined files carry in their middle."""
    return line if line.isascii() else unicodedata.normalize("NFC", line.replace("\ufeff", ""))


def read_lines(path: PathLike, encoding: str | None = None, strict: bool = True) -> Iterator[str]:
    """The normalised lines of a file, or of standard input for "-", each as soon as it arrives.

    Only a line feed ends a line, unless the file has none, in which case a carriage return does.
    Compression and byte-order marks are detected; a mark, or valid UTF-8, overrides `encoding`.
    A zip gives the lines of its one file. Unless `strict`, NUL and surrogates are let through.
    """
    checked = _checked if strict else normalize
    start = b""
    pending: list[str] = []
    held = 0
    number = 0
    try:
        chunks = _text_chunks(path)
        start = next(chunks, b"")
        for text in decode(chain([start], chunks), encoding, strict):
            *ended, rest = text.split("\n")
            if ended:
                ended[0] = "".join([*pending, ended[0]])
                pending = []
                held = 0
            pending.append(rest)
            held += len(rest)
            for line in ended:
                yield checked(line.rstrip("\r"))
                number += 1
            if held > MAX_LINE_CHARACTERS:
                raise BadTextError(f"no line feed in {MAX_LINE_CHARACTERS:,} characters.")
        last = "".join(pending).removesuffix("\x1a")  # DOS ends files with Ctrl-Z
        if last.strip("\ufeff"):
            last = last.removesuffix("\r")
            for line in last.split("\r") if number == 0 else [last]:
                yield checked(line)
                number += 1
    except BadTextError as error:
        if is_binary(start):
            raise format_error(path, "a binary file of an unknown format", _AS_TEXT) from None
        number += "".join(pending).count("\r") if number == 0 else 0
        raise line_error(path, number + 1, str(error)) from None


def first_bytes(path: PathLike, count: int) -> bytes:
    """The start of a file's content, after any compression is undone."""
    start = b""
    with _naming_damage(path), closing(_read_chunks(path)) as chunks:
        while len(start) < count and (chunk := next(chunks, b"")):
            start += chunk
    return start[:count]


def read_bytes(path: PathLike, most: int | None = None) -> bytes:
    """All of a file's content, after any compression is undone. It may have `most` bytes."""
    with _naming_damage(path), closing(_read_chunks(path)) as chunks:
        return b"".join(_within(chunks, most, path))


def read_text(path: PathLike, encoding: str | None, most: int) -> str:
    """A file of up to `most` bytes, decoded as by `read_lines`, but with nothing normalised."""
    with _naming_damage(path):
        content = b"".join(_within(_text_chunks(path), most, path))
    parts = []
    try:
        for part in decode(iter([content]), encoding, strict=True):
            before, nul, _ = part.partition("\0")
            parts.append(before)
            _checked(nul)
    except BadTextError as error:
        if is_binary(content[:_CHUNK]):
            raise format_error(path, "a binary file of an unknown format", _AS_TEXT) from None
        raise line_error(path, "".join(parts).count("\n") + 1, str(error)) from None
    return "".join(parts)


def _within(chunks: Iterator[bytes], most: int | None, path: PathLike) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        if most is not None and size > most:
            cause = f"is larger than the limit of {most >> 20} MB"
            raise InputError(f"{display_name(path)} {cause}. Split the file.")
        yield chunk


def is_zip(path: PathLike) -> bool:
    return first_bytes(path, 4) in _ZIP_STARTS


def zip_members(path: PathLike) -> list[ZipMember]:
    """The files of a zip, less hidden ones and those like README. A document that is stored as a
    zip is refused by name, unless it is a workbook."""
    with _naming_damage(path), _opened(path) as stream, _opened_zip(path, stream) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    for part, (kind, advice) in _ZIPPED_FORMATS.items():
        if part in names:
            raise format_error(path, kind, advice)
    if isinstance(path, ZipMember) and WORKBOOK_PART not in names:
        raise format_error(path, "a zip inside a zip", _UNPACK)
    visible = [name for name in names if not _NOT_DATA.search(name)]
    data = [name for name in visible if not _PAPERWORK.fullmatch(PurePosixPath(name).stem)]
    if not visible:
        raise InputError(f"{display_name(path)} is an empty zip.")
    return [ZipMember(path, name) for name in data or visible]


def list_members(members: Sequence[ZipMember]) -> str:
    """For a message: "2 files (a.de, a.en)"."""
    names = [member.name for member in members[:_LISTED_FILES]]
    if len(members) > _LISTED_FILES:
        names.append("...")
    return f"{len(members):,} files ({', '.join(names)})"


def require_same_length(first: tuple[str, Sized], *others: tuple[str, Sized]) -> None:
    """Check that named collections of lines match line for line."""
    for name, lines in others:
        if len(lines) != len(first[1]):
            raise InputError(
                f"{first[0]} has {len(first[1]):,} lines but {name} has {len(lines):,}. "
                "They must match line for line."
            )


def _checked(line: str) -> str:
    if "\0" in line:
        raise BadTextError("a NUL byte. If the file is UTF-16 text, give --encoding utf-16-le.")
    return normalize(line)


@contextmanager
def _naming_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BadTextError as error:
        raise line_error(path, 1, str(error)) from None


def _text_chunks(path: PathLike) -> Iterator[bytes]:
    """The content of a file, or of the one file in a zip. A binary format is refused by name."""
    with closing(_read_chunks(path)) as chunks:
        start = next(chunks, b"")
        for signature, (kind, advice) in _BINARY_FORMATS.items():
            if re.match(signature, start):
                raise format_error(path, kind, advice)
        if not start.startswith(_ZIP_STARTS):
            yield start
            yield from chunks
            return
        is_pipe = path == STDIN or not os.path.isfile(path)
        if is_pipe and not isinstance(path, HeldFile | ZipMember):  # a zip's index is at its end
            path = HeldFile(path, b"".join([start, *chunks]))
    yield from _text_chunks(_only_member(path))


def _only_member(path: PathLike) -> ZipMember:
    members = zip_members(path)
    name = display_name(path)
    if ZipMember(path, WORKBOOK_PART) in members:
        raise InputError(
            f"{name} is an Excel workbook (XLSX), but plain text is needed here. "
            "Only --corpus, --dev-corpus and --glossary take a workbook."
        )
    if len(members) > 1:
        raise InputError(
            f"{name} is a zip of {list_members(members)}, but one is needed here. "
            "Unpack it, or give a zip with both sides as --corpus."
        )
    return members[0]


def _read_chunks(path: PathLike) -> Generator[bytes, None, None]:
    with _opened(path) as stream:
        while chunk := stream.read1(_CHUNK):
            yield chunk


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    """A binary stream that undoes gzip, bzip2 and xz."""
    with ExitStack() as stack:
        try:
            stream = _raw_stream(path, stack)
            start = stream.peek(8)
            for magic, opener in _COMPRESSION.items():
                if start.startswith(magic):
                    stream = stack.enter_context(opener(stream))
            yield stream
        except (
            EOFError,
            zlib.error,
            lzma.LZMAError,
            gzip.BadGzipFile,
            zipfile.BadZipFile,
        ) as error:
            raise BadTextError(f"the compressed file is damaged or cut short ({error}).") from None
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Cannot read {display_name(path)}: {cause}.") from None


def _raw_stream(path: PathLike, stack: ExitStack) -> Any:
    """Opens the file, and leaves closing it to `stack`."""
    if isinstance(path, HeldFile):
        return io.BufferedReader(io.BytesIO(path.content))
    if isinstance(path, ZipMember):
        stream = stack.enter_context(_opened(path.archive))
        archive = stack.enter_context(_opened_zip(path.archive, stream))
        return stack.enter_context(_opened_member(path, archive))
    if path == STDIN:
        return _standard_input()
    return stack.enter_context(open(path, "rb"))


def _opened_zip(path: PathLike, stream: Any) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(stream)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError):
        cause = "it starts like a zip or an XLSX file, but its index cannot be read"
        raise InputError(f"{display_name(path)} is damaged or cut short: {cause}.") from None


def _opened_member(member: ZipMember, archive: zipfile.ZipFile) -> Any:
    try:
        return archive.open(member.name)
    except NotImplementedError as error:
        raise format_error(member, f"packed in an unusual way ({error})", _UNPACK) from None
    except RuntimeError:
        raise InputError(f"{display_name(member)} is protected by a password. {_UNPACK}") from None
    except (KeyError, ValueError, OverflowError) as error:
        raise zipfile.BadZipFile(error) from None


def _standard_input() -> io.BufferedReader:
    # A buffer of our own: a thread still blocked on sys.stdin's would abort Python at exit.
    return io.BufferedReader(io.FileIO(sys.stdin.fileno(), closefd=False))
