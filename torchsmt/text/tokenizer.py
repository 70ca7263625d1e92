"""Raw text to tokens. Punctuation comes off the edges of words; what is inside a word stays."""

from collections.abc import Iterable
from functools import lru_cache

import regex

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_LETTER = rf"[[\p{{L}}\p{{N}}\p{{M}}_\u200c\u200d\u00ad]--[{_UNSPACED}]]"
_IN_URL = rf'[[!-~{_LETTER}]--["<>()]]'
_TOKEN = regex.compile(
    rf"""
      (?: [a-zA-Z][a-zA-Z+]{{1,15}}:// | www\. | (?:[a-z0-9-]{{1,63}}\.){{1,5}}[a-z]{{2,6}}/
        | ^(?:~|\.\.?)?/(?=[\w.]) )                                                  # URL or path
      (?: {_IN_URL}*+ \( {_IN_URL}*+ \) )* (?: {_IN_URL}*[{_LETTER}/=] )?
    | </?[a-zA-Z][a-zA-Z0-9]{{0,15}}/?> | &\#?[a-zA-Z0-9]{{1,10}};                  # markup
    | [\#*0-9]\ufe0f?\u20e3                                                         # keycap emoji
    | (?:[\#@]|(?<![{_LETTER}\p{{Pe}}\p{{Pd}}.%])[-+−.](?=\d))?                      # tag or sign
      (?=[\p{{L}}\p{{N}}_]){_LETTER}+
      (?: (?:[-‐‑'’./@&·°+=*\\]|(?<=\d)[,:](?=\d)) {_LETTER}+ )*                     # inner marks
      (?:(?<=\p{{Lu}})(?:\+\+|\#)(?!{_LETTER}))?                                    # C++, F#
    | \.{{2,}} | -{{2,}} | \|{{2,}}
    | \X                                                                            # one character
    """,
    regex.VERBOSE | regex.VERSION1,
)
_INITIALS = regex.compile(r"(?:\p{L}\.)+\p{L}")
_ENGLISH_CLITIC = regex.compile(r"(?i)(?<=\w)(?=(?:n['’]t|['’](?:s|m|d|re|ve|ll))$)")
_ELISION = regex.compile(
    r"(?i)(?<=^(?:[cdjlmnst]|qu|jusqu|lorsqu|puisqu|quoiqu|un|[dn]ell|[ad]a?ll|sull|quest|quell)['’])"
)
_CLITICS = {"en": _ENGLISH_CLITIC, "fr": _ELISION, "it": _ELISION, "ca": _ELISION}
_ORDINALS_TAKE_A_DOT = {
    "de",
    "cs",
    "da",
    "et",
    "fi",
    "hu",
    "is",
    "lv",
    "no",
    "pl",
    "sk",
    "sl",
    "tr",
}


def base_language(code: str) -> str:
    """The code without its region: de for de-CH."""
    return code.lower().replace("_", "-").partition("-")[0]


def abbreviations_of(language: str) -> list[str]:
    """The words after which a full stop does not end a sentence, from sacremoses' lists."""
    from sacremoses.corpus import NonbreakingPrefixes  # slow to import, and only training needs it

    lists = NonbreakingPrefixes()
    if language not in lists.available_langs:
        return []
    return sorted({word for word in lists.words(language) if word.isalpha()})


class Tokenizer:
    """Scripts written without spaces are split into characters. No character is ever rewritten."""

    def __init__(self, language: str = "", abbreviations: Iterable[str] = ()) -> None:
        self.language = language
        self.abbreviations = frozenset(abbreviations)
        self._split = lru_cache(maxsize=1 << 16)(self._split_chunk)

    @staticmethod
    def for_language(language: str) -> "Tokenizer":
        language = base_language(language)
        return Tokenizer(language, abbreviations_of(language))

    def __call__(self, line: str) -> list[str]:
        return [token for chunk in self.chunks(line) for token in chunk]

    def chunks(self, line: str) -> list[tuple[str, ...]]:
        """The tokens, grouped as they stood between spaces."""
        chunks = line.replace("\u200b", " ").split()
        last = len(chunks) - 1
        return [self._split(chunk, i == last) for i, chunk in enumerate(chunks)]

    def _split_chunk(self, chunk: str, ends_line: bool) -> tuple[str, ...]:
        tokens: list[str] = []
        clitics = _CLITICS.get(self.language)
        for token in _TOKEN.findall(chunk):
            if token == "." and tokens and not ends_line and self._takes_dot(tokens[-1]):
                tokens[-1] += token
            elif clitics and ("'" in token or "’" in token):
                tokens.extend(part for part in clitics.split(token) if part)
            else:
                tokens.append(token)
        return tuple(tokens)

    def _takes_dot(self, word: str) -> bool:
        if word.isdigit():
            return len(word) <= 2 and self.language in _ORDINALS_TAKE_A_DOT
        return word in self.abbreviations or _INITIALS.fullmatch(word) is not None


def is_unspaced(character: str) -> bool:
    """Whether the character is of a script that puts no spaces between words."""
    return _UNSPACED_CHARACTER.match(character) is not None


_UNSPACED_CHARACTER = regex.compile(rf"[{_UNSPACED}\u3001-\u303f\uff01-\uff60]")
