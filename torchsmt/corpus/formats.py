"""Tells the format of a file with both sides, and hands the file to that format's reader."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import islice

from torchsmt.corpus.delimited import text_table
from torchsmt.corpus.direction import check_direction
from torchsmt.corpus.opus import open_opus
from torchsmt.corpus.pairs import PairFile, Reading
from torchsmt.corpus.po import open_po
from torchsmt.corpus.segments import can_reread
from torchsmt.corpus.tables import open_table
from torchsmt.corpus.tmx import open_tmx
from torchsmt.corpus.xliff import open_xliff
from torchsmt.corpus.xlsx import worksheet_table
from torchsmt.text.reading import (
    WORKBOOK_PART,
    HeldFile,
    PathLike,
    ZipMember,
    format_error,
    has_suffix,
    is_zip,
    read_bytes,
    read_lines,
    zip_members,
)

_TELLING_LINES = 200  # at the start of a file

_XML_START = re.compile(r"<(?:\?xml|!DOCTYPE (?:tmx|xliff))")
_XML_ROOT = re.compile(r"(?s)(?:\s+|<\?.*?\?>|<!--.*?-->|<![^>]*>|\]>)*+<(?:[\w.-]+:)?([\w.-]+)")
_PO_START = re.compile(r'(?:\s+|#.*)*+msg(?:id|ctxt) +"')
_XML_FORMATS = {  # by the root element
    "html": "an HTML page",
    "martif": "a TBX term base",
    "tbx": "a TBX term base",
    "ts": "a Qt Linguist file (TS)",
    "resources": "a file of Android strings",
    "workbook": "an XML spreadsheet of Excel 2003",
}
_TEXT_FORMATS = {  # by how the text starts
    r'(?:\[\s*)?\{\s*"[^"\n]*"\s*:|(?:\[\s*){1,2}"[^\n]*"\s*[,\]]': "a JSON file",
    r"\{\\rtf": "an RTF document",
    r"(?i)<!DOCTYPE html|<html[\s>]": "an HTML page",
    r"\d+ *\n\d+:\d\d:\d\d,\d+ -->": "a file of subtitles (SRT)",
    r"WEBVTT\b": "a file of subtitles (WebVTT)",
}
_SUFFIX_FORMATS = {
    (".json", ".jsonl", ".ndjson"): "a JSON file",
    (".yaml", ".yml"): "a YAML file",
    (".properties",): "a file of Java properties",
    (".strings",): "a file of Apple strings",
}
_ADVICE = "Convert it to TSV, CSV, XLSX, TMX, XLIFF or PO."


def open_pairs(path: PathLike, reading: Reading) -> PairFile:
    """The pairs of a file in any format, in the direction that the user asks for."""
    if not can_reread(path):
        path = HeldFile(path, read_bytes(path))
    file = _open_file(path, reading)
    check_direction(file.path, file.languages, reading)
    return file


def _open_file(path: PathLike, reading: Reading) -> PairFile:
    if not is_zip(path):
        return _open_text_file(path, reading)
    members = zip_members(path)
    if ZipMember(path, WORKBOOK_PART) in members:
        return open_table(worksheet_table(path), reading)
    if len(members) == 1:
        return _open_file(members[0], reading)
    return open_opus(path, members, reading)


def _open_text_file(path: PathLike, reading: Reading) -> PairFile:
    lines = partial(read_lines, path, reading.encoding)
    unchecked_lines = partial(lines, strict=False)  # the XML readers repair what this lets through
    top_lines = list(islice(filter(str.strip, unchecked_lines()), _TELLING_LINES))
    start = "\n".join(top_lines).lstrip()
    root_tag = _XML_ROOT.match(start)
    root = root_tag[1].lower() if root_tag else ""
    if root == "xliff":
        return open_xliff(path, unchecked_lines, reading)
    if root == "tmx" or has_suffix(path, ".tmx"):
        return open_tmx(path, unchecked_lines, reading)
    if _XML_START.match(start):
        if not root:  # damaged, or behind a long comment: the XML parser can tell which
            reader = open_xliff if has_suffix(path, ".xlf", ".xliff") else open_tmx
            return reader(path, unchecked_lines, reading)
        kind = _XML_FORMATS.get(root, f"XML with the root <{root}>")
        raise format_error(path, kind, _ADVICE)
    if _PO_START.match(start) or has_suffix(path, ".po", ".pot"):
        return open_po(path, lines, reading)
    if kind := _foreign_format(path, top_lines):
        raise format_error(path, kind, _ADVICE)
    return open_table(text_table(path, lines, top_lines), reading)


def _foreign_format(path: PathLike, top_lines: Sequence[str]) -> str:
    """The name of a text format that we do not read, or nothing."""
    if not top_lines or "\t" in top_lines[0].strip() or " ||| " in top_lines[0]:
        return ""  # a table may have anything in its cells
    start = "\n".join(top_lines).lstrip()
    for pattern, kind in _TEXT_FORMATS.items():
        if re.match(pattern, start):
            return kind
    for suffixes, kind in _SUFFIX_FORMATS.items():
        if has_suffix(path, *suffixes):
            return kind
    return ""
