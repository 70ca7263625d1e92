"""The one place where a user's bytes become lines."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Generator, Iterator, Sized
from contextlib import ExitStack, closing, suppress
from typing import Any

from torchsmt.errors import InputError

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
_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def display_name(path: PathLike) -> str:
    return "standard input" if path == STDIN else os.fspath(path)


def has_suffix(path: PathLike, *suffixes: str) -> bool:
    """In any case, and before that of a compressed file."""
    return re.sub(r"\.(gz|bz2|xz)$", "", os.fspath(path).lower()).endswith(suffixes)


def line_error(path: PathLike, number: int, cause: str) -> InputError:
    return InputError(f"{display_name(path)}, line {number}: {cause}")


def normalize(line: str) -> str:
    """Composed accents and no byte-order marks, which joined files carry in their middle."""
    return line if line.isascii() else unicodedata.normalize("NFC", line.replace("\ufeff", ""))


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """The normalised lines of a file, or of standard input for "-", each as soon as it arrives.

    Only a line feed ends a line, unless the file has none, in which case a carriage return does.
    Compression and byte-order marks are detected; a mark, or valid UTF-8, overrides `encoding`.
    """
    pending: list[str] = []
    held = 0
    number = 0
    try:
        for text in _decode(_read_chunks(path), encoding):
            *ended, rest = text.split("\n")
            if ended:
                ended[0] = "".join([*pending, ended[0]])
                pending = []
                held = 0
            pending.append(rest)
            held += len(rest)
            for line in ended:
                yield _checked(line.rstrip("\r"))
                number += 1
            if held > MAX_LINE_CHARACTERS:
                raise _BadTextError(f"no line feed in {MAX_LINE_CHARACTERS:,} characters.")
        last = "".join(pending).removesuffix("\x1a")  # DOS ends files with Ctrl-Z
        if last.strip("\ufeff"):
            last = last.removesuffix("\r")
            for line in last.split("\r") if number == 0 else [last]:
                yield _checked(line)
                number += 1
    except _BadTextError as error:
        number += "".join(pending).count("\r") if number == 0 else 0
        raise line_error(path, number + 1, str(error)) from None


def first_bytes(path: PathLike, count: int) -> bytes:
    """The start of a file's content, after any compression is undone."""
    start = b""
    try:
        with closing(_read_chunks(path)) as chunks:
            while len(start) < count and (chunk := next(chunks, b"")):
                start += chunk
    except _BadTextError as error:
        raise line_error(path, 1, str(error)) from None
    return start[:count]


def require_same_length(first: tuple[str, Sized], *others: tuple[str, Sized]) -> None:
    """Check that named collections of lines match line for line."""
    for name, lines in others:
        if len(lines) != len(first[1]):
            raise InputError(
                f"{first[0]} has {len(first[1]):,} lines but {name} has {len(lines):,}. "
                "They must match line for line."
            )


class _BadTextError(Exception):
    """Raised where the line number is not known."""


def _checked(line: str) -> str:
    if "\0" in line:
        raise _BadTextError("a NUL byte. If the file is UTF-16 text, give --encoding utf-16-le.")
    return normalize(line)


def _read_chunks(path: PathLike) -> Generator[bytes, None, None]:
    with ExitStack() as stack:
        try:
            stream: Any = (
                _standard_input() if path == STDIN else stack.enter_context(open(path, "rb"))
            )
            start = stream.peek(8)
            for magic, opener in _COMPRESSION.items():
                if start.startswith(magic):
                    stream = stack.enter_context(opener(stream))
            while chunk := stream.read1(_CHUNK):
                yield chunk
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise _BadTextError(f"the compressed file is damaged or cut short ({error}).") from None
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Cannot read {display_name(path)}: {cause}.") from None


def _standard_input() -> io.BufferedReader:
    # A buffer of our own: a thread still blocked on sys.stdin's would abort Python at exit.
    return io.BufferedReader(io.FileIO(sys.stdin.fileno(), closefd=False))


def _detect(start: bytes, declared: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared is None and (stated := _XML_ENCODING.match(start)):
        with suppress(LookupError):  # a tool that saves a file again may leave "UTF-16" standing
            if not (name := codecs.lookup(stated[1].decode()).name).startswith("utf"):
                return name
    if declared is None and len(start) >= 4:  # in UTF-16, spaces and line ends have a NUL half
        even = start[::2].count(0)
        odd = start[1::2].count(0)
        if abs(even - odd) > max(len(start) // 32, 1):
            return "utf-16-be" if even > odd else "utf-16-le"
    return declared or "utf-8"


def _is_utf8(chunk: bytes) -> bool:
    """Text in a code page is practically never valid UTF-8 once it leaves ASCII."""
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(chunk).isascii()
    except UnicodeDecodeError:
        return False


def _decode(chunks: Iterator[bytes], declared: str | None) -> Iterator[str]:
    chunk = next(chunks, b"")
    while 0 < len(chunk) < 4 and b"\n" not in chunk and (more := next(chunks, b"")):
        chunk += more
    encoding = _detect(chunk, declared)
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Examples: cp1252, shift_jis.") from None
    decoder = codecs.getincrementaldecoder(encoding)()
    undecided = not codecs.lookup(encoding).name.startswith("utf")
    while True:
        if undecided and not chunk.isascii():
            undecided = False
            if _is_utf8(chunk):  # one --encoding serves all files of a command, and some are UTF-8
                encoding = "utf-8"
                decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            yield decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            yield error.object[: error.start].decode(encoding, "replace")
            raise _BadTextError(
                f"byte 0x{error.object[error.start]:02x} is not valid {encoding}. "
                "Name the file's code page with --encoding, for example --encoding cp1252."
            ) from None
        except UnicodeError as error:
            raise _BadTextError(f"{error}. Name another --encoding.") from None
        if not chunk:
            return
        chunk = next(chunks, b"")
