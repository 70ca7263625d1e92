"""Raw text to tokens. Punctuation comes off the edges of words; what is inside a word stays."""

import re
from collections.abc import Iterable
from functools import cached_property, lru_cache

import regex

from torchsmt.text.languages import base_language
from torchsmt.text.scripts import UNSPACED

APOSTROPHES = "'’‘ʼ´`"

_GAP = re.compile(r"([\s\u200b]+)")
_INITIALS = regex.compile(r"(?:\p{L}\.)+\p{L}")
_ENGLISH = r"n['’]t|['’](?:s|m|d|re|ve|ll)"
_ELIDED = r"(?:[cdjlmnst]|qu|jusqu|lorsqu|puisqu|quoiqu|un|[dn]ell|[ad]a?ll|sull|quest|quell)['’]"
_BEFORE_CLITIC = regex.compile(rf"(?i)(?<=\w)(?=(?:{_ENGLISH})$)")
_AFTER_ELISION = regex.compile(rf"(?i)(?<=^{_ELIDED})")
_CLITICS = {"en": _BEFORE_CLITIC, "fr": _AFTER_ELISION, "it": _AFTER_ELISION, "ca": _AFTER_ELISION}
ENCLITIC = re.compile(_ENGLISH, re.IGNORECASE)
PROCLITIC = re.compile(_ELIDED, re.IGNORECASE)
_ORDINALS_TAKE_A_DOT = frozenset(
    ["de", "cs", "da", "et", "fi", "hu", "is", "lv", "no", "pl", "sk", "sl", "tr"]
)


def _token_pattern(letters: str, learned: bool) -> regex.Pattern[str]:
    extra = regex.escape(letters, special_only=False)
    letter = rf"[[\p{{L}}\p{{N}}\p{{M}}_\u200c\u200d\u00ad{extra}]--[{UNSPACED}]]"
    word_start = rf"[{extra}]{{0,3}}" if letters else ""
    in_url = rf'[[!-~{letter}]--["<>()]]'
    more_inner = r"|[‘´`]|(?<=\p{L}):(?=\p{Ll})" if learned else ""
    return regex.compile(
        rf"""
          (?: [a-zA-Z][a-zA-Z+]{{1,15}}:// | www\. | (?:[a-z0-9-]{{1,63}}\.){{1,5}}[a-z]{{2,6}}/
            | ^(?:~|\.\.?)?/(?=[\w.]) )                                             # URL or path
          (?: {in_url}*+ \( {in_url}*+ \) )* (?: {in_url}*[{letter}/=] )?
        | </?[a-zA-Z][a-zA-Z0-9]{{0,15}}/?> | &\#?[a-zA-Z0-9]{{1,10}};              # markup
        | [\#*0-9]\ufe0f?\u20e3                                                     # keycap emoji
        | (?:[\#@]|(?<![{letter}\p{{Pe}}\p{{Pd}}.%\ufffc])[-+−.](?=\d))?            # tag or sign
          (?={word_start}[\p{{L}}\p{{N}}_]){letter}+
          (?: (?:[-‐‑'’./@&·°+=*\\]|(?<=\d)[,:](?=\d){more_inner}) {letter}+ )*     # inner marks
          (?:(?<=\p{{Lu}})(?:\+\+|\#)(?!{letter}))?                                 # C++, F#
        | \.{{2,}} | -{{2,}} | \|{{2,}} | \ufffc | \p{{GCB=Prepend}}++(?=\ufffc)
        | \X                                                                        # one character
        """,
        regex.VERBOSE | regex.VERSION1,
    )


def abbreviations_of(language: str) -> list[str]:
    """The words after which a full stop does not end a sentence, from sacremoses' lists."""
    from sacremoses.corpus import NonbreakingPrefixes  # slow to import, and only training needs it

    lists = NonbreakingPrefixes()
    if language not in lists.available_langs:
        return []
    return sorted({word for word in lists.words(language) if word.isalpha()})


def has_clitics(language: str) -> bool:
    """Whether we know what the language's apostrophes mean."""
    return language in _CLITICS


class Tokenizer:
    """Scripts written without spaces are split into characters. No character is ever rewritten.

    `letters` are signs that this language writes words with. It is None for a tokeniser that has
    not learned from a corpus: that of a parser, or of a model of format version 3 or earlier.
    """

    def __init__(
        self, language: str = "", abbreviations: Iterable[str] = (), letters: str | None = None
    ) -> None:
        self.language = language
        self.abbreviations = frozenset(abbreviations)
        self.letters = letters
        self._split = lru_cache(maxsize=1 << 17)(self._split_chunk)

    @staticmethod
    def for_language(language: str) -> "Tokenizer":
        language = base_language(language)
        return Tokenizer(language, abbreviations_of(language))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Tokenizer, (self.language, self.abbreviations, self.letters)

    @property
    def is_learned(self) -> bool:
        return self.letters is not None

    def __call__(self, text: str) -> list[str]:
        return self.with_gaps(text)[0]

    def with_gaps(self, text: str) -> tuple[list[str], list[str]]:
        """The tokens, and the white space before each: " Hi, Al" has the gaps " ", "" and " "."""
        parts = _GAP.split(text)  # chunks, with the gaps between them
        last = len(parts) - (1 if parts[-1] else 3)
        tokens: list[str] = []
        gaps: list[str] = []
        for place in range(0 if parts[0] else 2, last + 1, 2):
            chunk = parts[place]
            gaps.append(parts[place - 1] if place else "")
            if chunk.isalpha() and chunk.isascii():  # most words, and quicker than the cache
                tokens.append(chunk)
                continue
            chunk_tokens = self._split(chunk, place == last)
            tokens += chunk_tokens
            gaps += [""] * (len(chunk_tokens) - 1)
        return tokens, gaps

    def keeps_apostrophe(self, word: str) -> bool:
        """Whether an apostrophe at the end of this word, which closes no quotation, is its own."""
        if _CLITICS.get(self.language) is _AFTER_ELISION:
            return word[-1].isalpha()
        return word[-1].isalpha() and not has_clitics(self.language)

    @property
    def dots_ordinals(self) -> bool:
        return self.language in _ORDINALS_TAKE_A_DOT

    def takes_dot(self, word: str) -> bool:
        """Whether a dot after the word is part of it, unless that ends the line."""
        if word.isdigit():
            return len(word) <= 2 and self.dots_ordinals
        return word in self.abbreviations or _INITIALS.fullmatch(word) is not None

    @cached_property
    def _pattern(self) -> regex.Pattern[str]:
        letters = self.letters or ""
        return _token_pattern(letters + "’‘" * ("'" in letters), self.is_learned)

    def _split_chunk(self, chunk: str, ends_line: bool) -> tuple[str, ...]:
        tokens: list[str] = []
        clitics = _CLITICS.get(self.language)
        for token in self._pattern.findall(chunk):
            if token == "." and tokens and not ends_line and self.takes_dot(tokens[-1]):
                tokens[-1] += token
            elif clitics and ("'" in token or "’" in token):
                tokens.extend(part for part in clitics.split(token) if part)
            else:
                tokens.append(token)
        return tuple(tokens)
