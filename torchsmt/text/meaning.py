"""Finds what a translation leaves out of its source: a negation, or a content word."""

from collections.abc import Callable
from dataclasses import dataclass

from torchsmt.text.draft import Draft
from torchsmt.text.negation import is_listed, negations, sure_negations
from torchsmt.text.passage import Passage

_TELLING_LETTERS = 5  # of a word that may hold a negation in itself, as "unable" does


@dataclass(frozen=True)
class NegationCheck:
    source: frozenset[str]
    target: frozenset[str]

    @staticmethod
    def between(source: str, target: str) -> "NegationCheck":
        """For two language codes. It finds nothing unless the negations of both are listed."""
        if not (is_listed(source) and is_listed(target)):
            return NegationCheck(frozenset(), frozenset())
        return NegationCheck(sure_negations(source), negations(target))

    def lost(self, draft: Draft, passage: Passage) -> list[int]:
        """The places of the source's negations, if the translation has none in their stead."""
        places = self.places(passage)
        if not places or any(word.form.lower() in self.target for word in draft.words):
            return []
        telling = (w for w in draft.words if len(w.form) >= _TELLING_LETTERS or w.text is not None)
        translated = {place for word in telling for place in word.sources}
        return [place for place in places if place not in translated]

    def is_rendered(self, draft: Draft, passage: Passage) -> bool:
        """Whether a rule that reads a negation writes one, so that it is no stray word."""
        reading = {draft.source_rules[place] for place in self.places(passage)}
        return any(w.rule in reading and w.form.lower() in self.target for w in draft.words)

    def places(self, passage: Passage) -> list[int]:
        """Those of the source's negations."""
        return [place for place, form in enumerate(passage.forms) if form.lower() in self.source]


def left_out(draft: Draft, passage: Passage, is_content: Callable[[str], bool]) -> list[int]:
    """The places of the content words without a link, whose rule writes no word in their stead."""
    linked = {place for word in draft.words for place in word.sources}
    unlinked = [
        place
        for place, form in enumerate(passage.forms)
        if place not in linked and place not in passage.kinds and is_content(form)
    ]
    if not unlinked:
        return []
    with_spare_word = {w.rule for w in draft.words if not w.sources and len(w.form) > 3}
    excused = with_spare_word | draft.dropped
    return [place for place in unlinked if draft.source_rules[place] not in excused]
