"""What kind of characters a token is made of."""

import unicodedata
from functools import lru_cache

import regex

UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"

# Marks the side on which a sign touches its neighbour: "Kinder- und" has the token "⁀-".
TIE = "⁀"
COLONS = ":", "："

_LONGEST_WORD = 40
_UNSPACED_CHARACTER = regex.compile(rf"[{UNSPACED}\u3001-\u303f\uff01-\uff60]")


@lru_cache(maxsize=1 << 14)
def is_unspaced(character: str) -> bool:
    """Whether the character is of a script that puts no spaces between words."""
    return _UNSPACED_CHARACTER.match(character) is not None


def is_word(token: str) -> bool:
    """Whether the token has a letter or a digit. The others are *signs*."""
    return token[0].isalnum() or any(map(str.isalnum, token))


def is_open_word(token: str) -> bool:
    """Whether it is a word that could have a translation, unlike a number, a sign, an address or a
    name in a program."""
    if len(token) > _LONGEST_WORD or not any(map(str.isalpha, token)):
        return False
    return not any(character.isdigit() or character in "./@_\\#&=%${}<>` " for character in token)


def untied(token: str) -> str:
    return token.strip(TIE) or token


def is_letters(word: str) -> bool:
    """Unlike `str.isalpha`, it takes vowel signs for letters, as in राम."""
    return word.isalpha() or all(unicodedata.category(character)[0] in "LM" for character in word)


def script_of(word: str) -> str:
    """That of its first letter, as the first word of its Unicode name: LATIN, CHEROKEE."""
    letter = next(filter(str.isalpha, word), " ")
    return unicodedata.name(letter, "?").partition(" ")[0]
