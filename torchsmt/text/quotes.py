"""Quotation marks: which tokens are such marks, which of them pair, and which a language uses."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from torchsmt.text.scripts import TIE, is_word

# Whatever was typed, systems see one of these four.
OPEN_DOUBLE, CLOSE_DOUBLE = DOUBLE = f'"{TIE}', f'{TIE}"'
OPEN_SINGLE, CLOSE_SINGLE = SINGLE = f"'{TIE}", f"{TIE}'"
OPENERS = OPEN_DOUBLE, OPEN_SINGLE
CLOSERS = CLOSE_DOUBLE, CLOSE_SINGLE
QUOTES = frozenset([*OPENERS, *CLOSERS])

DOUBLE_MARKS = frozenset('"“”„‟«»「」')
SINGLE_MARKS = frozenset("'‘’‚‹›『』")
_ALWAYS_OPEN = frozenset("„‚「『")
_ALWAYS_CLOSE = frozenset("」』")
_MOSTLY_CLOSE = frozenset("»”’›")
_BEFORE_OPENER = frozenset("([{¿¡-–—/")
_AFTER_CLOSER = frozenset(".,;:!?)]}…-–—/") | {"..."}
_USUAL_PAIRS = ("„", "“"), ("«", "»"), ("「", "」"), ('"', '"'), ("“", "”")


def find_quotes(tokens: Sequence[str], gaps: Sequence[str]) -> dict[int, str]:
    """By position, the form of each token that opens or closes a quotation.

    A single mark counts only if it has a partner, since it may be an apostrophe.
    """
    quotes: dict[int, str] = {}
    open_at: dict[tuple[str, str], list[int]] = {DOUBLE: [], SINGLE: []}
    for place, token in enumerate(tokens):
        level = DOUBLE if token in DOUBLE_MARKS else SINGLE if token in SINGLE_MARKS else None
        if level is None:
            continue
        waiting = open_at[level]
        follows_opener = any(places and places[-1] == place - 1 for places in open_at.values())
        if _opens(tokens, gaps, place, bool(waiting), follows_opener):
            waiting.append(place)
            if level is DOUBLE:
                quotes[place] = OPEN_DOUBLE
        elif waiting:
            quotes[waiting.pop()], quotes[place] = level
        elif level is DOUBLE and not (token == '"' and tokens[place - 1][-1].isdigit()):  # inches
            quotes[place] = CLOSE_DOUBLE
    return dict(sorted(quotes.items()))


def _opens(
    tokens: Sequence[str], gaps: Sequence[str], place: int, is_open: bool, follows_opener: bool
) -> bool:
    """By the mark's shape, or else by the side on which it touches a word."""
    mark = tokens[place]
    if mark in _ALWAYS_OPEN or mark in _ALWAYS_CLOSE:
        return mark in _ALWAYS_OPEN
    is_last = place == len(tokens) - 1
    free_left = (
        not place or bool(gaps[place]) or follows_opener or tokens[place - 1] in _BEFORE_OPENER
    )
    free_right = is_last or bool(gaps[place + 1]) or tokens[place + 1] in _AFTER_CLOSER
    if free_left != free_right:
        return free_left
    if is_open or is_last or mark in _MOSTLY_CLOSE:
        return False
    return mark != "'" and (not place or any(map(is_word, tokens[place + 1 : place + 4])))


def paired(quotes: dict[int, str]) -> list[tuple[int | None, int | None]]:
    """The positions of each quotation's marks, well nested. An end that is missing is None."""
    pairs: list[tuple[int | None, int | None]] = []
    waiting: list[int] = []  # places in `pairs`
    for place, form in quotes.items():
        if form in OPENERS:
            waiting.append(len(pairs))
            pairs.append((place, None))
        elif waiting:
            innermost = waiting.pop()
            pairs[innermost] = pairs[innermost][0], place
        else:
            pairs.append((None, place))
    return pairs


@dataclass(frozen=True)
class QuotationMarks:
    """The marks that a language opens and closes a quotation with."""

    double: tuple[str, str] = '"', '"'
    single: tuple[str, str] | None = None  # if the corpus has any
    are_used: bool = True  # whether the corpus has a quotation in any marks

    @staticmethod
    def learn(pairs: Counter[tuple[str, str]]) -> "QuotationMarks":
        """From how often each (opening, closing) mark stands around a quotation."""
        commonest = [pair for pair, _ in pairs.most_common()]
        single = next((pair for pair in commonest if set(pair) <= SINGLE_MARKS), None)
        double = next((pair for pair in commonest if set(pair) <= DOUBLE_MARKS), None)
        return QuotationMarks(double or single or ('"', '"'), single, bool(double or single))

    @staticmethod
    def among(signs: Collection[str]) -> "QuotationMarks":
        """For a model that knows only which signs its corpus had."""
        pairs = (pair for pair in _USUAL_PAIRS if all(mark in signs for mark in pair))
        return QuotationMarks(next(pairs, ('"', '"')))

    def spell(self, form: str) -> str:
        marks = self.double if form in DOUBLE else self.single or ("'", "'")
        return marks[form in CLOSERS]
