"""Puts a sentence's tags around the translations of their words, and keeps them well nested."""

from collections.abc import Sequence

import regex

from torchsmt.text.draft import Draft, Word
from torchsmt.text.passage import Markup, Passage
from torchsmt.text.scripts import is_word

Slot = list[tuple[Markup, bool]]  # the marks at one place, in order, and whether each closes

_RUN = regex.compile(r"[\p{Katakana}ー]{2}|\p{Han}{2}")
_LABEL_OPENERS, _LABEL_CLOSERS = frozenset("[「【"), frozenset("]」】")


def place_markup(draft: Draft, passage: Passage) -> list[Slot]:
    """The marks before each word of the draft, and after the last."""
    markup = passage.markup
    children: dict[int, list[int]] = {}
    for number, item in enumerate(markup):
        children.setdefault(item.parent, []).append(number)
    spans = {-1: range(len(draft.words))}
    for parent in [-1, *range(len(markup))]:  # each comes before those inside it
        if siblings := children.get(parent):
            outer = markup[parent] if parent >= 0 else None
            items = [markup[number] for number in siblings]
            placed = _place_siblings(draft, passage, items, outer, spans[parent])
            spans.update(zip(siblings, placed, strict=True))

    slots: list[Slot] = [[] for _ in range(len(draft.words) + 1)]
    to_do = [(-1, False)]  # a stack, since tags may nest deeper than Python recurses
    while to_do:
        number, closes = to_do.pop()
        if number >= 0:
            slots[spans[number].stop if closes else spans[number].start].append(
                (markup[number], closes)
            )
        if closes:
            continue
        if number >= 0 and markup[number].is_pair:
            to_do.append((number, True))
        inner = sorted(children.get(number, ()), key=lambda n: (spans[n].start, spans[n].stop, n))
        to_do += [(child, False) for child in reversed(inner)]
    return slots


def _place_siblings(
    draft: Draft, passage: Passage, items: Sequence[Markup], outer: Markup | None, room: range
) -> list[range]:
    """Spans within `room` that do not overlap."""
    whole = (outer.start, outer.end) if outer else (0, len(passage.forms))
    spans: list[range | None] = []
    free = [room]
    for item in items:
        span = range(0)
        if (item.start, item.end) == whole and free == [room]:
            span = room
        elif item.start < item.end:
            span = _with_edges(
                draft.projection(item.start, item.end, free), item, passage, draft, free
            )
        if item.opener is None:  # it reaches back into an earlier sentence
            span = range(room.start, span.stop if span else room.start)
        elif item.closer is None:
            last_end = max([room.start, *(taken.stop for taken in spans if taken)])
            span = range(max(span.start, last_end) if span else room.stop, room.stop)
        spans.append(span if span or item.opener is None or item.closer is None else None)
        if span:
            before = (range(r.start, min(r.stop, span.start)) for r in free)
            after = (range(max(r.start, span.stop), r.stop) for r in free)
            free = sorted((r for r in (*before, *after) if r), key=lambda r: r.start)
    return _with_points(draft, items, spans, whole, room)


def _with_edges(
    span: range, item: Markup, passage: Passage, draft: Draft, free: Sequence[range]
) -> range:
    """The span, widened within its free stretch to take in what the links have missed."""
    if not span:
        return span
    stretch = next(stretch for stretch in free if span.start in stretch)
    words = draft.words
    forms = passage.forms

    def is_others(place: int) -> bool:
        linked = [source for source in words[place].sources if is_word(forms[source])]
        return bool(linked) and not any(item.start <= source < item.end for source in linked)

    start = span.start
    stop = span.stop
    # A pair that starts or ends with its sentence does so in the translation too.
    if item.start == 0 and not any(map(is_others, range(stretch.start, start))):
        start = stretch.start if item.end > 1 else start
    if item.end == len(forms) and not any(map(is_others, range(stop, stretch.stop))):
        stop = stretch.stop if not is_word(forms[-1]) else stop
    if not any(map(is_word, [*forms[: item.start], *forms[item.end :]])):
        inner = [place for place in stretch if is_word(words[place].form)] or [start]
        start = min(start, inner[0])
        stop = max(stop, inner[-1] + 1)
    # Where a script is split into characters, a tag does not cut a run of one kind of them.
    while start > stretch.start and _is_one_run(words, start) and not is_others(start - 1):
        start -= 1
    while stop < stretch.stop and _is_one_run(words, stop) and not is_others(stop):
        stop += 1
    if _LABEL_OPENERS.isdisjoint(passage.typed):
        return _with_label_brackets(range(start, stop), words, stretch)
    return range(start, stop)


def _is_one_run(words: Sequence[Word], place: int) -> bool:
    """Whether the words on both sides of this place are characters of one kind."""
    return _RUN.fullmatch(words[place - 1].form + words[place].form) is not None


def _with_label_brackets(span: range, words: Sequence[Word], stretch: range) -> range:
    """Japanese puts a label into brackets that its source lacks, and these go inside the tag.
    A span that is mostly within such brackets becomes that label."""
    start = None
    for place in stretch:
        if words[place].token in _LABEL_OPENERS:
            start = place
        elif words[place].token in _LABEL_CLOSERS and start is not None:
            shared = min(place + 1, span.stop) - max(start, span.start)
            if 2 * shared > len(span):
                return range(start, place + 1)
            start = None
    return span


def _with_points(
    draft: Draft,
    items: Sequence[Markup],
    spans: Sequence[range | None],
    whole: tuple[int, int],
    room: range,
) -> list[range]:
    """Find a place for each single mark, and each pair without words. These keep their order."""
    inside_to_end = {place: span.stop for span in spans if span for place in span[1:]}
    pairs = list(zip(items, spans, strict=True))
    earliest = max([room.start, *(s.stop for item, s in pairs if s and item.opener is None)])
    latest = min([room.stop, *(s.start for item, s in pairs if s and item.closer is None)])
    boundaries = {whole[0]: room.start, whole[1]: room.stop}
    placed = []
    for item, span in pairs:
        if span is None:
            if item.start not in boundaries:
                boundaries[item.start] = draft.boundary(item.start)
            point = max(boundaries[item.start], earliest)
            earliest = min(inside_to_end.get(point, point), latest)
            span = range(earliest, earliest)
        placed.append(span)
    return placed
