"""The first step on the way in: it takes out of a line all that is not to be translated.

    Ein <b>Hund</b> mit %s    becomes the text    Ein Hund mit ￼

with a pair of *marks* at the offsets 4 and 8, and one *protected span*, for which the one
character `HOLE` stands. Invisible characters go, and ligatures and entities become plain letters.
Every pattern is bounded or stops at its own first character, so the time is linear.
"""

import html
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache

import regex

from torchsmt.errors import InputError
from torchsmt.text.scripts import UNSPACED, is_unspaced
from torchsmt.text.settings import TextSettings

HOLE = "\ufffc"
BREAK = "\x1f"  # white space that was not typed: it parts the words on either side of a <br>


class Kind(Enum):
    PLACEHOLDER = auto()  # also code and addresses. Systems see one stand-in for them all
    QUANTITY = auto()  # numbers with their signs, which may get the target's decimal marks
    CODED = auto()  # digits that are no amount, such as a telephone number
    NUMBER = auto()  # a bare number. Rules may rewrite it, if its value stays
    PERCENT = auto()  # the sign beside a bare number


@dataclass(slots=True)
class Mark:
    """A tag, one end of a Markdown emphasis or link, or a typed \\n."""

    text: str
    offset: int = 0  # in the masked text
    partner: int | None = None  # the number of its other half
    ends_sentence: bool = False  # as <p> and </li> do


@dataclass(slots=True)
class Masked:
    text: str
    protected: list[tuple[Kind, str]] = field(default_factory=list)  # one for each `HOLE`
    marks: list[Mark] = field(default_factory=list)
    escapes: dict[str, str] = field(default_factory=dict)  # signs that were typed as entities


_SPACED_LETTER = rf"[[\p{{L}}\p{{M}}]--[{UNSPACED}]]"
_WORD = rf"[[\p{{L}}\p{{N}}\p{{M}}_]--[{UNSPACED}]]"
_TYPOGRAPHY = rf"""
    (?P<entity> &(?:\#\d{{1,7}}|\#[xX][0-9a-fA-F]{{1,6}}|[a-zA-Z][a-zA-Z0-9]{{1,30}}); )
  | (?P<invisible> [\u00ad\u061c\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069]
                 | (?<={_SPACED_LETTER})\u200b+(?={_SPACED_LETTER}) )
  | (?P<ligature> [\ufb00-\ufb06] )
  | (?P<hole> \ufffc )
"""
_ATTRIBUTES = r"""(?:\s+[\w:.@-]+(?:\s*=\s*(?:"[^"<]*"|'[^'<]*'|[^\s"'<>]+))?)*+\s*"""
_LINK_TARGET = r"""\]\([^\s()\[]*+(?:\([^\s()\[]*+\)[^\s()\[]*+)?(?:\s+"[^"\[]*")?\)"""
_IN_URL = rf'[[!-~{_WORD}]--["<>()\[\]`*]]'
_DIGITS = r"\d++(?:[.,]\d++){0,6}"
_GROUPED = r"\d{1,3}(?:[\ \u00a0\u202f\u2009]\d{3}(?!\d)){1,6}(?:[.,]\d++)?"
_AMOUNT = rf"(?:{_GROUPED}|{_DIGITS})"
_RANGE = rf"[-+−]?{_AMOUNT}(?:[–‒×]{_AMOUNT}){{0,3}}"
_SPACE = r"[\ \u00a0\u202f\u2009]"
_PROTECTED = rf"""
    (?P<code> <(?P<element>code|codeph|kbd|samp|tt|var|pre|script|style){_ATTRIBUTES}>
              [^<]*+ </(?P=element)>
            | (?<![{_WORD}`])(?P<ticks>`{{1,3}})[^`]++(?P=ticks)(?![{_WORD}`])
            | (?<!\w)__(?:init|main|name|[a-z]++(?=__(?:\(|\.\w)))__(?!\w) )
  | (?P<note> <su[bp]>[^<]{{0,8}}</su[bp]> | (?<=\S)\[\^?\d{{1,3}}\](?!\()             # footnotes
            | \{{\\[^{{}}]{{1,80}}\}} | \\[nrtN] )                                 # line breaks
  | (?P<tag> </?(?P<name>[a-zA-Z][\w:.-]{{0,40}}+|\d{{1,3}}(?=/?>)){_ATTRIBUTES}/?>
           | <!--(?:[^<-]|-(?!->))*+--> | <[?!][a-zA-Z][^<>]*+> )
  | (?P<link_start> !?\[(?=[^\[\]]*+{_LINK_TARGET}) )
  | (?P<link_end> {_LINK_TARGET} )
  | (?P<placeholder>
        %% | (?<![\d%]) %(?: [A-Za-z_]{{3,60}}%(?![A-Za-z(])                          # %name%
            | (?:\d{{1,2}}\$|\([\w.-]{{1,60}}\))?                                     # printf
              [-+\#0']?(?:\*|\d{{0,3}})(?:\.(?:\*|\d{{1,2}}))?
              (?:(?:ll?|hh?|[zL])?[diuoxXfeg]|[sFEGcrp@]) (?:(?<=\)\w)|(?![a-z]{{2}}))
            | [A-Za-z](?!\p{{L}}) | L?[1-9](?![\d.,]?\d) )                            # dates, Qt
      | \$\{{[^{{}}]{{1,200}}\}}
      | \{{\{{[^{{}}]{{1,200}}\}}\}} | \{{%[^{{}}]{{1,200}}%\}}                    # templates
      | [$%\#]?\{{[\w.\[\]$-]{{0,60}}(?:[!:,][^{{}}]{{0,40}})?\}}                  # {{0}}, ${{x}}
      | (?<!{_WORD})\$[A-Za-z_][A-Za-z0-9_]{{0,60}}+\$?                      # $HOME
      | \[X\d{{1,6}}X\]
      | (?<!\w)[A-Za-z]:\\(?:[\w.$-]*+\\){{0,40}}(?:[\w.$-]*[\w$])?                 # paths
      | (?<![{_WORD}.@+-]) (?: (?:[a-zA-Z][a-zA-Z+]{{1,15}}://|www\.)
                          (?:{_IN_URL}*+\({_IN_URL}*+\))* (?:{_IN_URL}*[{_WORD}/=])?
                        | [a-zA-Z0-9][a-zA-Z0-9._+-]{{0,63}}+@[a-zA-Z0-9-]{{1,63}}+
                          (?:\.[a-zA-Z0-9-]{{1,63}}+){{1,5}} )
    )
  | (?P<emphasis> \*{{1,3}} | (?<!\w)_{{1,3}}+(?!_) | (?<!_)_{{1,3}}+(?!\w) | ~~ )
  | (?<![{_WORD}.,/-]) (?:
      (?P<coded> (?:\+\d{{1,3}}|\(0?\d{{2,4}}\)|0\d{{2,4}})
                 (?:(?:{_SPACE}?\(\d{{1,4}}\){_SPACE}?|{_SPACE}|[/-])\d{{2,8}}){{2,6}}
               | [§№]{_SPACE}?{_RANGE}
               | \+\d{{1,3}}{_SPACE}\d{{6,12}}
               | (?:\p{{Lu}}\p{{Ll}}?\d{{0,2}}){{1,4}}(?<=\d)[+−] )
    | (?P<quantity> (?:[-+−]?\p{{Lu}}{{0,2}}\p{{Sc}}|[±≤≥≈]){_SPACE}?{_RANGE} | [~<>]{_RANGE}
                  | {_RANGE}{_SPACE}?(?:\p{{Sc}}(?!\d)|°(?:{_SPACE}?[CF])?|[℃℉])
                  | [-+−]?{_AMOUNT}(?:[–‒×]{_AMOUNT}){{1,3}} )
    | (?P<grouped> {_GROUPED} )
    ) (?!{_WORD})
"""
_KINDS = {
    "own": Kind.PLACEHOLDER,
    "code": Kind.PLACEHOLDER,
    "placeholder": Kind.PLACEHOLDER,
    "hole": Kind.PLACEHOLDER,
    "coded": Kind.CODED,
    "quantity": Kind.QUANTITY,
    "grouped": Kind.NUMBER,
}
_MAY_MATCH = re.compile(
    r"[\d<&%{$\\@*_`~\[\u00ad\u061c\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufb00-\ufb06\ufffc]"
    r"|://|www\."
)
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060]")
_JOINING_SIGNS = re.compile(r"[-:@./\\_=×]{1,3}")  # as in %d:%02d, which is one span
_FILE_ENDING = re.compile(r"\.[a-z]{2,4}\b")
_PERCENT_FIRST = "tr", "az", "eu"  # where %5 is five percent
BLOCK = re.compile(
    "p|div|li|[uod]l|d[dt]|h[1-6r]|t[dhr]|table|blockquote|title|option|section", re.IGNORECASE
)


def mask(line: str, settings: TextSettings, language: str = "") -> Masked:
    if not (settings.patterns or _MAY_MATCH.search(line)):
        return Masked(line)
    matches = list(_matches(line, settings))
    if language in _PERCENT_FIRST:
        matches = [match for match in matches if not re.fullmatch(r"%\d", match[0])]
    marks = _paired_marks(line, matches)
    masked = Masked("", marks=list(marks.values()))
    parts: list[str] = []
    length = 0
    done = 0
    for number, match in enumerate(matches):
        before = line[done : match.start()]
        done = match.end()
        if _continues_placeholder(matches, number, before, masked):
            masked.protected[-1] = Kind.PLACEHOLDER, masked.protected[-1][1] + before + match[0]
        elif mark := marks.get(number):
            mark.offset = length + len(before)
            parts.append(before + BREAK * _parts_words(mark, marks.get(number - 1), before))
            length += len(parts[-1])
        else:
            parts.append(before + _replacement(match, masked))
            length += len(parts[-1])
        if match.lastgroup == "placeholder" and (ending := _FILE_ENDING.match(line, done)):
            if all(ending.end() <= later.start() for later in matches[number + 1 : number + 2]):
                masked.protected[-1] = Kind.PLACEHOLDER, masked.protected[-1][1] + ending[0]
                done = ending.end()
    masked.text = "".join([*parts, line[done:]])
    return masked


def _continues_placeholder(
    matches: list[regex.Match[str]], number: int, text_between: str, masked: Masked
) -> bool:
    groups = [match.lastgroup for match in matches[max(number - 1, 0) : number + 1]]
    if groups != ["placeholder"] * 2 or not _JOINING_SIGNS.fullmatch(text_between):
        return False
    return len(masked.protected[-1][1]) < 200  # so that joining takes linear time


def check_patterns(settings: TextSettings) -> None:
    if settings.patterns:
        _users_pattern(settings.patterns)


@cache
def _pattern(protect: bool) -> regex.Pattern[str]:
    alternatives = f"{_PROTECTED} | {_TYPOGRAPHY}" if protect else _TYPOGRAPHY
    # Nothing starts at a space or inside a word, and saying so first saves trying each alternative.
    pattern = rf"(?![ ]|(?<=[a-z])[a-z]) (?: {alternatives} )"
    return regex.compile(pattern, regex.VERBOSE | regex.VERSION1)


@cache
def _users_pattern(patterns: str) -> regex.Pattern[str]:
    try:
        regex.compile(patterns)
        return regex.compile(f"(?P<own>{patterns})")
    except (regex.error, RecursionError) as error:
        raise InputError(f"text.patterns is not a regular expression: {error}.") from None


def _matches(line: str, settings: TextSettings) -> Iterator[regex.Match[str]]:
    """The user's spans, and ours in the stretches between those."""
    ours = _pattern(settings.protect)
    done = 0
    if settings.patterns:
        for match in _users_pattern(settings.patterns).finditer(line):
            if match[0].strip():
                yield from ours.finditer(line, done, match.start())
                yield match
                done = match.end()
    yield from ours.finditer(line, done)


def _replacement(match: regex.Match[str], masked: Masked) -> str:
    """What stands in the masked text for a match that is no mark."""
    typed = match[0]
    group = match.lastgroup or ""
    if group in _KINDS:
        masked.protected.append((_KINDS[group], typed))
        return HOLE
    if group == "invisible":
        return ""
    if group == "ligature":
        return unicodedata.normalize("NFKC", typed)
    if group != "entity":
        return typed
    character = html.unescape(typed)
    if character in ("&", '"', "'"):
        masked.escapes[character] = typed
    elif _INVISIBLE.fullmatch(character):
        return ""
    elif not character.isalpha():
        masked.protected.append((Kind.PLACEHOLDER, typed))
        return HOLE
    return character


def _parts_words(mark: Mark, previous: Mark | None, text_between: str) -> bool:
    """H<b>un</b>d is one word, but Hund<br>läuft and <b>Hund</b>/<i>Katze</i> are two."""
    is_near = len(text_between) <= 1 and not text_between.isalnum()
    follows_end_tag = previous is not None and is_near and previous.text.startswith("</")
    opens = not mark.text.startswith("</")
    return mark.partner is None or mark.ends_sentence or (follows_end_tag and opens)


def _paired_marks(line: str, matches: list[regex.Match[str]]) -> dict[int, Mark]:
    """The marks by the numbers of their matches. Pairs are well nested: a tag that would cross
    another has no partner, and a Markdown sign without a partner is just text."""
    partners: dict[int, int] = {}
    open_marks: list[tuple[str, int]] = []  # the name and the number, innermost last
    open_names: Counter[str] = Counter()
    for number, match in enumerate(matches):
        name, may_open, may_close = _role(line, match)
        if may_close and open_names[name]:
            open_name = ""
            while open_name != name:
                open_name, opener = open_marks.pop()
                open_names[open_name] -= 1
            partners[number] = opener
            partners[opener] = number
        elif may_open:
            open_marks.append((name, number))
            open_names[name] += 1
    numbers = [n for n, match in enumerate(matches) if n in partners or _is_always_a_mark(match)]
    match_to_mark = {number: place for place, number in enumerate(numbers)}
    marks = {}
    for number in numbers:
        match = matches[number]
        partner = match_to_mark[partners[number]] if number in partners else None
        is_block = match.lastgroup == "tag" and BLOCK.fullmatch(match["name"] or "") is not None
        marks[number] = Mark(match[0], partner=partner, ends_sentence=is_block)
    return marks


def _is_always_a_mark(match: regex.Match[str]) -> bool:
    is_space = match.lastgroup == "entity" and html.unescape(match[0]).isspace()
    return is_space or match.lastgroup in ("tag", "link_end", "note")


def _role(line: str, match: regex.Match[str]) -> tuple[str, bool, bool]:
    """The name under which a match pairs, and whether it may open and may close a pair."""
    typed = match[0]
    if match.lastgroup == "tag" and match["name"]:
        closes = typed.startswith("</")
        return match["name"].lower(), not closes and not typed.endswith("/>"), closes
    if match.lastgroup in ("link_start", "link_end"):
        return "[", match.lastgroup == "link_start", match.lastgroup == "link_end"
    if match.lastgroup != "emphasis":
        return "", False, False
    before = line[match.start() - 1] if match.start() else " "
    after = line[match.end() : match.end() + 1] or " "
    in_word = [len(typed) == 1 and c.isalnum() and not is_unspaced(c) for c in (before, after)]
    return typed, not (after.isspace() or in_word[0]), not (before.isspace() or in_word[1])
