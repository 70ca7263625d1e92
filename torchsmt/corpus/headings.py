"""What one cell of a table's first row may say: a language, a side, or just "text"."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import regex

from torchsmt.text.languages import base_language, language_code, language_key, languages_named

SOURCE = 0
TARGET = 1
SIDE_KEYS = ("source", "src", "source text"), ("target", "tgt", "trg", "target text")

_MOST_WORDS = 5
_MOST_CHARACTERS = 60
_DISTINCTIVE_LETTERS = 6  # shorter names of small languages are often words: Day, Even, Bench
_WORD = regex.compile(r"[\p{L}\p{M}]+|\d+")
_SENTENCE_END = regex.compile(r"[.!?…。！？][\p{Pf}\"']?$")

_SOURCE_WORDS = """
source src original msgid ausgangstext ausgangssprache quellsprache originaltext originale
origineel brontekst brontaal källtext kildetekst lähdeteksti oryginał originál оригинал оригінал
исходный 原文 源文 源语言 원문
"""
_TARGET_WORDS = """
target tgt trg translation translated msgstr zieltext zielsprache übersetzung traduction
traducción traduzione tradução traducció traducere vertaling doeltekst doeltaal översättning
oversættelse oversettelse käännös tłumaczenie překlad preklad fordítás çeviri terjemahan μετάφραση
перевод переклад превод ترجمة الترجمة ترجمه תרגום अनुवाद 译文 譯文 訳文 翻译 翻譯 翻訳 目标语言 번역
"""
# These are everyday words too, so that one of them alone makes no header.
_EVERYDAY_SOURCE_WORDS = """
input quelle quelltext ausgang origen fuente origine sorgente origem fonte bron källa kilde lähde
źródło zdroj forrás kaynak sumber πηγή источник джерело المصدر מקור स्रोत
"""
_EVERYDAY_TARGET_WORDS = """
output ziel cible destination destino objetivo meta destinazione alvo doel mål kohde cel cíl cél
hedef στόχος цель ціль الهدف יעד लक्ष्य
"""
_COLUMN_WORDS = """
text texts sentence sentences segment string phrase term terms word language lang column col
satz sätze begriff benennung wort sprache spalte texte terme mot langue colonne texto frase oración
término palabra idioma lengua columna testo termine lingua colonna termo língua coluna tekst zin
taal kolom język bahasa текст термин язык мова
"""
_SIDE_OF_WORD = dict.fromkeys(_SOURCE_WORDS.split(), SOURCE)
_SIDE_OF_WORD |= dict.fromkeys(_TARGET_WORDS.split(), TARGET)
_SIDE_OF_EVERYDAY_WORD = dict.fromkeys(_EVERYDAY_SOURCE_WORDS.split(), SOURCE)
_SIDE_OF_EVERYDAY_WORD |= dict.fromkeys(_EVERYDAY_TARGET_WORDS.split(), TARGET)


class Evidence(IntEnum):
    """How much a cell speaks for a header, and against an ordinary pair."""

    NONE = 0
    WORD = 1  # it can be a heading, but is likelier a word: "Day", "die", "Ziel"
    CODE = 2  # of a major language, which can be a word as well: "it", "cat"
    NAME = 3  # "Englisch", "text_de", "Translation"


@dataclass(frozen=True)
class Heading:
    text: str
    key: str  # by which --columns and the language flags can name it
    code: str  # with its region, if the cell is written as a code or is a common English name
    words: tuple[str, ...] = ()  # in lower case; none if the cell is too long for a heading
    languages: tuple[str, ...] = ()  # that it may name, the likeliest first
    side: int | None = None  # SOURCE or TARGET
    is_generic: bool = False  # like "Text" or "Term"
    evidence: Evidence = Evidence.NONE

    def names(self, language: str) -> bool:
        return base_language(language) in self.languages


def read_headings(cells: Sequence[str]) -> list[Heading]:
    cell_to_words = [_words_of(cell) for cell in cells]
    # A word that several cells have does not tell them apart: "review" in review_de, review_en.
    counts = Counter(word for words in cell_to_words for word in set(words))
    shared_words = {word for word, count in counts.items() if count > 1 and len(word) > 3}
    return [
        _read_heading(cell.strip(), words, shared_words)
        for cell, words in zip(cells, cell_to_words, strict=True)
    ]


def is_sentence(cell: str) -> bool:
    return len(cell.split()) > 3 or _SENTENCE_END.search(cell.strip()) is not None


def _words_of(cell: str) -> tuple[str, ...]:
    if len(cell) > _MOST_CHARACTERS or _SENTENCE_END.search(cell.strip()):
        return ()
    words = _WORD.findall(cell.lower())
    return tuple(words) if len(words) <= _MOST_WORDS else ()


def _read_heading(text: str, words: tuple[str, ...], shared_words: set[str]) -> Heading:
    heading = Heading(text, language_key(text), language_code(text), words)
    if heading.code:
        is_bare_code = len(text) <= 3 or ("(" in text and not languages_named(text))  # Handy (DE)
        language = base_language(heading.code)
        evidence = Evidence.CODE if is_bare_code else Evidence.NAME
        if len(language) > 2 or not languages_named(language):
            evidence = Evidence.WORD
        return replace(heading, languages=(language,), evidence=evidence)
    if not words:
        return heading
    name = text.strip(":*#[] ")
    if languages := languages_named(name):
        return replace(heading, languages=languages, evidence=_evidence_of(name, languages))
    return _read_words(heading, shared_words)


def _evidence_of(name: str, languages: Sequence[str]) -> Evidence:
    is_major = len(languages[0]) == 2
    if name.isascii() and len(name) <= 3:
        return Evidence.CODE if is_major and not name.istitle() else Evidence.WORD
    return Evidence.NAME if is_major or len(name) >= _DISTINCTIVE_LETTERS else Evidence.WORD


def _read_words(heading: Heading, shared_words: set[str]) -> Heading:
    """Reads a heading such as "Zieltext", "Source (Deutsch)" or "sentence_en"."""
    side = None
    evidence = Evidence.NONE
    other_words = []
    for word in heading.words:
        if word in _SIDE_OF_WORD:
            side = _SIDE_OF_WORD[word]
            evidence = Evidence.NAME
        elif word in _SIDE_OF_EVERYDAY_WORD:
            side = _SIDE_OF_EVERYDAY_WORD[word]
            evidence = max(evidence, Evidence.WORD)
        elif word not in _COLUMN_WORDS.split():
            other_words.append(word)
    if not other_words:
        return replace(heading, side=side, is_generic=side is None, evidence=evidence)
    name = " ".join(word for word in other_words if word not in shared_words)
    if name == " ".join(heading.words):
        return heading
    languages = _languages_in_phrase(name)
    if not languages:
        return heading
    is_identifier = " " not in heading.text
    if len(languages[0]) == 2 and (is_identifier or len(name) > 3):
        evidence = Evidence.NAME
    elif len(languages[0]) > 2 or side is None:
        evidence = Evidence.WORD
    return replace(heading, languages=languages, side=side, evidence=evidence)


def _languages_in_phrase(name: str) -> tuple[str, ...]:
    """Beside another word, a name may be inflected ("englischer") or be a code ("pt br")."""
    code = base_language(language_code(name.replace(" ", "-")))
    stems = [name[:-1], name[:-2]] if len(name) > _DISTINCTIVE_LETTERS else []
    for spelling in code, name, *stems:
        if languages := languages_named(spelling):
            return languages
    return ()
