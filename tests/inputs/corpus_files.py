"""Writes small corpora in each format, and reads them back."""

import io
import zipfile
from xml.sax.saxutils import escape

import openpyxl

from torchsmt.corpus.parallel import Reading, open_parallel

PAIRS = [
    ("Der Zug fährt um acht.", "The train leaves at eight."),
    ("Ja, ich komme; warte kurz.", "Yes, I am coming; wait a moment."),
    ('Sie sagte "danke".', 'She said "thanks".'),
]


def save(path, content):
    """`content` is bytes, or lines."""
    if not isinstance(content, bytes):
        content = "".join(f"{line}\n" for line in content).encode()
    path.write_bytes(content)
    return path


def read_corpus(path, **said):
    """The pairs, and their languages."""
    parallel = open_parallel([path], Reading(**said))
    return list(zip(*parallel.texts, strict=True)), parallel.languages


def zipped(name_to_content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in name_to_content.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def workbook(**title_to_rows):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in title_to_rows.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def po(pairs, header=r"Language: en_GB\nX-Source-Language: de\n"):
    def quoted(text):
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

    lines = ['msgid ""', 'msgstr ""', f'"{header}"']
    for source, target in pairs:
        lines += ["", f"msgid {quoted(source)}", f"msgstr {quoted(target)}"]
    return lines


def xliff(pairs):
    unit = "<trans-unit><source>{}</source><target>{}</target></trans-unit>"
    return xliff_of(*(unit.format(escape(source), escape(target)) for source, target in pairs))


def xliff_of(*units):
    return [
        '<xliff version="1.2" xmlns="urn:oasis:names:tc:xliff:document:1.2">',
        '<file source-language="de-DE" target-language="en"><body>',
        *units,
        "</body></file></xliff>",
    ]
