"""Lays out a hypothesis: the source words under their arcs, the links, and the target words over
theirs. Lengths are CSS pixels."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.report.structures import Structure

WORD_SIZE = 14
CAPTION_SIZE = 10
_LINE = 12
_WORD_HEIGHT = 28
_PADDING = 7
_SPACE = 5
_MARGIN = 4
_LEVEL, _LINKS = 11, 54  # the heights of one level of arcs, and of the band between the sides
_LONGEST = 32  # characters of a word; the rest shows under the pointer
_NARROW, _BROAD = set("fijlrtI!.,:;'|()[]- "), set("mwMW@%&#+=<>^~")


@dataclass(frozen=True)
class Box:
    left: int
    top: int
    width: int
    height: int
    lines: list[tuple[int, str, bool]]  # the baseline, the text, and whether it is the word
    tip: str
    folded: bool  # into a node of a graph

    @property
    def middle(self) -> int:
        return self.left + self.width // 2


@dataclass(frozen=True)
class Group:
    """What one rule reads, writes and links."""

    boxes: list[Box]
    links: list[str]  # as SVG paths


@dataclass(frozen=True)
class Arc:
    path: str
    tip: str  # the path of its arrowhead
    shared: bool


@dataclass(frozen=True)
class Drawing:
    width: int
    height: int
    groups: list[Group]
    arcs: list[Arc]
    right_to_left: bool  # the source, where a reader starts


def draw(hypothesis: Hypothesis, source: Structure, target: Structure) -> Drawing:
    sides = _Side(hypothesis.source_tokens, source, True), _Side(hypothesis.tokens, target, False)
    width = max(side.width for side in sides) + 2 * _MARGIN
    upper = sides[0].boxes(top := _MARGIN + sides[0].arcs_height, width)
    lower = sides[1].boxes(bottom := top + sides[0].height + _LINKS, width)

    def link(first: int, second: int) -> str:
        x = upper[first].middle
        to = lower[second].middle
        y = bottom - _LINKS // 2
        return f"M{x} {bottom - _LINKS}C{x} {y} {to} {y} {to} {bottom}"

    groups = [
        Group(
            [upper[word] for word in step.source] + [lower[word] for word in step.target],
            [link(*pair) for pair in hypothesis.links if pair[0] in step.source],
        )
        for step in hypothesis.derivation
    ]
    height = bottom + sides[1].height + sides[1].arcs_height + _MARGIN
    arcs = [*sides[0].arcs(upper), *sides[1].arcs(lower)]
    return Drawing(width, height, groups, arcs, sides[0].right_to_left)


def is_right_to_left(words: Sequence[str]) -> bool:
    kinds = Counter(unicodedata.bidirectional(letter) for word in words for letter in word)
    return kinds["R"] + kinds["AL"] > kinds["L"]


class _Side:
    def __init__(self, words: Sequence[str], structure: Structure, above: bool) -> None:
        self.words = words
        self.structure = structure
        self.above = above
        self.right_to_left = is_right_to_left(words)
        self.texts = [
            list(map(_shortened, (word, *structure.captions.get(place, ()))))
            for place, word in enumerate(words)
        ]
        self.widths = [
            2 * _PADDING
            + max(_width(word, WORD_SIZE), *(_width(c, CAPTION_SIZE) for c in captions), 6)
            for word, *captions in self.texts
        ]
        self.width = sum(self.widths) + _SPACE * len(words)
        self.height = _WORD_HEIGHT + _LINE * (max(map(len, self.texts), default=1) - 1)
        pairs = [(head, word, False) for word, head in structure.heads.items()]
        self.levels = _levels(pairs + [(*pair, True) for pair in structure.shared.items()])
        self.arcs_height = _LEVEL * (max(self.levels.values()) + 1) if self.levels else 0

    def boxes(self, top: int, room: int) -> list[Box]:
        """Spread over `room`, so that links stay steep. The word is nearest to the links."""
        space = _SPACE + (room - 2 * _MARGIN - self.width) / max(len(self.words), 1)
        boxes = []
        x = _MARGIN + space / 2
        structure = self.structure
        for place, (width, (word, *captions)) in enumerate(
            zip(self.widths, self.texts, strict=True)
        ):
            lines = [(top + (self.height - 7 if self.above else 21), word, True)]
            for number, caption in enumerate(captions):
                up = self.height - 22 - _LINE * number
                down = 34 + _LINE * number
                lines.append((top + (up if self.above else down), caption, False))
            left = round(room - x - width if self.right_to_left else x)
            tip = f"{self.words[place]}\n{structure.details.get(place, '')}".strip()
            folded = bool(structure.captions) and not captions
            boxes.append(Box(left, top, width, self.height, lines, tip, folded))
            x += width + space
        return boxes

    def arcs(self, boxes: Sequence[Box]) -> Iterator[Arc]:
        away = -1 if self.above else 1
        for (head, word, shared), level in self.levels.items():
            y = boxes[word].top + (0 if self.above else self.height)
            step = 1 if boxes[word].middle > boxes[head].middle else -1
            start = boxes[head].middle + 5 * step
            end = boxes[word].middle - 6 * step * shared
            peak = y + away * (_LEVEL * level + 4)
            bend = min(8, abs(end - start) // 2)
            rise = f"M{start} {y}V{peak - away * bend}Q{start} {peak} {start + step * bend} {peak}"
            fall = f"H{end - step * bend}Q{end} {peak} {end} {peak - away * bend}V{y}"
            yield Arc(rise + fall, f"M{end} {y}l3 {6 * away}h-6z", shared)


def _levels(arcs: Sequence[tuple[int, int, bool]]) -> Mapping[tuple[int, int, bool], int]:
    """Each arc runs above the shorter ones that it passes over."""
    levels = {}
    over_gap = Counter[int]()
    for arc in sorted(arcs, key=lambda arc: abs(arc[0] - arc[1])):
        gaps = range(min(arc[:2]), max(arc[:2]))
        levels[arc] = 1 + max((over_gap[gap] for gap in gaps), default=0)
        for gap in gaps:
            over_gap[gap] = levels[arc]
    return levels


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"


def _width(text: str, size: int) -> int:
    """A generous guess, since the reader's font is not known."""
    return round(size * sum(map(_ems, text)))


def _ems(letter: str) -> float:
    if unicodedata.category(letter) in ("Mn", "Cf"):
        return 0.0
    if letter in _NARROW or letter in _BROAD:
        return 0.36 if letter in _NARROW else 0.9
    if unicodedata.east_asian_width(letter) in "WF" or "\u0b80" <= letter <= "\u0d7f":
        return 1.15  # East Asian scripts, emoji, and the scripts of southern India
    return 0.58 if letter.isascii() and not letter.isupper() else 0.75
