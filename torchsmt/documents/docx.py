"""Word documents: the zip, and which of its parts hold text."""

import io
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from torchsmt.documents.contract import MAX_TEXT_BYTES, MEGABYTE, Parsed, Source
from torchsmt.documents.paragraphs import Paragraph
from torchsmt.documents.xml import Element, named_like, parse_xml, serialized
from torchsmt.errors import InputError
from torchsmt.text.reading import ZipMember, read_bytes

MAX_FILE_BYTES = 64 * MEGABYTE
MAX_UNPACKED_BYTES = 256 * MEGABYTE
MAX_XML_BYTES = 2 * MAX_TEXT_BYTES  # of the parts that hold text, together
MAX_MEMBERS = 10_000

_MAIN_PART = re.compile(r"word/document\d*\.xml")
_TEXT_PART = re.compile(r"word/(document|header|footer|footnotes|endnotes|comments)\d*\.xml")
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_DIRECTORY_ENTRY = b"PK\x01\x02"


def parse(source: Source) -> Parsed:
    content = read_bytes(source.path, MAX_FILE_BYTES)
    if content.startswith(_OLD_OFFICE):
        advice = "Save it as DOCX, without a password."
        raise InputError(f"{source.name} is an old or password-protected Word file. {advice}")
    if content.count(_DIRECTORY_ENTRY) > MAX_MEMBERS:
        raise InputError(f"{source.name} holds over {MAX_MEMBERS:,} files, which is the limit.")
    with _naming_damage(source):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [member for member in archive.infolist() if _TEXT_PART.fullmatch(member.filename)]
        _check_sizes(archive, members, source)
        parts = {member.filename: _read(archive, member) for member in members}
    source.require_few(sum(part.count(b"<") - part.count(b"</") for part in parts.values()), "tags")
    roots: dict[str, Element] = {}
    for name, part in parts.items():
        roots[name] = parse_xml(part, replace(source, path=ZipMember(source.path, name)))
    by_part = {
        name: [Paragraph(p, number) for number, p in enumerate(root.iter(named_like(root, "p")), 1)]
        for name, root in roots.items()
    }

    def write() -> bytes:
        changed = {}
        for name, paragraphs in by_part.items():
            if any(paragraph.segment.is_changed for paragraph in paragraphs):
                for paragraph in paragraphs:
                    paragraph.rewrite()
                changed[name] = serialized(roots[name])
        with _naming_damage(source):
            return _repacked(archive, changed)

    return Parsed([p.segment for paragraphs in by_part.values() for p in paragraphs], write)


def _check_sizes(archive: zipfile.ZipFile, texts: list[zipfile.ZipInfo], source: Source) -> None:
    """By the zip's own index. No member is read beyond the size that this states."""
    if not any(_MAIN_PART.fullmatch(member.filename) for member in texts):
        raise InputError(f"{source.name} is not a DOCX file: it has no word/document.xml.")
    limits = ("", archive.infolist(), MAX_UNPACKED_BYTES), (" of text", texts, MAX_XML_BYTES)
    for what, members, most in limits:
        if sum(member.file_size for member in members) > most:
            cause = f"unpacks to over {most // MEGABYTE} MB{what}, which is the limit"
            raise InputError(f"{source.name} {cause}. Split the file.")
    if {m.compress_type for m in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError(f"{source.name} is packed in a way that DOCX does not allow.")


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _repacked(archive: zipfile.ZipFile, changed: dict[str, bytes]) -> bytes:
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as packed:
        for member in archive.infolist():
            entry = zipfile.ZipInfo(member.filename, member.date_time)
            entry.compress_type = member.compress_type
            entry.external_attr = member.external_attr
            if member.filename in changed:
                packed.writestr(entry, changed[member.filename])
            else:
                with archive.open(member) as old, packed.open(entry, "w") as new:
                    shutil.copyfileobj(old, new)
    return output.getvalue()


@contextmanager
def _naming_damage(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ValueError,
        OverflowError,
    ) as error:
        raise InputError(f"{source.name} is not a DOCX file, or is damaged ({error}).") from None
