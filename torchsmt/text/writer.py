"""The way out: from a system's words to text as the target language writes it.

It undoes the steps of `reader.py`, the last first.
"""

import html
import re
from collections.abc import Sequence

from torchsmt.text.draft import Draft, Origin, Word
from torchsmt.text.passage import Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import QUOTES
from torchsmt.text.quoting import restore_brackets, restore_quotations
from torchsmt.text.recasing import Style
from torchsmt.text.scripts import COLONS, TIE, is_open_word, is_unspaced, is_word, untied
from torchsmt.text.spacing import WORD
from torchsmt.text.spans import BLOCK, Kind
from torchsmt.text.tagging import Slot, place_markup
from torchsmt.text.tokenizer import ENCLITIC

_TRANSLATED = Origin.RULE, Origin.GUESSED, Origin.CORRECTED
_BEFORE_NO_COLON = frozenset([*".。,，;；", *COLONS])
_ANY_WORD = "x"  # stands for a token that is spaced as a word, whatever signs it has
_BETWEEN_SENTENCES = re.compile(r"((?:</[^<>]*>)*+)\s*+((?:<(?!br)\w[^<>]*(?<!/)>)*+)")


def write_sentence(draft: Draft, passage: Passage, target: TextPipeline) -> str:
    """For a draft whose protected spans are restored. It may gain or lose quotation marks."""
    if target.tokenizer is None:
        return " ".join(filter(None, (_text_of(word) for word in draft.words)))
    _spell(draft.words, target)
    if passage.is_raw:
        restore_brackets(draft, passage)
    starts_of_speech = restore_quotations(draft, passage, target) if passage.is_raw else []
    if passage.has_colon and draft.words[1:] and draft.words[-1].form in _BEFORE_NO_COLON:
        draft.words.pop()  # the colon takes its place
    if target.contractions.joins:
        _contract(draft.words, target)
    texts = _cased(draft.words, passage, target, starts_of_speech)
    for sign, entity in passage.escapes.items():
        pairs = zip(texts, draft.words, strict=True)
        texts = [
            t if w.is_fixed or html.unescape(t) != t else t.replace(sign, entity) for t, w in pairs
        ]
    gaps = _gaps(draft.words, texts, passage, target)
    if passage.markup:
        gaps = list(map(_with_marks, [*gaps, ""], place_markup(draft, passage)))
        texts.append("")
    text = "".join([part for pair in zip(gaps, texts, strict=True) for part in pair])
    return text + _colon(draft.words, target) if passage.has_colon else text


def treat_unknown(draft: Draft, passage: Passage, drop: bool) -> None:
    """Drop each word that was copied for want of a translation, or put a * before it."""
    kept = []
    for word in draft.words:
        is_unknown = word.origin == Origin.COPIED and is_open_word(word.token)
        if is_unknown and passage.kinds.keys().isdisjoint(word.sources):
            if drop:
                draft.dropped.add(word.rule)
                continue
            word.text = f"*{word.token}"
        kept.append(word)
    draft.words = kept


def write_words(words: Sequence[str], target: TextPipeline) -> str:
    """For words that translate no sentence, such as those of a reference tree."""
    draft = Draft([Word(word, word) for word in words], [], [])
    return write_sentence(draft, Passage((), ()), target)


def join_sentences(texts: Sequence[str], furniture: Sequence[str], target: TextPipeline) -> str:
    """The line. Between two sentences and their tags goes the gap that the target has there."""
    parts = [furniture[0]]
    for text, following, between in zip(texts, texts[1:], furniture[1:], strict=False):
        tags = _BETWEEN_SENTENCES.fullmatch(between)
        if tags and not any(map(BLOCK.fullmatch, re.findall(r"</?(\w+)", between))):
            is_unspaced_text = text and following and is_unspaced(text[-1])
            gap = target.spacing.gap(text[-1], following[0]) if is_unspaced_text else " "
            between = tags[1] + gap + tags[2]
        parts += text, between
    return "".join([*parts, *texts[-1:], *furniture[1:][-1:]])


def _text_of(word: Word) -> str:
    return word.token if word.text is None else word.text


def _spell(words: Sequence[Word], target: TextPipeline) -> None:
    """Undo the folding of typography in the words that rules wrote."""
    for word in words:
        if word.origin in _TRANSLATED and not word.is_fixed and not word.token.isalpha():
            if word.form in QUOTES:
                word.token = target.quotes.spell(word.form)
                continue
            word.token = untied(word.token).replace("'", target.apostrophe)
            if word.token.startswith("&") and word.token.endswith(";"):  # from an older model
                word.token = word.form = html.unescape(word.token)


def _contract(words: Sequence[Word], target: TextPipeline) -> None:
    """Write "im" for the "in dem" of a model that learned from trees."""
    for start, size, contraction in target.contractions.find([_text_of(word) for word in words]):
        for word in words[start : start + size]:
            word.text = ""
        words[start].text = contraction


def _cased(
    words: Sequence[Word], passage: Passage, target: TextPipeline, starts_of_speech: Sequence[Word]
) -> list[str]:
    """What is written for each word, in the source's pattern of case."""
    texts = [_text_of(word) for word in words]
    truecaser = target.truecaser
    case = truecaser.case
    if passage.style is Style.UPPER or passage.stressed:
        for place, word in enumerate(words):
            is_stressed = passage.style is Style.UPPER or not passage.stressed.isdisjoint(
                word.sources
            )
            if is_stressed and not word.is_fixed:
                texts[place] = case.upper(texts[place])
    if not truecaser.capitalizes:
        return texts
    forms = [_ANY_WORD if word.origin == Origin.GLOSSARY else word.form for word in words]
    capitals = truecaser.starts(forms)[passage.starts_lower :]  # so "U.S." ends no sentence
    if passage.style is Style.TITLE:
        capitals = [p for p, word in enumerate(words) if not ENCLITIC.fullmatch(word.form)]
    if starts_of_speech:
        speech = set(map(id, starts_of_speech))
        capitals += [place for place, word in enumerate(words) if id(word) in speech]
    for place in capitals:
        text = texts[place]
        word = words[place]
        is_plain = text.islower() and "/" not in text and "@" not in text  # unlike "iPhone"
        if is_plain and word.origin in _TRANSLATED and not word.is_fixed:
            texts[place] = case.capitalize(text)
    return texts


def _gaps(
    words: Sequence[Word], texts: Sequence[str], passage: Passage, target: TextPipeline
) -> list[str]:
    """The white space before each word."""
    gaps = []
    previous = None
    for word, text in zip(words, texts, strict=True):
        if previous is None or not text:
            gaps.append("")
        elif word.origin == previous.origin == Origin.RULE and not passage.kinds:
            gaps.append(target.spacing.gap(previous.form, word.form))
        else:
            gaps.append(_gap_beside_a_copy(previous, word, passage, target))
        previous = word if text else previous
    return gaps


def _gap_beside_a_copy(left: Word, right: Word, passage: Passage, target: TextPipeline) -> str:
    """Neighbours in the source keep their gap, if one is a span that touched the other, as in
    "%(size)dKB", or a sign of whose spacing the target knows nothing."""
    forms = _spaced_as(left), _spaced_as(right)
    gap = target.spacing.gap(*forms)
    if not (passage.gaps and left.sources and right.sources):
        return gap
    before = left.sources[-1]
    after = right.sources[0]
    if after != before + 1:
        return gap
    typed = " " if passage.gaps[after] else ""
    kinds = passage.kinds.get(before), passage.kinds.get(after)
    is_unspaced_source = is_unspaced(passage.typed[before][-1]) or is_unspaced(
        passage.typed[after][0]
    )
    if Kind.PLACEHOLDER in kinds and all(map(is_word, forms)):
        return gap if typed or is_unspaced_source else ""
    if Kind.PLACEHOLDER in map(passage.kinds.get, range(before - 1, after + 2)) and "-" in forms:
        return typed  # as in "%s-Datei"
    is_copied_sign = [
        not is_word(form) and form not in QUOTES and untied(form) == passage.typed[place]
        for form, place in zip(forms, (before, after), strict=True)
    ]
    if any(is_copied_sign) and not is_unspaced_source and not target.spacing.knows(*forms):
        return typed if passage.typed[after] not in ".,;:!?" else gap
    return gap


def _spaced_as(word: Word) -> str:
    """The token by which a word's gaps are looked up."""
    if word.origin == Origin.GLOSSARY and word.text and is_word(word.text):
        return word.text[0] if is_unspaced(word.text[0]) else _ANY_WORD
    if word.origin == Origin.COPIED and TIE not in word.form and is_word(word.form):
        return word.form if word.form[0].isalnum() and word.form[-1].isalnum() else _ANY_WORD
    return word.form


def _with_marks(gap: str, slot: Slot) -> str:
    """An end tag sticks to the word before it, and a start tag to the word after it. A single
    mark brings the spaces that were typed around it."""
    parts: list[str] = []
    for markup, closes in slot:
        if not markup.is_pair:
            before, after = markup.spaces if gap or parts else ("", "")
            is_spaced = bool(parts) and parts[-1].endswith(" ")
            parts.append(f"{before * (not is_spaced)}{markup.opener}{after}")
            gap = ""
        elif closes:
            parts.append(markup.closer or "")
        else:
            parts += gap, markup.opener or ""
            gap = ""
    return "".join([*parts, gap])


def _colon(words: Sequence[Word], target: TextPipeline) -> str:
    """The colon of a label, as the target writes it."""
    last = _spaced_as(words[-1]) if words else _ANY_WORD
    has_wide = any(f"{role}\t：" in target.spacing.gaps for role in (WORD, "<unspaced>"))
    return "：" if has_wide else target.spacing.gap(last, ":") + ":"
