"""Sees to it that a translation has each protected span and number of its source exactly once."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from torchsmt.text.draft import Draft, Origin, Word
from torchsmt.text.numbers import NumberMarks, values_in
from torchsmt.text.passage import Passage
from torchsmt.text.scripts import is_unspaced, untied
from torchsmt.text.spans import Kind
from torchsmt.text.tokens import STAND_IN

_SUSPECT = re.compile(r"[\d%‰{}<>\\$€£¥°]")  # what a translation may not make up
_UNNUMBERED = re.compile(r"%(?![({]|\d+\$|%|[A-Z_]+%).*|\{(?:[!:].*)?\}")  # %s and {}: order counts


@dataclass
class Account:
    """How a translation stands to the protected tokens of its source."""

    matched: dict[int, Word] = field(default_factory=dict)  # by source position
    lost: list[int] = field(default_factory=list)
    invented: list[Word] = field(default_factory=list)

    @property
    def is_faithful(self) -> bool:
        return not (self.lost or self.invented)


def account_for(draft: Draft, passage: Passage, in_glossary: Collection[int]) -> Account:
    """`in_glossary` are the source positions whose translation the user has dictated."""
    account = Account()
    suspects = [
        word
        for word in draft.words
        if not word.form.isalpha() and word.text is None and _SUSPECT.search(word.form)
    ]
    wanted = sorted(place for place in passage.kinds if place not in in_glossary)
    if not (suspects or wanted):
        return account
    used: set[int] = set()  # the ids of words
    for only_linked in True, False:
        for place in wanted:
            if place in account.matched:
                continue
            for word in suspects:
                is_free = id(word) not in used and (place in word.sources or not only_linked)
                if is_free and _renders(word, passage, place):
                    account.matched[place] = word
                    used.add(id(word))
                    break
    account.lost = [place for place in wanted if place not in account.matched]
    spare = Counter(
        part
        for place, form in enumerate(passage.forms)
        if place not in passage.kinds
        for part in _parts(form)
    )
    unclaimed = set(map(id, suspects)) - used
    for word, following in zip(draft.words, [*draft.words[1:], None], strict=True):
        if id(word) in unclaimed:
            # In a script without spaces, a number is one word with what follows: 5月 is May.
            is_joined = following is not None and is_unspaced(following.form[0])
            sources = word.sources + (following.sources if following and is_joined else [])
            if not is_joined:  # the "Nr." of "Nr. 5" brings no number of its own
                sources = [s for s in sources if passage.kinds.get(s + 1) is not Kind.NUMBER]
            if not _is_warranted(word, sources, passage, spare):
                account.invented.append(word)
    return account


def _renders(word: Word, passage: Passage, place: int) -> bool:
    form = passage.forms[place]
    if passage.kinds[place] is Kind.NUMBER and word.form != STAND_IN:
        has_sign = re.search(r"[$€£¥°%]", word.form)
        return not has_sign and values_in(word.form) == values_in(form)
    return word.form == form


def _parts(form: str) -> list[str]:
    """The numbers and suspect signs in a token."""
    return values_in(form) + [c for c in _SUSPECT.findall(form) if not c.isdigit()]


def _is_warranted(word: Word, sources: list[int], passage: Passage, spare: Counter[str]) -> bool:
    """Whether the source has the same elsewhere, or the word translates words, as 18 does
    "dix-huit". A sign that would read as markup is never taken on trust."""
    if word.form == STAND_IN:
        return False
    parts = Counter(_parts(word.form))
    if parts <= spare:
        spare.subtract(parts)
        return True
    has_placeholders = Kind.PLACEHOLDER in passage.kinds.values()
    if not parts.keys().isdisjoint("{}<>\\" + "%" * has_placeholders):
        return False
    linked = (passage.forms[place] for place in sources if place not in passage.kinds)
    return any(character.isalpha() for form in linked for character in form)


def restore_protected(
    draft: Draft, passage: Passage, account: Account, marks: tuple[NumberMarks, NumberMarks]
) -> None:
    """Drop what is invented, put back what is lost, and write each span as it was typed.

    `marks` are those of the source language and of the target.
    """
    invented = set(map(id, account.invented))
    draft.words = [word for word in draft.words if id(word) not in invented]
    matched = dict(account.matched)
    for place in account.lost:
        form = passage.forms[place]
        matched[place] = Word(form, form, Origin.COPIED, draft.source_rules[place], [place])
        draft.words.insert(draft.boundary(place), matched[place])
    _keep_order_of_unnumbered(draft, passage, matched)
    for place, word in matched.items():
        kind = passage.kinds[place]
        word.is_fixed = True
        if kind is Kind.NUMBER and word.origin == Origin.RULE:
            group = marks[1].group
            word.token = word.form.replace(" ", group if group.isspace() else " ")
        elif kind is Kind.QUANTITY or (kind is Kind.NUMBER and not _is_version(passage, place)):
            word.token = marks[0].respell(passage.typed[place], marks[1])
        else:
            word.token = untied(passage.typed[place])


def _is_version(passage: Passage, place: int) -> bool:
    """As in "Python 3.11" and "section 3.1", where the dot is no decimal mark."""
    if place == 0 or not re.fullmatch(r"\d{1,2}\.\d{1,2}", passage.forms[place]):
        return False
    before = passage.forms[place - 1]
    return before[0].isupper() or before in ("version", "section", "chapter", "v.", "§")


def _keep_order_of_unnumbered(draft: Draft, passage: Passage, matched: dict[int, Word]) -> None:
    """A program fills in %s and %d from left to right, so they cannot change places."""
    places = sorted(
        place
        for place in matched
        if passage.kinds[place] is Kind.PLACEHOLDER and _UNNUMBERED.fullmatch(passage.typed[place])
    )
    ids = {id(matched[place]) for place in places}
    matched.update(zip(places, (word for word in draft.words if id(word) in ids), strict=True))
