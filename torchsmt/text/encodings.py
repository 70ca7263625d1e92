"""How bytes become text: byte-order marks, stated code pages, and UTF-16 without a mark."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress

from torchsmt.errors import InputError

_START = 1 << 16  # bytes of a file in which it may state its code page
_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_STATED_ENCODINGS = (  # in an XML declaration, the header of a PO file, and an HTML page
    re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)"""),
    re.compile(rb'(?s)(?=#|\s*msgid ).*?[\r\n]"Content-Type: *text/plain; *charset=([\w.-]+)'),
    re.compile(rb"""(?is)\s*<[!h].{0,2000}?<meta\s[^<>]{0,200}?charset\s*=\s*["']?([\w.-]+)"""),
)
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x1a\ue000-\uf8ff\ufffd]")


class BadTextError(Exception):
    """Raised where the line number is not known."""


def _detect(start: bytes, declared: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared is None and (stated := _stated_code_page(start)):
        return stated
    if declared is None and len(start) >= 4:  # in UTF-16, spaces and line ends have a NUL half
        even = start[::2].count(0)
        odd = start[1::2].count(0)
        if abs(even - odd) > max(len(start) // 32, 1):
            return "utf-16-be" if even > odd else "utf-16-le"
    return declared or "utf-8"


def _stated_code_page(start: bytes) -> str | None:
    for pattern in _STATED_ENCODINGS:
        if stated := pattern.match(start, 0, _START):
            with suppress(LookupError):
                name = codecs.lookup(stated[1].decode()).name
                # A tool that saves a file again may leave "UTF-16" standing.
                if name.startswith("utf"):
                    return None
                is_page = pattern is _STATED_ENCODINGS[-1]  # which browsers read so
                return "cp1252" if is_page and name in ("iso8859-1", "ascii") else name
    return None


def is_binary(start: bytes) -> bool:
    """Whether these bytes are far from text, both in a code page and in UTF-16 or UTF-32."""
    encodings = "latin-1", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"
    texts = (start.decode(encoding, "replace") for encoding in encodings)
    return all(len(_NOT_TEXT.findall(text)) > max(len(text) // 50, 1) for text in texts)


def _is_utf8(chunk: bytes) -> bool:
    """Text in a code page is practically never valid UTF-8 once it leaves ASCII."""
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(chunk).isascii()
    except UnicodeDecodeError:
        return False


def decode(chunks: Iterator[bytes], declared: str | None, strict: bool) -> Iterator[str]:
    chunk = next(chunks, b"")
    while 0 < len(chunk) < 4 and b"\n" not in chunk and (more := next(chunks, b"")):
        chunk += more
    encoding = _detect(chunk, declared)
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Examples: cp1252, shift_jis.") from None
    errors = "strict" if strict else "surrogatepass"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    undecided = not codecs.lookup(encoding).name.startswith("utf")
    while True:
        if undecided and not chunk.isascii():
            undecided = False
            if _is_utf8(chunk):  # one --encoding serves all files of a command, and some are UTF-8
                encoding = "utf-8"
                decoder = codecs.getincrementaldecoder("utf-8")(errors)
        try:
            yield decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            yield error.object[: error.start].decode(encoding, "replace")
            raise BadTextError(
                f"byte 0x{error.object[error.start]:02x} is not valid {encoding}. "
                "Name the file's code page with --encoding, for example --encoding cp1252."
            ) from None
        except UnicodeError as error:
            raise BadTextError(f"{error}. Name another --encoding.") from None
        if not chunk:
            return
        chunk = next(chunks, b"")
