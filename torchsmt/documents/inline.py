"""Text with the markup of any format inside it, as a line that a model can translate.

    ["Ein ", <bold>, "Hund", </bold>, " mit ", <picture>]    becomes    Ein <g1>Hund</g1> mit [X5X]

The model moves such tags with their words. Each number is a place in the list.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import groupby
from typing import Any

from torchsmt.text.scripts import is_unspaced


class Role(Enum):
    OPEN = auto()
    CLOSE = auto()
    WORD = auto()  # stands where a word would, as a variable or a picture does
    POINT = auto()  # takes no room, as a bookmark. Points keep their order
    WRAP = auto()  # a line break within a sentence
    STOP = auto()  # a line break or a tab that ends one
    BREAK = auto()  # either of those two, as the text around it suggests
    SCRIPT = auto()  # a short superscript or the like, whose content is its items
    LITERAL = auto()  # text that looks like one of our tags


@dataclass(frozen=True, eq=False)
class Code:
    """A piece of markup. An `OPEN` and its `CLOSE` must be well nested."""

    role: Role
    content: Any  # whatever its format needs to write it again
    spaces: tuple[str, str] = "", ""  # before and after a line break
    is_script: bool = False  # whether it opens a superscript or a subscript


Inline = str | Code

_BREAKS = Role.WRAP, Role.STOP, Role.BREAK
_TAG = re.compile(r"(</?g\d+>|<x\d+/>|<hr n\d+/>|\[X\d+X\])")
_SPACES = re.compile(r"[ \t\r\n\f]+")
_LONG_SPACE = re.compile(r"(\s+)")
_SENTENCE_END = re.compile(r"""[.!?:;…。！？：][\s"'”’»«)\]]{0,4}$""")
_LONGEST_SCRIPT = 8  # characters
_WRAPPED_WORDS = 5  # in a line, from which on it may have been wrapped


def with_line_breaks(text: str) -> Iterator[Inline]:
    """Plain text, with a code for each stretch of white space that holds a line break or a tab."""
    for is_break, parts in groupby(_LONG_SPACE.split(text), _is_break):
        joined = "".join(parts)
        if not is_break:
            yield joined
        else:
            yield Code(Role.BREAK if joined.count("\n") == 1 else Role.STOP, joined)


def _is_break(part: str) -> bool:
    return part.isspace() and not {*"\r\n\t"}.isdisjoint(part)


def paired(items: Sequence[Inline], keys: Sequence[object]) -> list[Inline]:
    """Make a `POINT` of each `OPEN` or `CLOSE` that has no partner with its key, or would cross."""
    is_paired = [False] * len(items)
    open_places: list[int] = []
    open_keys: dict[object, int] = {}
    for place, (item, key) in enumerate(zip(items, keys, strict=True)):
        if _has_role(item, Role.OPEN):
            open_places.append(place)
            open_keys[key] = open_keys.get(key, 0) + 1
        elif _has_role(item, Role.CLOSE) and open_keys.get(key):
            while True:
                opener = open_places.pop()
                open_keys[keys[opener]] -= 1
                if keys[opener] == key:
                    break
            is_paired[opener] = is_paired[place] = True
    return [
        replace(item, role=Role.POINT)
        if isinstance(item, Code) and item.role in (Role.OPEN, Role.CLOSE) and not has_partner
        else item
        for item, has_partner in zip(items, is_paired, strict=True)
    ]


class Segment:
    """What is translated at once. `line` is for messages."""

    def __init__(self, items: Sequence[Inline], line: int) -> None:
        self.line = line
        self.items = _with_breaks_decided(
            _with_literals(_merged(_points_after_words(_with_scripts(items))))
        )
        self.translation: Sequence[Inline] = self.items
        self._tags = dict(_tagged(self.items))
        self.text = "".join(_for_model(self.items, self._tags))

    @property
    def has_words(self) -> bool:
        return any(map(str.isalpha, text_in(self.items)))

    @property
    def is_changed(self) -> bool:
        return self.translation is not self.items

    def take(self, text: str) -> bool:
        """Take this as the translation, unless its tags are not those of `self.text`."""
        if text.split() == self.text.split():
            return True
        tag_to_code = {tag: code for code, tag in self._tags.items()}
        parts = _TAG.split(text)
        if sorted(parts[1::2]) != sorted(tag_to_code):
            return False
        items = [tag_to_code.get(part, part) for part in parts if part]
        if _outline(items, self._tags) != _outline(self.items, self._tags):
            return False
        if text_in(items).strip():  # else the words would be lost
            self.translation = _with_spaces_of(items, self.items)
        return True

    def stretches(self) -> list[str]:
        """The text between the codes."""
        return [" ".join(item.split()) for item in self.items if isinstance(item, str)]

    def take_stretches(self, texts: Iterator[str]) -> None:
        """The codes stay where they are."""
        self.translation = [
            _with_spaces_of([next(texts) or item], [item])[0] if isinstance(item, str) else item
            for item in self.items
        ]

    def written(self) -> list[Inline]:
        """The translation for a format to write. No two strings follow each other."""
        items: list[Inline] = []
        for item in self.translation:
            if isinstance(item, str):
                items.append(item)
            elif item.role is Role.LITERAL:
                items.append(item.content)
            elif item.role is Role.SCRIPT:
                items += item.content
            else:
                items += item.spaces[0], item, item.spaces[1]
        return _merged(items)

    def joined(self) -> str:
        """The translation, if every code's content is a string."""
        return "".join(item if isinstance(item, str) else item.content for item in self.written())


def text_in(items: Sequence[Inline]) -> str:
    return "".join(item for item in items if isinstance(item, str))


def _has_role(item: Inline | None, *roles: Role) -> bool:
    return isinstance(item, Code) and item.role in roles


def _merged(items: Sequence[Inline]) -> list[Inline]:
    merged: list[Inline] = []
    filled = [item for item in items if item]
    for is_text, group in groupby(filled, lambda item: isinstance(item, str)):
        alike = list(group)
        merged += [text_in(alike)] if is_text else alike
    return merged


def _with_scripts(items: Sequence[Inline]) -> list[Inline]:
    """A pair of tags does not part words, so the 3 of 10<sup>3</sup> would join the 10."""
    done: list[Inline] = []
    open_places = []
    for item in _merged(items):
        done.append(item)
        if _has_role(item, Role.OPEN):
            open_places.append(len(done) - 1)
        elif _has_role(item, Role.CLOSE):
            start = open_places.pop()
            if len(done) - start <= _LONGEST_SCRIPT and _is_script(done, start):
                inner = [part for each in done[start:] for part in _parts_of(each)]
                done[start:] = [Code(Role.SCRIPT, inner)]
    return done


def _is_script(items: Sequence[Inline], start: int) -> bool:
    """Whether the pair from `start` on says so, or is a number that is stuck to a word."""
    opener = items[start]
    before = items[start - 1] if start else ""
    text = text_in(items[start:])
    is_stuck = isinstance(before, str) and before[-1:].isalnum() and not is_unspaced(before[-1])
    is_marked = isinstance(opener, Code) and opener.is_script
    return len(text) <= _LONGEST_SCRIPT and (is_marked or (is_stuck and text.isdigit()))


def _parts_of(item: Inline) -> Sequence[Inline]:
    return item.content if isinstance(item, Code) and item.role is Role.SCRIPT else [item]


def _points_after_words(items: Sequence[Inline]) -> list[Inline]:
    """A point within a word would cut it in two."""
    moved: list[Inline] = []
    waiting: list[Inline] = []
    for item in _merged(items):
        last = moved[-1] if moved else None
        follows_letter = isinstance(last, str) and last[-1].isalpha() and not is_unspaced(last[-1])
        if _has_role(item, Role.POINT) and follows_letter:
            waiting.append(item)
            continue
        if waiting and isinstance(item, str):
            length = next((n for n, letter in enumerate(item) if not letter.isalpha()), len(item))
            moved += filter(None, [item[:length]])
            if not (item := item[length:]):
                continue
        moved += *waiting, item
        waiting = []
    return moved + waiting


def _with_literals(items: Sequence[Inline]) -> list[Inline]:
    split: list[Inline] = []
    for item in items:
        parts = _TAG.split(item) if isinstance(item, str) else [item]
        split += (Code(Role.LITERAL, p) if n % 2 else p for n, p in enumerate(parts) if p)
    return split


def _with_breaks_decided(items: Sequence[Inline]) -> list[Inline]:
    """Each line break takes the spaces around it, and becomes a `WRAP` or a `STOP`."""
    decided = list(items)
    breaks = [place for place, item in enumerate(items) if _has_role(item, *_BREAKS)]
    bounds = [-1, *breaks, len(items)]
    for previous, place, following in zip(bounds, breaks, bounds[2:], strict=False):
        code = items[place]
        assert isinstance(code, Code)
        role = code.role
        if role is Role.BREAK:
            lines = text_in(items[previous + 1 : place]), text_in(items[place + 1 : following])
            role = Role.WRAP if goes_on(*lines) else Role.STOP
        before = _take_spaces(decided, place - 1, from_end=True)
        decided[place] = Code(role, code.content, (before, _take_spaces(decided, place + 1, False)))
    return list(filter(None, decided))


def goes_on(line: str, following: str) -> bool:
    """Whether a sentence seems to run over the break between two lines."""
    line = line.strip()
    following = following.lstrip()
    if not line or not following[:1].isalnum() or _SENTENCE_END.search(line[-5:]):
        return False
    return following[0].islower() or line.endswith(",") or len(line.split()) >= _WRAPPED_WORDS


def _take_spaces(items: list[Inline], place: int, from_end: bool) -> str:
    """Strips one end of the text at this place, if there is text. Returns what it took."""
    text = items[place] if 0 <= place < len(items) else None
    if not isinstance(text, str):
        return ""
    items[place] = rest = text.rstrip() if from_end else text.lstrip()
    return text[len(rest) :] if from_end else text[: len(text) - len(rest)]


def _tagged(items: Sequence[Inline]) -> Iterator[tuple[Code, str]]:
    open_places = []
    for place, item in enumerate(items):
        if isinstance(item, str):
            continue
        if item.role is Role.OPEN:
            open_places.append(place)
            yield item, f"<g{place}>"
        elif item.role is Role.CLOSE:
            yield item, f"</g{open_places.pop()}>"
        elif item.role is Role.STOP:
            yield item, f"<hr n{place}/>"
        else:
            yield item, f"[X{place}X]" if item.role in (Role.WORD, Role.LITERAL) else f"<x{place}/>"


def _for_model(items: Sequence[Inline], tags: dict[Code, str]) -> Iterator[str]:
    for item in items:
        if isinstance(item, str):
            yield _SPACES.sub(" ", item)
        else:
            yield f" {tags[item]} " if item.role in _BREAKS else tags[item]


def _outline(items: Sequence[Inline], tags: dict[Code, str]) -> object:
    """What a translation may not change: how the pairs nest, and the order of the points."""
    open_tags = [""]
    parents = set()
    for item in items:
        if isinstance(item, Code) and item.role is Role.OPEN:
            parents.add((tags[item], open_tags[-1]))
            open_tags.append(tags[item])
        elif isinstance(item, Code) and item.role is Role.CLOSE:
            if open_tags.pop() != tags[item].replace("/", ""):
                return None
    return parents, [item for item in items if _has_role(item, Role.POINT)]


def _with_spaces_of(items: Sequence[Inline], source: Sequence[Inline]) -> list[Inline]:
    """With the white space that the source has at its ends, and none beside a line break."""
    spaced = list(items)
    for place, item in enumerate(items):
        if _has_role(item, *_BREAKS):
            _take_spaces(spaced, place - 1, from_end=True)
            _take_spaces(spaced, place + 1, from_end=False)
    _take_spaces(spaced, 0, from_end=False)
    _take_spaces(spaced, len(spaced) - 1, from_end=True)
    ends = list(source)
    before = _take_spaces(ends, 0, from_end=False)
    return _merged([before, *spaced, _take_spaces(ends, len(ends) - 1, from_end=True)])
