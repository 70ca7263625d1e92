"""Shares a line's marks out: some move with the words of a sentence, and the rest stay in the
furniture around the sentences."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from torchsmt.text.passage import Markup, Passage
from torchsmt.text.spans import BREAK, Mark, Masked
from torchsmt.text.tokens import Tokens

_ODD_SPACE = re.compile(r"[^\S \t\u00a0\u3000]")


def share_out_marks(
    passages: Sequence[Passage], masked: Masked, tokens: Tokens, sentences: Sequence[range]
) -> list[str]:
    """Give the sentences the marks that move with their words. Returns the furniture."""
    text = masked.text
    if not masked.marks and list(sentences) == [range(len(tokens.masked))]:
        after = text[len(text.rstrip()) :]
        return [_plain_spaces(tokens.gaps[0]), _plain_spaces(after)]
    starts, ends = tokens.offsets()
    edges = [0]  # furniture and sentences by turns: stretch s is text[edges[s] : edges[s + 1]]
    for sentence in sentences:
        edges += starts[sentence[0]], ends[sentence[-1]]
    edges.append(len(text))
    by_stretch: list[list[int]] = [[] for _ in edges[1:]]
    for number, stretch in enumerate(_stretches_of(masked.marks, edges)):
        by_stretch[stretch].append(number)
    for passage, sentence, numbers in zip(passages, sentences, by_stretch[1::2], strict=True):
        words = slice(sentence.start, sentence.start + len(passage.typed))
        passage.markup = _markup(masked, numbers, starts[words], ends[words]) if numbers else []
    return [
        typed_furniture(
            masked, edges[stretch], edges[stretch + 1], [masked.marks[n] for n in numbers]
        )
        for stretch, numbers in enumerate(by_stretch)
        if stretch % 2 == 0
    ]


def _stretches_of(marks: Sequence[Mark], edges: Sequence[int]) -> list[int]:
    """For each mark, its stretch: an even one is furniture, and an odd one a sentence.

    A mark at the edge of a sentence is furniture, unless its partner is inside that sentence, or
    it stands within such a pair.
    """
    stretches = []
    for mark in marks:
        stretch = min(bisect_right(edges, mark.offset) - 1, len(edges) - 2)
        is_at_start = stretch % 2 == 1 and edges[stretch] == mark.offset
        stretches.append(stretch - is_at_start)
    as_typed = list(stretches)
    for direction in 1, -1:  # opening marks move right, and closing ones left
        pulled_from = -1
        for number in range(len(marks))[::direction]:
            partner = marks[number].partner
            stretch = as_typed[number]
            if (
                stretch % 2 == 0
                and partner is not None
                and as_typed[partner] == stretch + direction
            ):
                pulled_from = stretch
            if stretch == pulled_from:
                stretches[number] = stretch + direction
    return stretches


def _markup(
    masked: Masked, numbers: Sequence[int], starts: Sequence[int], ends: Sequence[int]
) -> list[Markup]:
    """The marks of one sentence as a tree, given where its tokens start and end."""
    marks = masked.marks
    text = masked.text
    markup: list[Markup] = []
    # Pairs that opened before this sentence come first, the outermost at the top.
    partners = [marks[number].partner for number in numbers]
    for partner in partners:
        if partner is not None and partner < numbers[0]:
            markup.append(Markup(None, None, 0, len(starts), len(markup) - 1))
    open_pairs = list(range(len(markup)))
    for number, partner in zip(numbers, partners, strict=True):
        mark = marks[number]
        parent = open_pairs[-1] if open_pairs else -1
        if partner is None:
            place = bisect_left(starts, mark.offset)
            neighbours = (
                text[mark.offset - 1 : mark.offset],
                text[mark.offset + 1 : mark.offset + 2],
            )
            before, after = (" " if c.isspace() and c != BREAK else "" for c in neighbours)
            markup.append(Markup(mark.text, "", place, place, parent, False, (before, after)))
        elif partner > number:
            open_pairs.append(len(markup))
            markup.append(
                Markup(mark.text, None, bisect_right(ends, mark.offset), len(ends), parent)
            )
        else:
            pair = markup[open_pairs.pop()]
            pair.closer = mark.text
            pair.end = max(bisect_left(starts, mark.offset), pair.start)
    return markup


def typed_furniture(masked: Masked, start: int, end: int, marks: Sequence[Mark]) -> str:
    """A stretch of furniture as it was typed, with these marks in it."""
    parts: list[str] = []
    for mark in marks:
        offset = min(max(mark.offset, start), end)
        parts += _plain_spaces(masked.text[start:offset]), mark.text
        start = offset
    return "".join([*parts, _plain_spaces(masked.text[start:end])])


def _plain_spaces(text: str) -> str:
    """Without anything that would end a line."""
    return _ODD_SPACE.sub(" ", text.replace(BREAK, "")) if text else text
