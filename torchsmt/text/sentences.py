"""Where the sentences of a line end, in any script.

It works on tokens, so it can ask what the corpus has shown: in "ist 12. Eine Frau" the dot ends a
sentence because "eine" is usually lower case, and in "am 3. Mai" it does not.
"""

from functools import lru_cache

import regex

from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import CLOSERS, OPENERS
from torchsmt.text.scripts import is_unspaced, is_word
from torchsmt.text.spans import BREAK, HOLE
from torchsmt.text.tokens import Tokens

_TERMINAL = regex.compile(r"[\p{Sentence_Terminal}។៕།…\u037e]|\.\.\.")
_GREEK = regex.compile(r"\p{Greek}")
_CLOSING = frozenset([*")]}）】", *CLOSERS])
_OPENING = frozenset([*"([¿¡（【-–—", HOLE, *OPENERS])
_LABEL_TOKENS = 3
_COMMON_WORDS = 200
_MOST_OPENING = 4  # signs before a sentence's first word


def split_dots(tokens: Tokens, pipeline: TextPipeline, stops: set[int]) -> Tokens:
    """Take the dot off each abbreviation or ordinal that ends a sentence.

    One always does if the token after it is among `stops`.
    """
    places = {
        place
        for place, token in enumerate(tokens.masked)
        if token[-1] == "." and token[0] != "." and _ends_sentence(tokens, place, pipeline, stops)
    }
    if not places:
        return tokens
    split = Tokens([], [])
    for place, masked in enumerate(tokens.masked):
        if place in tokens.kinds:
            split.kinds[len(split.masked)] = tokens.kinds[place]
        if place in tokens.quotes:
            split.quotes[len(split.masked)] = tokens.quotes[place]
        columns = masked, tokens.typed[place], tokens.forms[place]
        for column, token in zip((split.masked, split.typed, split.forms), columns, strict=True):
            column += [token[:-1], "."] if place in places else [token]
        split.gaps += [tokens.gaps[place], ""] if place in places else [tokens.gaps[place]]
    return split


def sentence_ends(tokens: Tokens, pipeline: TextPipeline) -> list[int]:
    """The position after each sentence but the last."""
    masked = tokens.masked
    ends = [0]
    has_word = False  # whether the current sentence has
    place = 0
    while place < len(masked) - 1:
        token = masked[place]
        end = place + 1
        if token[0].isalnum() or not _is_terminal(token, masked[place - 1]):
            has_word = has_word or is_word(token) or token == HOLE
            may_end = token in ":：" or BREAK in tokens.gaps[end]
            is_end = may_end and _ends_without_a_stop(tokens, ends[-1], end, pipeline)
        else:
            while end < len(masked) and _trails(tokens, end):
                end += 1
            is_end = end < len(masked) and _starts_sentence(tokens, place, end, pipeline)
        if has_word and is_end:
            ends.append(end)
            has_word = False
        place = end
    return ends[1:]


def _ends_without_a_stop(tokens: Tokens, start: int, end: int, pipeline: TextPipeline) -> bool:
    """After a short label with its colon, and at a line break before a sentence's first word."""
    if tokens.masked[end - 1] in ":：":
        is_spaced = bool(tokens.gaps[end]) or tokens.masked[end - 1] == "："
        is_short = 1 < end - start <= _LABEL_TOKENS + 1
        is_quoted = (
            any(place in tokens.quotes for place in range(start, end + 1)) if is_short else True
        )
        return is_spaced and not is_quoted
    return BREAK in tokens.gaps[end] and _is_capitalized_as_a_start(
        _next_word(tokens, end), pipeline
    )


@lru_cache(maxsize=1 << 12)
def _is_terminal(token: str, previous: str) -> bool:
    if token == ";":  # the Greek question mark, as normalised
        return _GREEK.match(previous) is not None
    return _TERMINAL.fullmatch(token) is not None


def _trails(tokens: Tokens, place: int) -> bool:
    """Whether the token still belongs to the sentence that ended before it."""
    return tokens.forms[place] in _CLOSING or _is_terminal(tokens.masked[place], "")


def _next_word(tokens: Tokens, place: int) -> str:
    """The word at `place` or after the signs that open a sentence there, or else nothing."""
    for at in range(place, min(place + _MOST_OPENING, len(tokens.masked))):
        token = tokens.masked[at]
        if is_word(token) or token == HOLE:
            return token
        if token not in _OPENING and tokens.forms[at] not in _OPENING:
            break
    return ""


def _starts_sentence(tokens: Tokens, terminal: int, start: int, pipeline: TextPipeline) -> bool:
    sign = tokens.masked[terminal]
    word = _next_word(tokens, start)
    if not word or not (tokens.gaps[start] or is_unspaced(sign[0]) or is_unspaced(word[0])):
        return False
    is_quoted = tokens.forms[start - 1] in CLOSERS
    if is_quoted and is_unspaced(word[0]) and sign != "。":
        return False  # a question that is quoted inside a sentence
    assert pipeline.tokenizer is not None
    previous = tokens.masked[terminal - 1]
    is_initial = len(previous) == 1 and previous.isupper() and pipeline.recaser is not None
    is_title = len(previous) > 1 and previous.title() in pipeline.tokenizer.abbreviations
    if sign == "." and (is_initial or is_title):
        return is_initial and _is_a_common_start(word, pipeline)
    if not word.islower():
        return sign not in ("...", "…") or _is_capitalized_as_a_start(word, pipeline)
    # A small letter starts a sentence only where the writer uses no capitals.
    nearby = "".join(tokens.masked[max(terminal - 30, 0) : start + 30])
    uses_capitals = pipeline.truecaser.capitalizes and not nearby.islower()
    return not (uses_capitals or is_quoted or sign in ("...", "…"))


def _ends_sentence(tokens: Tokens, place: int, pipeline: TextPipeline, stops: set[int]) -> bool:
    """For a token that has kept its dot."""
    if place + 1 in stops:
        return True
    word = tokens.masked[place][:-1]
    if not word or not is_word(word) or not tokens.gaps[place + 1]:
        return False
    following = _next_word(tokens, place + 1)
    if word.istitle() and "." not in word:  # as in J. Kurz and Dr. Kurz
        return _is_a_common_start(following, pipeline)
    if word.isdigit() and following.islower() and pipeline.recaser:  # in text without capitals
        nearby = "".join(tokens.masked[max(place - 30, 0) : place + 30])
        return nearby.islower() and pipeline.recaser.usual(following) == following
    return _is_capitalized_as_a_start(following, pipeline)


def _is_a_common_start(word: str, pipeline: TextPipeline) -> bool:
    """Words are numbered as they first occur, so the commonest have the lowest numbers."""
    number = pipeline.known[pipeline.truecaser.case.lower(word)] if pipeline.known else 0
    return 0 < number < _COMMON_WORDS and _is_capitalized_as_a_start(word, pipeline)


def _is_capitalized_as_a_start(word: str, pipeline: TextPipeline) -> bool:
    """Whether the word has a capital that it lacks inside sentences."""
    case = pipeline.truecaser.case
    if len(word) > 1 and word.isupper():
        word = word[0] + case.lower(word[1:])
    return word in pipeline.truecaser.lowered
