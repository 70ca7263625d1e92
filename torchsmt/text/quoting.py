"""Gives a translation its quotation marks and brackets, in pairs around the right words."""

import unicodedata
from collections.abc import Sequence

from torchsmt.text.draft import Draft, Origin, Word
from torchsmt.text.passage import Passage, Quotation
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import CLOSERS, DOUBLE, DOUBLE_MARKS, OPENERS, QUOTES, SINGLE, paired
from torchsmt.text.scripts import is_word

_CLOSING_BRACKETS = frozenset(")]）")
_BRACKETS = frozenset("([（") | _CLOSING_BRACKETS
_OPENING = frozenset(OPENERS) | (_BRACKETS - _CLOSING_BRACKETS)
_CLOSING = frozenset(CLOSERS) | _CLOSING_BRACKETS


def restore_quotations(draft: Draft, passage: Passage, target: TextPipeline) -> list[Word]:
    """The system's own marks stay if they are in order. Returns the words that start speech."""
    marks = [place for place, word in enumerate(draft.words) if _is_mark(word, passage, target)]
    if not (marks or (passage.quotations and target.quotes.are_used)):
        return []
    wanted = _wanted_marks(passage.quotations)
    if not passage.quotations:
        wanted = [(Quotation(None, None), n % 2 == 1) for n in range(len(marks) // 2 * 2)]
    if _are_in_order(draft, passage, passage.quotations, marks, wanted):
        placed = [draft.words[place] for place in marks]
        for word, (_, closes) in zip(placed, wanted, strict=True):
            is_single = word.form in SINGLE and target.quotes.single is not None
            word.form = (SINGLE if is_single else DOUBLE)[closes]
    else:
        unwanted = set(marks)
        draft.words = [word for place, word in enumerate(draft.words) if place not in unwanted]
        wanted = wanted if passage.quotations else []
        placed = _insert_marks(draft, passage, passage.quotations, wanted)
    for word in placed:
        word.token = target.quotes.spell(word.form)
    opens_speech = {
        id(word)
        for word, (quotation, closes) in zip(placed, wanted, strict=True)
        if quotation.is_capitalized and not closes
    }
    pairs = zip(draft.words, draft.words[1:], strict=False)
    return [word for previous, word in pairs if id(previous) in opens_speech]


def restore_brackets(draft: Draft, passage: Passage) -> None:
    """Brackets that pair in the source do so in the translation, around the same words."""
    if _BRACKETS.isdisjoint(passage.forms):
        return
    places = [place for place, form in enumerate(passage.forms) if form in _BRACKETS]
    roles = {place: DOUBLE[passage.forms[place] in _CLOSING_BRACKETS] for place in places}
    pairs = [Quotation(opener, closer) for opener, closer in paired(roles)]
    dictated = {s for word in draft.words if word.text is not None for s in word.sources}
    if any(None in (pair.opener, pair.closer) for pair in pairs) or not dictated.isdisjoint(places):
        return
    marks = [
        p for p, word in enumerate(draft.words) if word.form in _BRACKETS and word.text is None
    ]
    wanted = _wanted_marks(pairs)
    if not _are_in_order(draft, passage, pairs, marks, wanted):
        unwanted = set(marks)
        draft.words = [word for place, word in enumerate(draft.words) if place not in unwanted]
        for word in _insert_marks(draft, passage, pairs, wanted):
            word.form = word.token = unicodedata.normalize("NFKC", passage.forms[word.sources[0]])


def _is_mark(word: Word, passage: Passage, target: TextPipeline) -> bool:
    if word.text is not None:
        return False
    if word.form in QUOTES:
        return True
    if word.form not in DOUBLE_MARKS:
        return False
    # An older model's marks are as typed. The sign for inches is one that the source has too.
    quoted = {place for q in passage.quotations for place in (q.opener, q.closer)}
    is_inches = any(passage.forms[s] == '"' and s not in quoted for s in word.sources)
    is_learned = target.tokenizer is not None and target.tokenizer.is_learned
    return not is_inches and (word.origin != Origin.RULE or not is_learned)


def _wanted_marks(quotations: Sequence[Quotation]) -> list[tuple[Quotation, bool]]:
    """Each mark that the translation needs, and whether it closes, in the source's order."""
    marks = []
    for number, quotation in enumerate(quotations):
        if quotation.opener is not None:
            marks.append(((0, quotation.opener), quotation, False))
        if quotation.closer is not None:
            marks.append(((0, quotation.closer), quotation, True))
        elif quotation.needs_closer:
            marks.append(((1, -number), quotation, True))
    marks.sort(key=lambda mark: mark[0])
    return [(quotation, closes) for _, quotation, closes in marks]


def _content(quotation: Quotation, passage: Passage) -> tuple[int, int]:
    start = 0 if quotation.opener is None else quotation.opener + 1
    return start, len(passage.forms) if quotation.closer is None else quotation.closer


def _are_in_order(
    draft: Draft,
    passage: Passage,
    pairs: Sequence[Quotation],
    marks: Sequence[int],
    wanted: Sequence[tuple[Quotation, bool]],
) -> bool:
    """Whether the marks open and close as wanted, and each linked word is on the side of them on
    which its source is."""
    if len(marks) != len(wanted):
        return False
    for place, (_, closes) in zip(marks, wanted, strict=True):
        if draft.words[place].form in (_OPENING if closes else _CLOSING):
            return False
    for first, second, (pair, closes), (_, next_closes) in zip(
        marks, marks[1:], wanted, wanted[1:], strict=False
    ):
        start, end = _content(pair, passage)
        if second == first + 1 and next_closes and not closes and start < end:
            return False  # it has lost its words
    for quotation in pairs:
        ends = {closes: at for at, (q, closes) in zip(marks, wanted, strict=True) if q is quotation}
        quoted = range(ends.get(False, -1) + 1, ends.get(True, len(draft.words)))
        start, end = _content(quotation, passage)
        for place, word in enumerate(draft.words):
            sides = {start <= s < end for s in word.sources if is_word(passage.forms[s])}
            if len(sides) == 1 and is_word(word.form) and sides != {place in quoted}:
                return False
    return True


def _insert_marks(
    draft: Draft,
    passage: Passage,
    pairs: Sequence[Quotation],
    wanted: Sequence[tuple[Quotation, bool]],
) -> list[Word]:
    """Put the wanted marks around the translations of their quotations, and return them."""
    size = len(draft.words)
    spans: dict[int, range] = {}  # by the id of the quotation
    for quotation in pairs:
        start, end = _content(quotation, passage)
        span = draft.projection(start, end, _room_for(quotation, passage, pairs, spans, size))
        if not span:
            span = range(at := draft.boundary(start), at)
        first = 0 if start == 0 or quotation.opener == 0 else span.start
        last = size if end >= len(passage.forms) - 1 else span.stop
        spans[id(quotation)] = range(first, max(first, last))
    slots: list[list[Word]] = [[] for _ in range(size + 1)]  # before each word, and at the end
    marks = []
    for quotation, closes in wanted:
        source = quotation.closer if closes else quotation.opener
        form = (SINGLE if quotation.is_nested else DOUBLE)[closes]
        rule = draft.source_rules[-1 if source is None else source]
        marks.append(Word(form, form, Origin.RULE, rule, [] if source is None else [source]))
        span = spans[id(quotation)]
        slot = slots[span.stop if closes else span.start]
        # A quotation that ends here does so before one that starts here.
        ahead = sum(mark.form in CLOSERS for mark in slot) if closes and span else len(slot)
        slot.insert(ahead, marks[-1])
    words = slots[0]
    for word, slot in zip(draft.words, slots[1:], strict=True):
        words += [word, *slot]
    draft.words = words
    return marks


def _room_for(
    quotation: Quotation,
    passage: Passage,
    pairs: Sequence[Quotation],
    spans: dict[int, range],
    size: int,
) -> list[range]:
    """The words inside the quotations around this one, and outside those beside it."""
    start, end = _content(quotation, passage)
    room = [range(size)]
    for other in pairs:
        if (span := spans.get(id(other))) is None:
            continue
        other_start, other_end = _content(other, passage)
        if other_start <= start and end <= other_end:
            room = [range(max(r.start, span.start), min(r.stop, span.stop)) for r in room]
        else:
            before = (range(r.start, min(r.stop, span.start)) for r in room)
            after = (range(max(r.start, span.stop), r.stop) for r in room)
            room = [stretch for stretch in (*before, *after) if stretch]
    return room
