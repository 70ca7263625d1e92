"""Markdown, with GitHub's tables. markdown-it finds the blocks, and their text is spliced in."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

from markdown_it import MarkdownIt
from markdown_it.common.utils import normalizeReference
from markdown_it.token import Token

from torchsmt.documents.contract import MAX_DEPTH, Parsed, Source
from torchsmt.documents.inline import Code, Inline, Role, Segment, paired
from torchsmt.documents.markup import add_html
from torchsmt.documents.splicing import Splicer
from torchsmt.errors import InputError

MAX_CELLS = 100_000

_FOOTNOTE = re.compile(r"^\[\^[^\s\[\]]+\]:[ \t]+")  # which the parser is shown as a list item
_TAG_NAME = re.compile(r"</?([\w-]*)")
_FRONT_MATTER = re.compile(r"(---|\+\+\+)[ \t]*")
_SPECIAL = re.compile(
    r"""(?P<word> \\[!-/:-@\[-`{-~]                                                 # an escape
                | (?P<ticks>`{1,9}+)(?:[^`]++|(?!(?P=ticks)(?!`))`++)*+(?P=ticks)
                | <[a-zA-Z][\w+.-]{1,31}[:@][^\s<>]*+>                              # an address
                | \$\$[^$]++\$\$ | \$[^\s$\d{][^$]{0,200}(?<!\s)\$                  # a formula
                | :[a-z_+-]{2,40}:(?!\w) | \[![A-Z]{2,20}\] )                       # GitHub's signs
      | (?P<ticks_alone> `++ )
      | (?P<kept> <(?P<element>[a-zA-Z]++)
                  (?:(?<=<code)|(?<=<kbd)|(?<=<samp)|(?<=<tt)|(?<=<var)
                     |(?=[^<>]*?(?:translate=["']?no|notranslate)))
                  [^<>]*+>(?s:.){0,999}?</(?P=element)> )
      | (?P<comment> <!--(?s:.){0,999}?--> )
      | (?P<tag> </?(?!br\b)[a-zA-Z][\w-]*+(?:\s[^<>]*+|/)?> )
      | (?P<point> \[\^[^\s\[\]]++\]:? | \{\#[\w-]++\} | ^\[[ xX]\](?=\ ) )
      | (?P<open> !?\[ )
      | (?P<close> \] (?: (?P<target>\(\s*+(?:<[^<>]*+>|(?:[^\s()]++|\([^\s()]*+\))*+)
                                       (?:\s++(?:"[^"]{0,999}+"|'[^']{0,999}+'|\([^()]*+\)))?
                                       \s*+\))
                        | \[(?P<label>[^\[\]]{0,999}+)\] )? )""",
    re.VERBOSE,
)
_BLOCK_START = re.compile(r"(?:[-+*]|\#{1,6})(?= |$)|[>=]|-+$|(?P<number>\d{1,9})(?=[.)](?: |$))")


def parse(source: Source) -> Parsed:
    splicer = Splicer(source.text())
    lines = [_FOOTNOTE.sub("- ", line) for line in _without_front_matter(splicer.lines)]
    if _most_cells(lines) > MAX_CELLS:
        raise InputError(f"{source.name} has over {MAX_CELLS:,} table cells. Split the file.")
    parser = MarkdownIt("commonmark", {"maxNesting": MAX_DEPTH + 2}).enable("table")
    found: dict[str, dict[str, object]] = {}
    tokens = parser.disable("inline").parse("\n".join(lines), found)
    references = found.get("references", {})

    done = 0
    for token, opener in zip(tokens, [None, *tokens], strict=False):
        if token.map and token.level > MAX_DEPTH:
            raise source.too_deep(token.map[0] + 1)
        if token.map and splicer.line_starts[token.map[1]] <= done:
            continue
        if token.type == "html_block":
            spans = list(_spans(token, False, splicer, done))
            is_whole = not token.level  # else its lines have the marks of a list or a quotation
            for start, end in [(spans[0][0], spans[-1][1])] if is_whole and spans else spans:
                if start >= done and (is_whole or _is_complete(splicer.text[start:end])):
                    done = add_html(splicer, start, end, source)
        elif opener and token.type == "inline" and token.content:
            is_cell = opener.tag in ("td", "th")
            spans = list(_spans(token, is_cell, splicer, done))
            if spans:
                segment = _segment(spans, splicer, references)
                done = spans[-1][1]
                write = partial(_written, segment, opener.tag)
                splicer.translate(spans[0][0], done, segment, write)
    return splicer.parsed()


def _most_cells(lines: list[str]) -> int:
    """A row that is too short is filled up to the widest before it."""
    cells = 0
    width = 0
    for line in lines:
        width = max(width, line.count("|")) if line.strip() else 0
        cells += width
    return cells


def _is_complete(line: str) -> bool:
    """Whether no tag seems to go on from another line, or into one."""
    return line.count("<") == line.count(">") and ("<" in line or '="' not in line)


def _without_front_matter(lines: list[str]) -> list[str]:
    """Its lines become empty."""
    fence = _FRONT_MATTER.fullmatch(lines[0]) if lines else None
    if fence and lines[1:] and lines[1].strip():
        for row, line in enumerate(lines[1:], 1):
            if line.rstrip() == fence[1]:
                return [""] * (row + 1) + lines[row + 1 :]
    return lines


def _spans(token: Token, is_cell: bool, splicer: Splicer, done: int) -> Iterator[tuple[int, int]]:
    """Where each line of a block's text is in the file, after the offset `done`."""
    assert token.map is not None
    content = token.content.replace("|", "\\|") if is_cell else token.content
    for row, line in enumerate(content.split("\n"), token.map[0]):
        line = line.strip()
        start, end = splicer.line_starts[row : row + 2]
        search = splicer.text.find if is_cell else splicer.text.rfind
        if line and (place := search(line, max(start, done), end)) >= 0:
            yield place, place + len(line)


def _segment(
    spans: list[tuple[int, int]], splicer: Splicer, references: Collection[str]
) -> Segment:
    """Between two lines stands a code with all that parts them, such as "\\n> "."""
    text = splicer.text
    lines = [text[start:end] for start, end in spans]
    gaps = [text[end:start] for (_, end), (start, _) in pairwise(spans)]
    breaks = []
    for row, gap in enumerate(gaps):
        if lines[row].endswith("\\") and not lines[row].endswith("\\\\"):
            lines[row] = lines[row][:-1]
            gap = f"\\{gap}"
        breaks.append(Code(Role.BREAK if gap.startswith(("  ", "\\")) else Role.WRAP, gap))

    waiting = iter(breaks)
    items: list[Inline] = []
    for item in _with_codes("\n".join(lines), references):
        first, *others = (item if isinstance(item, str) else item.content).split("\n")
        if isinstance(item, str):
            items.append(first)
            for line in others:
                items += next(waiting), line
        else:
            content = first + "".join(next(waiting).content + line for line in others)
            items.append(replace(item, content=content))
    keys = [_key(item.content) if isinstance(item, Code) else "" for item in items]
    return Segment(paired(items, keys), splicer.line_at(spans[0][0]))


def _with_codes(text: str, references: Collection[str]) -> list[Inline]:
    """Emphasis and entities stay in the text, where a model knows them."""
    items: list[Inline] = []
    brackets: list[tuple[int, int]] = []  # of those that are open: the item, and its offset
    done = 0
    for match in _SPECIAL.finditer(text):
        items.append(text[done : match.start()])
        done = match.end()
        if match["open"]:
            brackets.append((len(items), match.start()))
            items.append(match[0])
        elif match["ticks_alone"]:
            items.append(match[0])
        elif match["tag"]:
            items.append(_tag_code(match[0]))
        elif not match["close"]:
            items.append(
                Code(Role.WORD if match["word"] or match["kept"] else Role.POINT, match[0])
            )
        elif not brackets:
            items.append(match[0])
        else:
            opener, start = brackets.pop()
            own_label = text[start : min(match.start(), start + 999)].partition("[")[2]
            is_defined = normalizeReference(match["label"] or own_label) in references
            if match["target"] or (match["label"] and is_defined):
                items[opener] = Code(Role.OPEN, items[opener])
                items.append(Code(Role.CLOSE, match[0]))
            elif is_defined:  # its text names its target, so it must stay
                items[opener:] = [Code(Role.WORD, text[start:done])]
            else:
                items.append(match[0])
    return [*items, text[done:]]


def _tag_code(tag: str) -> Code:
    if tag.endswith("/>") or _key(tag) == "img":
        return Code(Role.WORD, tag)
    role = Role.CLOSE if tag.startswith("</") else Role.OPEN
    return Code(role, tag, is_script=_key(tag) in ("sub", "sup"))


def _key(markup: str) -> str:
    """What the two ends of a pair have in common: a tag's name, and nothing for a link."""
    tag = _TAG_NAME.match(markup)
    return tag[1].lower() if tag else ""


def _written(segment: Segment, tag: str) -> str:
    """No line is empty, and none starts as a new block would."""
    items = segment.written()
    last_filled = max(place for place, item in enumerate(items) if not _is_break(item))
    parts: list[str] = []
    opens_line = True
    for place, item in enumerate(items):
        if isinstance(item, str):
            text = re.sub(r"(?<!\\)\|", r"\\|", item) if tag in ("td", "th") else item
            parts.append(_as_text(text) if opens_line and tag == "p" else text)
            opens_line = False
        elif item.role not in (Role.WRAP, Role.STOP):
            parts.append(item.content)
            opens_line = False
        elif not opens_line and place < last_filled:
            parts.append(item.content)
            opens_line = True
    return "".join(parts)


def _is_break(item: Inline) -> bool:
    return isinstance(item, Code) and item.role in (Role.WRAP, Role.STOP)


def _as_text(line: str) -> str:
    start = _BLOCK_START.match(line)
    if not start:
        return line
    place = start.end() if start["number"] else 0
    return f"{line[:place]}\\{line[place:]}"
