"""How the parser sees a word, as a bag of pieces, and how it gets from a word to its lemma."""

from difflib import SequenceMatcher
from functools import lru_cache

import regex

Edit = tuple[str, str, str, str, bool]  # prefix out, prefix in, suffix out, suffix in, keep case

NO_EDIT: Edit = "", "", "", "", True
_SHAPES = ((r"\p{Lu}+", "A"), (r"[\p{Ll}\p{Lo}\p{M}]+", "a"), (r"\d+", "0"))
_TYPOGRAPHY = str.maketrans("’‘„“”«»–—", '\'\'"""""--')


@lru_cache(maxsize=1 << 17)
def pieces(form: str) -> tuple[str, ...]:
    """The word itself first, then its shape, prefixes, suffixes and inner trigrams."""
    form = form[-40:].translate(_TYPOGRAPHY)
    word = regex.sub(r"\d", "0", form.lower())
    shape = form
    for pattern, symbol in _SHAPES:
        shape = regex.sub(pattern, symbol, shape)
    edges = [f"<{word[:n]}" for n in (1, 2, 3, 4) if n < len(word)]
    edges += [f"{word[-n:]}>" for n in (1, 2, 3, 4, 5) if n <= len(word)]
    inner = [f"-{word[i : i + 3]}-" for i in range(1, min(len(word) - 3, 12))]
    return f"={word}", f"~{shape[:5]}", *edges, *inner


@lru_cache(maxsize=1 << 17)
def edit_between(form: str, lemma: str) -> Edit:
    """What to change around the longest stretch that the two share."""
    left = form.lower()
    right = lemma.lower()
    a, b, size = SequenceMatcher(None, left, right, autojunk=False).find_longest_match()
    return left[:a], right[:b], left[a + size :], right[b + size :], lemma != right


def apply_edit(form: str, edit: Edit) -> str | None:
    """The lemma, or None if the edit does not fit the word."""
    prefix, new_prefix, suffix, new_suffix, keep_case = edit
    lower = form.lower()
    if not (lower.startswith(prefix) and lower[len(prefix) :].endswith(suffix)):
        return None
    word = form if keep_case and len(lower) == len(form) else lower
    return new_prefix + word[len(prefix) : len(word) - len(suffix)] + new_suffix or None
