"""HTML. It is not parsed into a tree, so that every tag stays as it was written."""

import html
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from torchsmt.documents.contract import MAX_DEPTH, Parsed, Source
from torchsmt.documents.inline import Code, Inline, Role, Segment, paired
from torchsmt.documents.splicing import Splicer
from torchsmt.text.languages import base_language

# As in a browser, whatever does not end runs to the end of the file. So matching takes linear time.
_TOKEN = re.compile(
    r"""<!--.*?(?:-->|\Z) | <!\[CDATA\[.*?(?:\]\]>|\Z) | <\?php.*?(?:\?>|\Z) | <[!?][^>]*+>?
      | <(?P<end>/?)(?P<name>[a-zA-Z][^\s/>]*+)
        (?P<attributes>(?:[^>=]++|=\s*+(?:"[^"]*+"?|'[^']*+'?)?)*+)>?""",
    re.VERBOSE | re.DOTALL,
)
_ATTRIBUTE = re.compile(r"""([^\s/=]++)(?:\s*+=\s*+("[^"]*+"|'[^']*+'|\S*+))?""")
_CHARSET = re.compile(
    r"""(<(?:meta|\?xml)\s[^<>]{0,200}?(?:charset|encoding)\s*=\s*["']?)[\w.:-]+""", re.IGNORECASE
)

_HUGE_NUMBER = re.compile(r"&#\d{99,}+;?")

_INLINE = {
    *[
        "a",
        "abbr",
        "b",
        "bdi",
        "bdo",
        "big",
        "cite",
        "data",
        "del",
        "dfn",
        "em",
        "font",
        "i",
        "ins",
        "mark",
        "nobr",
        "q",
        "rb",
        "ruby",
        "s",
        "small",
    ],
    *["span", "strike", "strong", "sub", "sup", "time", "u"],
}
_VOID = {
    *[
        "area",
        "base",
        "br",
        "col",
        "embed",
        "hr",
        "img",
        "input",
        "link",
        "meta",
        "param",
        "source",
        "track",
        "wbr",
    ]
}
_LIKE_WORDS = {*["code", "img", "input", "kbd", "math", "samp", "svg", "tt", "var"]}
_RAW = {"script", "style", "textarea", "xmp"}  # which hold no tags
_KEPT = {*_RAW, *_LIKE_WORDS, "pre", "rp", "rt"}  # with all that they hold
_ENDS_ITSELF = {  # so that it need not be closed
    *[
        "body",
        "caption",
        "colgroup",
        "dd",
        "dt",
        "head",
        "html",
        "li",
        "optgroup",
        "option",
        "p",
        "rb",
        "rp",
        "rt",
    ],
    *["tbody", "td", "tfoot", "th", "thead", "tr"],
}
_SIBLINGS = {"dd": {"dt"}, "dt": {"dd"}, "td": {"th", "tr"}, "th": {"td", "tr"}}  # that end it too
_TEXT_ATTRIBUTES = {"alt", "title", "placeholder", "aria-label"}
_TEXT_META = {"description", "og:title", "og:description", "twitter:title", "twitter:description"}


@dataclass
class _Piece:
    """Markup from `start` to `end`, with the attribute values in it that are translated."""

    start: int
    end: int
    name: str = ""
    role: Role | None = Role.POINT  # None parts two segments
    values: list[tuple[int, int, Segment]] = field(default_factory=list)


def parse(source: Source) -> Parsed:
    text = source.text()
    return parse_html(_CHARSET.sub(_in_utf8, text), source)


def _in_utf8(charset: re.Match[str]) -> str:
    return charset[0] if charset[0].lower().endswith("utf-8") else f"{charset[1]}utf-8"


def parse_html(text: str, source: Source) -> Parsed:
    splicer = Splicer(text)
    add_html(splicer, splicer.line_starts[0], len(text), source)
    return splicer.parsed()


def add_html(splicer: Splicer, start: int, end: int, source: Source) -> int:
    """Have this stretch of the text translated as HTML.

    Returns its end, or that of an element which starts in it and is not to be translated.
    """
    source.require_few(splicer.text.count("<", start, end), "tags")
    run: list[_Piece] = []
    pieces = list(_pieces(splicer, start, end, source))
    end = max(end, pieces[-1].end) if pieces else end
    for piece in [*pieces, _Piece(end, end, role=None)]:
        if piece.role is not None:
            run.append(piece)
            continue
        _add_run(splicer, start, piece.start, run)
        _add_values(splicer, piece)
        start = piece.end
        run = []
    return end


def _pieces(splicer: Splicer, start: int, end: int, source: Source) -> Iterator[_Piece]:
    open_names: list[str] = []
    while token := _TOKEN.search(splicer.text, start, end):
        name = (token["name"] or "").lower()
        piece = _Piece(token.start(), token.end(), name)
        while name in _ENDS_ITSELF and open_names and open_names[-1] in _INLINE:
            open_names.pop()  # a cell or a paragraph closes what was left open in it
        if token["end"]:
            piece.role = Role.CLOSE if name in _INLINE else None
            if name in open_names:
                del open_names[len(open_names) - 1 - open_names[::-1].index(name) :]
        elif name:
            is_empty = name in _VOID or token[0].endswith("/>")
            stays_open = _opened(piece, token, is_empty, splicer, source)
            if stays_open and name not in _ENDS_ITSELF:
                open_names.append(name)
            if len(open_names) > MAX_DEPTH:
                raise source.too_deep(splicer.line_at(piece.start))
        yield piece
        start = piece.end


def _opened(
    piece: _Piece, tag: re.Match[str], is_empty: bool, splicer: Splicer, source: Source
) -> bool:
    """Completes the piece of a start tag. Returns whether its element stays open."""
    name = piece.name
    found = _ATTRIBUTE.finditer(splicer.text, *tag.span("attributes"))
    attributes = {attribute[1].lower(): attribute for attribute in found if attribute[2]}
    values = {key: _unquoted(attribute[2]) for key, attribute in attributes.items()}
    is_refused = values.get("translate", "").lower() == "no"
    is_refused |= "notranslate" in values.get("class", "").split()
    if not is_refused:
        for key in _text_attributes(name, values):
            segment = Segment([_unescaped(values[key])], splicer.line_at(piece.start))
            piece.values.append((*attributes[key].span(2), segment))
    if name == "html":
        _change_language(attributes, values, splicer, source)

    is_kept = name in _KEPT or (is_refused and name != "html")
    if is_kept and not is_empty:
        piece.end = _end_of_element(name, splicer.text, piece.end, len(splicer.text))
    if name in _LIKE_WORDS or (is_kept and name in _INLINE):
        piece.role = Role.WORD
    elif name in _INLINE and not is_empty:
        piece.role = Role.OPEN
    elif name == "br":
        piece.role = Role.BREAK
    elif name not in (*_INLINE, "wbr", "rp", "rt"):
        piece.role = None
    return not (is_kept or is_empty)


def _unquoted(value: str) -> str:
    return value[1:].removesuffix(value[0]) if value[0] in "\"'" else value


def _unescaped(text: str) -> str:
    return html.unescape(_HUGE_NUMBER.sub("\ufffd", text))


def _text_attributes(name: str, values: dict[str, str]) -> list[str]:
    wanted = set(_TEXT_ATTRIBUTES)
    if name == "meta" and values.get("name", values.get("property", "")).lower() in _TEXT_META:
        wanted.add("content")
    if name == "input" and values.get("type", "").lower() in ("submit", "button", "reset"):
        wanted.add("value")
    return [key for key in values if key in wanted]


def _change_language(
    attributes: dict[str, re.Match[str]], values: dict[str, str], splicer: Splicer, source: Source
) -> None:
    """The page is no longer in the language that it names."""
    ours, target = source.languages
    source.check_languages(values.get("lang", ""), "")
    for key in {"lang", "xml:lang"} & values.keys():
        if ours and target and base_language(values[key]) == base_language(ours):
            splicer.replace(*attributes[key].span(2), lambda: f'"{html.escape(target)}"')


def _end_of_element(name: str, text: str, start: int, end: int) -> int:
    """Of one whose start tag ends at `start`. If it is not closed, its parent's end tag ends it."""
    if name in _RAW:
        closer = re.compile(rf"</{name}\b[^>]*+>?", re.IGNORECASE).search(text, start, end)
        return closer.end() if closer else end
    depths = Counter[str]()
    depth = 0  # of the blocks that must be closed
    while token := _TOKEN.search(text, start, end):
        inner = (token["name"] or "").lower()
        start = token.end()
        is_sibling = inner == name or inner in _SIBLINGS.get(name, ())
        if is_sibling and name in _ENDS_ITSELF and not (token["end"] or depth):
            return token.start()
        if token["end"] and not depths[inner]:
            return token.end() if inner == name else token.start()
        if inner in _RAW and not token["end"]:
            start = _end_of_element(inner, text, start, end)
        elif inner and inner not in _VOID and not token[0].endswith("/>"):
            change = -1 if token["end"] else 1
            depths[inner] += change
            depth += change * (inner not in _INLINE and inner not in _ENDS_ITSELF)
    return end


def _add_run(splicer: Splicer, start: int, end: int, pieces: list[_Piece]) -> None:
    """For the text and the inline markup between two blocks."""
    items: list[Inline] = []
    names: list[str] = []
    done = start
    for piece in pieces:
        assert piece.role is not None
        items += (
            _unescaped(splicer.text[done : piece.start]),
            Code(piece.role, piece, is_script=piece.name in ("sub", "sup")),
        )
        names += "", piece.name
        done = piece.end
    items.append(_unescaped(splicer.text[done:end]))
    if not pieces and not splicer.text[start:end].strip():
        return
    segment = Segment(paired(items, [*names, ""]), splicer.line_at(start))
    splicer.segments += [segment, *(value for piece in pieces for *_, value in piece.values)]
    splicer.replace(start, end, partial(_run_text, splicer.text, start, end, segment, pieces))


def _add_values(splicer: Splicer, piece: _Piece) -> None:
    for start, end, segment in piece.values:
        splicer.translate(start, end, segment, partial(_quoted, segment))


def _quoted(value: Segment) -> str:
    return '"' + html.escape(value.joined(), quote=False).replace('"', "&quot;") + '"'


def _run_text(text: str, start: int, end: int, segment: Segment, pieces: list[_Piece]) -> str:
    if not segment.is_changed:
        values = [value for piece in pieces for value in piece.values]
        return _as_written(text, _Piece(start, end, values=values))
    return "".join(
        html.escape(item, quote=False).replace("\u00a0", "&#160;")
        if isinstance(item, str)
        else _as_written(text, item.content)
        for item in segment.written()
    )


def _as_written(text: str, piece: _Piece) -> str:
    """But for its translated values."""
    parts: list[str] = []
    done = piece.start
    for start, end, value in sorted(piece.values, key=lambda value: value[0]):
        if value.is_changed:
            parts += text[done:start], _quoted(value)
            done = end
    return "".join([*parts, text[done : piece.end]])
