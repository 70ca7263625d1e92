"""What a model has learned from its corrections: whole sentences, and their phrase pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torchsmt.align.links import Link
from torchsmt.align.new_pairs import LinkModel
from torchsmt.storage.corrections import Correction, source_key
from torchsmt.text.offers import CorrectedPhrases, Links, Words
from torchsmt.text.passage import Line, Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reader import read_line
from torchsmt.text.reading import normalize
from torchsmt.text.scripts import is_open_word


@dataclass(frozen=True)
class Wording:
    """A translation as the user wrote it."""

    text: str
    tokens: tuple[str, ...]
    links: Links


class Corrected:
    """It only grows: after a removal, a new one is made."""

    def __init__(self, pipelines: tuple[TextPipeline, TextPipeline], links: LinkModel) -> None:
        self.learned: tuple[Correction, ...] = ()
        self.phrases = CorrectedPhrases(partial(links.counts, 0))
        self._pipelines = pipelines[0], pipelines[1].without_look_up()
        self._link_model = links
        self._by_line: dict[str, Wording] = {}
        self._by_sentence: dict[tuple[str, ...], Wording] = {}

    def of_line(self, line: str) -> Wording | None:
        return self._by_line.get(source_key(line))

    def of_sentence(self, passage: Passage) -> Wording | None:
        """For a sentence among others, or within tags or list markers."""
        return None if passage.markup else self._by_sentence.get(_sentence_key(passage))

    def learn(self, corrections: Sequence[Correction]) -> None:
        source_side, target_side = self._pipelines
        lines = [
            (read_line(normalize(source), source_side), read_line(normalize(target), target_side))
            for source, target in corrections
        ]
        all_links = self._link_model.link([(s.forms, t.forms) for s, t in lines])
        for correction, (source, target), links in zip(corrections, lines, all_links, strict=True):
            links = self._with_new_words(source.forms, target.forms, links)
            wording = Wording(correction.target.strip(), target.typed, tuple(links))
            self._by_line[source_key(correction.source)] = wording
            is_bare = not "".join(source.furniture).strip()
            if is_bare and len(source.passages) == 1 and not source.passages[0].markup:
                self._by_sentence[_sentence_key(source.passages[0])] = wording
            if links:
                fixed = _protected(source), _protected(target)
                self.phrases.add(source.forms, target.forms, wording.links, fixed)
        self.learned += tuple(corrections)

    def _with_new_words(self, source: Words, target: Words, links: list[Link]) -> list[Link]:
        """If both sides have as many unknown words without a link, those go together in order."""
        left_over = []
        for side, words in enumerate((source, target)):
            linked = {link[side] for link in links}
            counts = self._link_model.counts(side, words)
            places = (p for p, word in enumerate(words) if is_open_word(word) and not counts[p])
            left_over.append([place for place in places if place not in linked])
        sources, targets = left_over
        return (
            sorted([*links, *zip(sources, targets, strict=True)])
            if len(sources) == len(targets)
            else links
        )


def _sentence_key(passage: Passage) -> tuple[str, ...]:
    return *passage.typed, *":" * passage.has_colon


def _protected(line: Line) -> set[int]:
    """The positions of the protected tokens among all of the line's."""
    places: set[int] = set()
    start = 0
    for passage in line.passages:
        places.update(start + place for place in passage.kinds)
        start += len(passage.forms)
    return places
