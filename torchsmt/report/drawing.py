"""Lays out a hypothesis for drawing. Lengths are CSS pixels.

From top to bottom come the source's dependency arcs, the source words, the word links, the target
words, and the target's arcs.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.report.structures import Structure

WORD_SIZE = 14
CAPTION_SIZE = 10
_CAPTION_HEIGHT = 12
_WORD_HEIGHT = 28
_PADDING = 7  # inside a box, on each side of its text
_SPACE = 5  # between boxes, at least
_MARGIN = 4
_LEVEL_HEIGHT = 11  # of one level of arcs
_LINKS_HEIGHT = 54  # of the band between the two sides
_LONGEST_TEXT = 32  # characters of a word; the rest shows under the pointer
_NARROW_LETTERS = set("fijlrtI!.,:;'|()[]- ")
_BROAD_LETTERS = set("mwMW@%&#+=<>^~")


class TextLine(NamedTuple):
    baseline: int
    text: str
    is_word: bool  # or else a caption


@dataclass(frozen=True)
class Box:
    """A word with its captions."""

    left: int
    top: int
    width: int
    height: int
    lines: list[TextLine]
    tip: str  # what shows under the pointer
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
    """A dependency, drawn from the head to the dependent."""

    path: str
    tip: str  # the path of its arrowhead
    shared: bool  # whether it leads to a subject that its predicate borrows


@dataclass(frozen=True)
class Drawing:
    width: int
    height: int
    groups: list[Group]
    arcs: list[Arc]
    right_to_left: bool  # the source, where a reader starts


class _Dependency(NamedTuple):
    head: int
    dependent: int
    shared: bool


def draw(hypothesis: Hypothesis, source: Structure, target: Structure) -> Drawing:
    """Return the layout of a hypothesis, with the structures of its two sides."""
    source_side = _Side(hypothesis.source_tokens, source, is_upper=True)
    target_side = _Side(hypothesis.tokens, target, is_upper=False)
    source_top = _MARGIN + source_side.arcs_height
    target_top = source_top + source_side.height + _LINKS_HEIGHT
    width = max(source_side.width, target_side.width) + 2 * _MARGIN
    height = target_top + target_side.height + target_side.arcs_height + _MARGIN
    source_boxes = source_side.boxes(source_top, width)
    target_boxes = target_side.boxes(target_top, width)

    groups = []
    for step in hypothesis.derivation:
        boxes = [source_boxes[word] for word in step.source]
        boxes += [target_boxes[word] for word in step.target]
        links = [
            _link_path(source_boxes[source_word], target_boxes[target_word])
            for source_word, target_word in hypothesis.links
            if source_word in step.source
        ]
        groups.append(Group(boxes, links))
    arcs = [*source_side.arcs(source_boxes), *target_side.arcs(target_boxes)]
    return Drawing(width, height, groups, arcs, source_side.right_to_left)


def _link_path(source: Box, target: Box) -> str:
    """Return the SVG curve from the bottom of a source box to the top of a target box."""
    top = target.top - _LINKS_HEIGHT
    halfway = target.top - _LINKS_HEIGHT // 2
    control_points = f"{source.middle} {halfway} {target.middle} {halfway}"
    return f"M{source.middle} {top}C{control_points} {target.middle} {target.top}"


def is_right_to_left(words: Sequence[str]) -> bool:
    """Return whether more of the letters are written from right to left than the other way."""
    directions = Counter(unicodedata.bidirectional(letter) for word in words for letter in word)
    return directions["R"] + directions["AL"] > directions["L"]


class _Side:
    """The words and arcs of the source, which is the upper side, or of the target."""

    def __init__(self, words: Sequence[str], structure: Structure, is_upper: bool) -> None:
        self.words = words
        self.structure = structure
        self.is_upper = is_upper
        self.right_to_left = is_right_to_left(words)

        self.box_texts = []  # for each word: itself, and then its captions
        for position, word in enumerate(words):
            captions = structure.captions.get(position, ())
            self.box_texts.append([_shortened(text) for text in (word, *captions)])
        self.box_widths = [_box_width(word, captions) for word, *captions in self.box_texts]
        self.width = sum(self.box_widths) + _SPACE * len(words)
        most_captions = max(map(len, self.box_texts), default=1) - 1
        self.height = _WORD_HEIGHT + _CAPTION_HEIGHT * most_captions

        self.levels = _levels(_dependencies(structure))
        self.arcs_height = 0
        if self.levels:
            self.arcs_height = _LEVEL_HEIGHT * (max(self.levels.values()) + 1)

    def boxes(self, top: int, drawing_width: int) -> list[Box]:
        """Return a box for each word, spread over the whole width so that links stay steep."""
        spare_width = drawing_width - 2 * _MARGIN - self.width
        space = _SPACE + spare_width / max(len(self.words), 1)
        offset = _MARGIN + space / 2  # from the edge at which a reader starts
        boxes = []
        for position, width in enumerate(self.box_widths):
            word, *captions = self.box_texts[position]
            left = drawing_width - offset - width if self.right_to_left else offset
            lines = self._text_lines(top, word, captions)
            details = self.structure.details.get(position, "")
            tip = f"{self.words[position]}\n{details}".strip()
            folded = bool(self.structure.captions) and not captions
            boxes.append(Box(round(left), top, width, self.height, lines, tip, folded))
            offset += width + space
        return boxes

    def _text_lines(self, top: int, word: str, captions: Sequence[str]) -> list[TextLine]:
        """Return the lines of one box. The word is nearest to the links."""
        if self.is_upper:
            word_baseline = top + self.height - 7
            caption_baseline = top + self.height - 22
            line_step = -_CAPTION_HEIGHT
        else:
            word_baseline = top + 21
            caption_baseline = top + 34
            line_step = _CAPTION_HEIGHT
        lines = [TextLine(word_baseline, word, is_word=True)]
        for caption in captions:
            lines.append(TextLine(caption_baseline, caption, is_word=False))
            caption_baseline += line_step
        return lines

    def arcs(self, boxes: Sequence[Box]) -> Iterator[Arc]:
        """Yield an arc for each dependency, on the side of the boxes away from the links."""
        for dependency, level in self.levels.items():
            head = boxes[dependency.head]
            dependent = boxes[dependency.dependent]
            yield self._arc(head, dependent, level, dependency.shared)

    def _arc(self, head: Box, dependent: Box, level: int, shared: bool) -> Arc:
        """Return an arc that rises from the head, runs level, and falls to the dependent."""
        outward = -1 if self.is_upper else 1  # along y, away from the boxes
        forward = 1 if dependent.middle > head.middle else -1  # along x, towards the dependent
        base_y = dependent.top if self.is_upper else dependent.top + self.height
        peak_y = base_y + outward * (_LEVEL_HEIGHT * level + 4)
        start_x = head.middle + 5 * forward
        end_x = dependent.middle - 6 * forward if shared else dependent.middle
        radius = min(8, abs(end_x - start_x) // 2)  # of the two corners
        corner_y = peak_y - outward * radius

        rise = f"M{start_x} {base_y}V{corner_y}"
        first_corner = f"Q{start_x} {peak_y} {start_x + forward * radius} {peak_y}"
        run = f"H{end_x - forward * radius}"
        second_corner = f"Q{end_x} {peak_y} {end_x} {corner_y}"
        fall = f"V{base_y}"
        arrowhead = f"M{end_x} {base_y}l3 {6 * outward}h-6z"
        return Arc(rise + first_corner + run + second_corner + fall, arrowhead, shared)


def _dependencies(structure: Structure) -> list[_Dependency]:
    dependencies = []
    for word, head in structure.heads.items():
        dependencies.append(_Dependency(head, word, shared=False))
    for predicate, subject in structure.shared.items():
        dependencies.append(_Dependency(predicate, subject, shared=True))
    return dependencies


def _levels(arcs: Sequence[_Dependency]) -> Mapping[_Dependency, int]:
    """Return each arc's level, from 1, so that it runs above the shorter ones it passes over."""
    levels = {}
    gap_to_level = Counter[int]()  # the highest arc so far; gap i is between words i and i + 1
    for arc in sorted(arcs, key=lambda arc: abs(arc.head - arc.dependent)):
        gaps = range(min(arc.head, arc.dependent), max(arc.head, arc.dependent))
        levels[arc] = 1 + max((gap_to_level[gap] for gap in gaps), default=0)
        for gap in gaps:
            gap_to_level[gap] = levels[arc]
    return levels


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_TEXT:
        return text
    return f"{text[: _LONGEST_TEXT - 1]}…"


def _box_width(word: str, captions: Sequence[str]) -> int:
    caption_widths = [_text_width(caption, CAPTION_SIZE) for caption in captions]
    return 2 * _PADDING + max(_text_width(word, WORD_SIZE), *caption_widths, 6)


def _text_width(text: str, font_size: int) -> int:
    """Return a generous guess at the width, since the reader's font is not known."""
    return round(font_size * sum(map(_ems, text)))


def _ems(letter: str) -> float:
    """Return a guess at the width of a letter, as a share of the font size."""
    if unicodedata.category(letter) in ("Mn", "Cf"):  # combining marks and format characters
        return 0.0
    if letter in _NARROW_LETTERS:
        return 0.36
    if letter in _BROAD_LETTERS:
        return 0.9
    if unicodedata.east_asian_width(letter) in "WF" or "\u0b80" <= letter <= "\u0d7f":
        return 1.15  # East Asian scripts, emoji, and the scripts of southern India
    if letter.isascii() and not letter.isupper():
        return 0.58
    return 0.75
