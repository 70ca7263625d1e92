"""The tokens of a masked line: each as it was typed, and in the form that systems know."""

import re
from dataclasses import dataclass, field
from itertools import accumulate

from torchsmt.text.numbers import is_bare_number
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import OPENERS, QUOTES, find_quotes
from torchsmt.text.scripts import TIE, is_word
from torchsmt.text.spans import BREAK, HOLE, Kind, Masked
from torchsmt.text.tokenizer import APOSTROPHES, Tokenizer

STAND_IN = "{0}"  # the form of every placeholder

_VARIANTS = str.maketrans({**dict.fromkeys(APOSTROPHES, "'"), "‐": "-", "‑": "-"})
_HAS_VARIANT = re.compile(f"[{APOSTROPHES[1:]}‐‑]")
_HAS_QUOTE = re.compile("[\"“”„‟«»「」'‘’‚‹›『』]")
_HAS_DIGIT = re.compile(r"\d")
# Signs whose spacing tells their uses apart, as in "Kinder- und" and "Kinder - und".
_TIED_SIGNS = re.compile(r"[-–—‒―/\\*+=<>&#@^~|_·•°§]|--+|\|\|+")
_HAS_TIED_SIGN = re.compile(r"[-‐‑–—‒―/\\*+=<>&#@^~|_·•°§]")


@dataclass(slots=True)
class Tokens:
    """Parallel lists, with one entry for each token."""

    masked: list[str]  # as it stands in the masked text
    gaps: list[str]  # the white space before it
    typed: list[str] = field(default_factory=list)  # with protected spans back in their holes
    forms: list[str] = field(default_factory=list)
    kinds: dict[int, Kind] = field(default_factory=dict)  # of the protected ones, by position
    quotes: dict[int, str] = field(default_factory=dict)  # see `find_quotes`

    def offsets(self) -> tuple[list[int], list[int]]:
        """Where each token starts in the masked text, and where it ends."""
        widths = (len(gap) + len(token) for gap, token in zip(self.gaps, self.masked, strict=True))
        ends = list(accumulate(widths))
        return [end - len(token) for end, token in zip(ends, self.masked, strict=True)], ends


def tokens_in(masked: Masked, pipeline: TextPipeline) -> Tokens:
    """Their forms have typographic variants folded, but still the case that was typed."""
    tokenizer = pipeline.tokenizer
    assert tokenizer is not None
    text = masked.text
    tokens = Tokens(*tokenizer.with_gaps(text))
    if _HAS_QUOTE.search(text):
        tokens.quotes = find_quotes(tokens.masked, tokens.gaps)
        if tokenizer.is_learned:
            tokens = _with_edge_apostrophes(tokens, tokenizer)
    tokens.typed = list(tokens.masked)
    tokens.forms = list(tokens.masked)
    if _HAS_VARIANT.search(text):
        tokens.forms = [fold_typography(token, pipeline) for token in tokens.masked]
    for place, form in tokens.quotes.items():
        tokens.forms[place] = form
    if masked.protected:
        _fill_holes(tokens, masked)
    if pipeline.settings.protect and _HAS_DIGIT.search(text):
        _find_numbers(tokens)
    if tokenizer.is_learned and _HAS_TIED_SIGN.search(text):
        _tie_signs(tokens)
    return tokens


def given_tokens(words: list[str], pipeline: TextPipeline) -> Tokens:
    """For the words of a tree, of which nothing is protected and no gap is known."""
    tokens = Tokens(words, [" "] * len(words), words, list(words))
    if pipeline.tokenizer and pipeline.tokenizer.is_learned:
        tokens.quotes = find_quotes(words, tokens.gaps)
        tokens.forms = [
            tokens.quotes.get(place) or fold_typography(word, pipeline)
            for place, word in enumerate(words)
        ]
    return tokens


def fold_typography(token: str, pipeline: TextPipeline) -> str:
    """With plain apostrophes and hyphens. An older model gets the variant that it knows."""
    plain = token.translate(_VARIANTS)
    known = pipeline.known
    if pipeline.tokenizer and pipeline.tokenizer.is_learned:
        return plain
    return token if known is None or token in known else plain


def _with_edge_apostrophes(tokens: Tokens, tokenizer: Tokenizer) -> Tokens:
    """An apostrophe that is no quotation mark goes back to the word that it touches."""
    joined = Tokens([], [])
    opens_word = False
    for place, (token, gap) in enumerate(zip(tokens.masked, tokens.gaps, strict=True)):
        is_apostrophe = token in APOSTROPHES and place not in tokens.quotes
        if (
            is_apostrophe and place and not gap and tokenizer.keeps_apostrophe(joined.masked[-1])
        ) or (opens_word and not gap and token[0].isalnum()):
            joined.masked[-1] += token
        else:
            if place in tokens.quotes:
                joined.quotes[len(joined.masked)] = tokens.quotes[place]
            joined.masked.append(token)
            joined.gaps.append(gap)
        opens_word = is_apostrophe and (bool(gap) or not place)
    return joined


def _fill_holes(tokens: Tokens, masked: Masked) -> None:
    holes = (place for place, token in enumerate(tokens.masked) if token == HOLE)
    for place, (kind, typed) in zip(holes, masked.protected, strict=True):
        tokens.typed[place] = typed
        tokens.forms[place] = STAND_IN if kind is Kind.PLACEHOLDER else " ".join(typed.split())
        tokens.kinds[place] = kind


def _find_numbers(tokens: Tokens) -> None:
    for place, token in enumerate(tokens.masked):
        if not token.isalpha() and is_bare_number(token):
            tokens.kinds[place] = Kind.NUMBER
    numbers = [place for place, kind in tokens.kinds.items() if kind is not Kind.PLACEHOLDER]
    for place in (number + side for number in numbers for side in (-1, 1)):
        if 0 <= place < len(tokens.masked) and tokens.masked[place] in ("%", "‰"):
            tokens.kinds[place] = Kind.PERCENT


def _tie_signs(tokens: Tokens) -> None:
    """Mark each side on which such a sign touches a word, a quotation or another such sign."""
    forms = list(tokens.forms)
    touches = [not gap.strip(BREAK) for gap in tokens.gaps]

    def holds(place: int, outside: bool) -> bool:
        form = forms[place]
        if form in QUOTES:
            return outside == (form in OPENERS)
        return is_word(form) or _TIED_SIGNS.fullmatch(form) is not None

    for place, form in enumerate(forms):
        if not form[0].isalnum() and _TIED_SIGNS.fullmatch(form):
            left = place > 0 and touches[place] and holds(place - 1, False)
            right = place + 1 < len(forms) and touches[place + 1] and holds(place + 1, True)
            tokens.forms[place] = TIE * left + form + TIE * right
