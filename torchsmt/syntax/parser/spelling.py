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
    """Return the word itself, and then its shape, prefixes, suffixes and inner trigrams.

    "Hunde" gives =hunde, ~Aa, <h, <hu, <hun, <hund, e>, de>, nde>, unde>, hunde> and -und-.
    """
    form = form[-40:].translate(_TYPOGRAPHY)
    word = regex.sub(r"\d", "0", form.lower())
    shape = form
    for pattern, symbol in _SHAPES:
        shape = regex.sub(pattern, symbol, shape)
    prefixes = [f"<{word[:length]}" for length in (1, 2, 3, 4) if length < len(word)]
    suffixes = [f"{word[-length:]}>" for length in (1, 2, 3, 4, 5) if length <= len(word)]
    trigrams = [f"-{word[start : start + 3]}-" for start in range(1, min(len(word) - 3, 12))]
    return f"={word}", f"~{shape[:5]}", *prefixes, *suffixes, *trigrams


@lru_cache(maxsize=1 << 17)
def edit_between(form: str, lemma: str) -> Edit:
    """Return what to change around the longest stretch that the form and the lemma share.

    "gemacht" and "machen" share "mach", which gives ("ge", "", "t", "en", False).
    """
    lower_form = form.lower()
    lower_lemma = lemma.lower()
    matcher = SequenceMatcher(None, lower_form, lower_lemma, autojunk=False)
    form_start, lemma_start, length = matcher.find_longest_match()
    old_prefix = lower_form[:form_start]
    new_prefix = lower_lemma[:lemma_start]
    old_suffix = lower_form[form_start + length :]
    new_suffix = lower_lemma[lemma_start + length :]
    keep_case = lemma != lower_lemma
    return old_prefix, new_prefix, old_suffix, new_suffix, keep_case


def apply_edit(form: str, edit: Edit) -> str | None:
    """Return the lemma, or None if the edit does not fit the word."""
    old_prefix, new_prefix, old_suffix, new_suffix, keep_case = edit
    lower = form.lower()
    if not (lower.startswith(old_prefix) and lower[len(old_prefix) :].endswith(old_suffix)):
        return None
    word = form if keep_case and len(lower) == len(form) else lower
    stem = word[len(old_prefix) : len(word) - len(old_suffix)]
    lemma = new_prefix + stem + new_suffix
    return lemma or None
