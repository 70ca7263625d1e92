"""Which space goes between two tokens, as learned from a corpus.

A *gap* is the white space itself, so it may be empty, a no-break space or a zero-width one. It is
looked up for the two tokens, then for their *roles*, and last by what is usual in most languages.
A sign or a clitic is its own role. A word's role is the kind of character at that end of it.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from torchsmt.text.quotes import CLOSE_DOUBLE, CLOSERS, OPEN_DOUBLE, OPENERS, QUOTES, QuotationMarks
from torchsmt.text.scripts import TIE, is_unspaced, is_word
from torchsmt.text.tokenizer import ENCLITIC, PROCLITIC

WORD, _DIGIT, _UNSPACED = _WORD_ROLES = "<word>", "<digit>", "<unspaced>"

GapCounts = Counter[tuple[str, str, str]]  # (left token, right token, gap)

_CLOSING = {*".,;:!?%…।॥،؛؟”’»'។։።", "...", *CLOSERS}
_OPENING = {*"¿¡„‚‘«$£", *OPENERS}
_TWO_WORDS = f"{WORD}\t{WORD}"
_LINES_A_VOTE = 1000  # in a larger corpus, a single odd gap is a slip and not a rule
_MOST_VOTES = 2


@lru_cache(maxsize=1 << 17)
def _roles(token: str) -> tuple[str, str]:
    """The role of the token's start, and that of its end."""
    if not is_word(token):
        return token, token
    start, end = (_DIGIT if c.isdigit() else WORD for c in (token[0], token[-1]))
    if is_unspaced(token[0]) and len(token.rstrip()) < 12 and not token[-1].isascii():
        start = end = _UNSPACED
    if ENCLITIC.fullmatch(token):
        start = token.lower()
    if PROCLITIC.fullmatch(token):
        end = token.lower()
    return start, end


def count_gaps(tokens: Sequence[str], gaps: Sequence[str], counts: GapCounts) -> None:
    """Add the gaps of one line, but for the plain spaces between plain words."""
    for left, right, gap in zip(tokens, tokens[1:], gaps[1:], strict=False):
        if gap != " " or _roles(left)[1] != WORD or _roles(right)[0] != WORD:
            is_special = gap in ("", "\u00a0", "\u202f", "\u2009", "\u200b", "\u3000")
            counts[left, right, gap if is_special else " "] += 1


class Spacing:
    """`gaps` is keyed by two tokens or two roles, with a tab between them."""

    def __init__(self, gaps: Mapping[str, str] | None = None) -> None:
        self.gaps = dict(gaps or {})
        self.gap = lru_cache(maxsize=1 << 16)(self._gap)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Spacing, (self.gaps,)

    @staticmethod
    def learn(counts: GapCounts, lines: int) -> "Spacing":
        by_roles: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        by_tokens: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        for (left, right, gap), count in sorted(counts.items()):
            roles = _roles(left)[1], _roles(right)[0]
            if not _is_tied(left, right) and roles != (WORD, WORD):
                by_roles[roles][gap] += count
                by_tokens[left, right][gap] += count
        doubt = min(lines // _LINES_A_VOTE, _MOST_VOTES)
        spacing = Spacing()
        # From the general to the particular: each entry has to outvote what holds without it.
        for pair in sorted(by_roles, key=lambda pair: (WORD not in pair, _signs_in(pair))):
            gap = _winner(by_roles[pair], spacing._by_roles(*pair), doubt)
            spacing.gaps["\t".join(pair)] = gap
        for pair, votes in by_tokens.items():
            usual = spacing._gap(*pair)
            if (gap := _winner(votes, usual, doubt)) != usual:
                spacing.gaps["\t".join(pair)] = gap
        return spacing

    @staticmethod
    def from_glue(glue: Mapping[str, bool], quotes: QuotationMarks) -> "Spacing":
        """From a model of format version 3 or earlier, where "<x" says whether x joins the token
        before it, and "x>" the one after it."""
        names = {quotes.double[0]: OPEN_DOUBLE, quotes.double[1]: CLOSE_DOUBLE}
        names |= {'" open': OPEN_DOUBLE, '" close': CLOSE_DOUBLE} if '"' in names else {}
        names["' close"] = "'"
        gaps = {}
        for key, joins in glue.items():
            is_before = key.startswith("<") and key != "<>"
            role = key[1:] if is_before else key[:-1]
            role = names.get(role, role)
            gaps[f"{WORD}\t{role}" if is_before else f"{role}\t{WORD}"] = "" if joins else " "
        if glue.get("<;") or glue.get("<?"):  # then a space before a colon was a slip
            gaps.pop(f"{WORD}\t:", None)
        return Spacing(gaps)

    def knows(self, left: str, right: str) -> bool:
        """Whether the corpus had the signs among these two on that side of a word."""
        left_role = _roles(left)[1]
        right_role = _roles(right)[0]
        return all(
            sign in _WORD_ROLES or any(key.format(role) in self.gaps for role in _WORD_ROLES)
            for sign, key in (
                (left_role, _escaped(left_role) + "\t{}"),
                (right_role, "{}\t" + _escaped(right_role)),
            )
        )

    def _gap(self, left: str, right: str) -> str:
        gap = self.gaps.get(f"{left}\t{right}")
        letters = left + right
        if gap is None and letters.isascii() and letters.isalpha():  # most pairs, so it is quick
            return self.gaps.get(_TWO_WORDS, " ")
        if _is_tied(left, right):
            return ""
        return self._by_roles(_roles(left)[1], _roles(right)[0]) if gap is None else gap

    def _by_roles(self, left: str, right: str) -> str:
        gap = self.gaps.get(f"{left}\t{right}")
        if gap is not None:
            return gap
        if left == right == _UNSPACED:
            return ""
        signs = _signs_in((left, right))
        if signs == 2:
            gaps = self._by_roles(WORD, right), self._by_roles(left, WORD)
            return next((gap for gap in gaps if gap != " "), " ")
        if signs == 0:  # a digit is spaced as a letter is, and the other way round
            twin = {WORD: _DIGIT, _DIGIT: WORD}
            pair = twin.get(left, left), twin.get(right, right)
            return self.gaps.get("\t".join(pair), " ") if _UNSPACED in pair else " "
        for role in _WORD_ROLES:
            pair = (role, right) if left in _WORD_ROLES else (left, role)
            if (gap := self.gaps.get("\t".join(pair))) is not None:
                return gap
        return "" if _joins_next(left) or _joins_previous(right) else " "


def _escaped(role: str) -> str:
    return role.replace("{", "{{").replace("}", "}}")


def _signs_in(roles: tuple[str, str]) -> int:
    return sum(role not in _WORD_ROLES for role in roles)


def _is_tied(left: str, right: str) -> bool:
    ties_right = left.endswith(TIE) and left != TIE and left not in QUOTES
    ties_left = right.startswith(TIE) and right != TIE and right not in QUOTES
    return ties_right or ties_left


def _winner(votes: Counter[str], usual: str, doubt: int) -> str:
    """The commonest gap, if it leads the usual one by more than `doubt`."""
    ((gap, count),) = votes.most_common(1)
    return gap if count > votes[usual] + doubt else usual


def _joins_previous(role: str) -> bool:
    return role in _CLOSING or _is_of(role, "Pe") or ENCLITIC.fullmatch(role) is not None


def _joins_next(role: str) -> bool:
    return role in _OPENING or _is_of(role, "Ps") or PROCLITIC.fullmatch(role) is not None


def _is_of(role: str, category: str) -> bool:
    """Whether it is a bracket of that kind, or a full-width sign, which brings its own space."""
    if len(role) != 1:
        return False
    return (
        unicodedata.category(role) == category
        or unicodedata.east_asian_width(role) in "F"
        or ("\u3001" <= role <= "\u303f")
    )
