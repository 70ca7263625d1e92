"""Puts a line's tags into a translation of it that someone else has written."""

from collections.abc import Iterable, Iterator, Sequence

from torchsmt.text.draft import Draft, Word
from torchsmt.text.passage import Line, Passage
from torchsmt.text.scripts import untied
from torchsmt.text.settings import TextSettings
from torchsmt.text.spans import mask
from torchsmt.text.tagging import Slot, place_markup


def with_tags_of(source: Line, text: str, target: Line, links: Iterable[tuple[int, int]]) -> str:
    """`target` is what the reader made of `text`. Each line was read as one sentence at most.

    Without the tags, the result is `text`.
    """
    before = _tags_in(source.furniture[0])
    if not source.passages:
        return before + text
    (passage,) = source.passages
    written = target.passages[0] if target.passages else Passage((), ())
    bounds = list(_bounds(written.typed, text, len(target.furniture[0])))
    ends = [bounds[0][0] if bounds else 0, *(end for _, end in bounds)]
    starts = [*(start for start, _ in bounds), ends[-1]]
    parts = [before]
    done = 0
    for slot, end, start in zip(slots_in(passage, written, links), ends, starts, strict=True):
        # An end tag sticks to the word before it, and a start tag to the word after it.
        first_opener = next((n for n, (_, closes) in enumerate(slot) if not closes), len(slot))
        parts += text[done:end], _written(slot[:first_opener])
        parts += text[end:start], _written(slot[first_opener:])
        done = start
    return "".join([*parts, text[done:], _tags_in(source.furniture[-1])])


def slots_in(source: Passage, target: Passage, links: Iterable[tuple[int, int]]) -> list[Slot]:
    """The source's marks before each token of the target, and after the last."""
    words = [Word(*spellings, rule=1) for spellings in zip(target.forms, target.typed, strict=True)]
    for source_place, target_place in sorted(links):
        words[target_place].sources.append(source_place)
    return place_markup(Draft(words, [0] * len(source.forms), []), source)


def _written(slot: Slot) -> str:
    return "".join((markup.closer if closes else markup.opener) or "" for markup, closes in slot)


def _tags_in(furniture: str) -> str:
    return "".join(mark.text for mark in mask(furniture, TextSettings()).marks)


def _bounds(tokens: Sequence[str], text: str, done: int) -> Iterator[tuple[int, int]]:
    """Where each token starts and ends. One that the reader has respelled takes no room."""
    for token in map(untied, tokens):
        start = text.find(token, done)
        is_next = start >= 0 and len(text[done:start].split()) <= 1
        yield (start, start + len(token)) if is_next else (done, done)
        done = start + len(token) if is_next else done
