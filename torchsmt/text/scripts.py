"""What kind of characters a token is made of."""

from functools import lru_cache

import regex

UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"

# Marks the side on which a sign touches its neighbour: "Kinder- und" has the token "⁀-".
TIE = "⁀"

_UNSPACED_CHARACTER = regex.compile(rf"[{UNSPACED}\u3001-\u303f\uff01-\uff60]")


@lru_cache(maxsize=1 << 14)
def is_unspaced(character: str) -> bool:
    """Whether the character is of a script that puts no spaces between words."""
    return _UNSPACED_CHARACTER.match(character) is not None


def is_word(token: str) -> bool:
    """Whether the token has a letter or a digit. The others are *signs*."""
    return token[0].isalnum() or any(map(str.isalnum, token))


def untied(token: str) -> str:
    return token.strip(TIE) or token
