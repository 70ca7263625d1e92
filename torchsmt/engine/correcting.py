"""A model's corrections: checking new ones, and keeping what was learned in step with the file."""

import threading
from collections.abc import Iterable

import torch

from torchsmt.align.links import Linked
from torchsmt.align.new_pairs import LINK_MODEL, LinkModel, learn_link_model
from torchsmt.align.settings import AlignSettings
from torchsmt.engine.corrected import Corrected
from torchsmt.engine.engine import Engine
from torchsmt.engine.preparation import checked_segments, require_short
from torchsmt.errors import InputError
from torchsmt.ops.backend import without_kernels
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.table import RuleTable
from torchsmt.storage.corrections import Correction
from torchsmt.storage.files import Bundle
from torchsmt.systems.contract import WORDS, vocabularies_in
from torchsmt.text.reader import read_line
from torchsmt.text.reading import require_same_length

_COPIES = 10  # of a word's one-word rules together, when they stand in for a corpus
_TARGET_GIVEN_SOURCE = 2  # among a phrase pair's scores

_updating = threading.Lock()


class UnfitCorrectionError(InputError):
    def __init__(self, place: int, cause: str) -> None:
        self.place = place
        self.cause = cause
        super().__init__(f"Correction {place + 1}: {cause}")


def learn(engine: Engine, sources: Iterable[str], targets: Iterable[str]) -> None:
    """Keep all of the pairs, or none."""
    if engine.is_from_moses:
        raise InputError("A model read from a moses.ini cannot learn corrections.")
    sides = checked_segments(sources), checked_segments(targets)
    require_same_length(("The source", sides[0]), ("the target", sides[1]))
    corrections = []
    for place, (source, target) in enumerate(zip(*sides, strict=True)):
        if not (isinstance(source, str) and isinstance(target, str)):
            raise UnfitCorrectionError(place, "give text, not trees.")
        correction = Correction(source.strip(), target.strip())
        for side, pipeline in zip(correction, engine.pipelines, strict=True):
            if "\n" in side or "\r" in side or "\0" in side:
                raise UnfitCorrectionError(place, "each side must be one line of text.")
            if not (forms := read_line(side, pipeline).forms):
                raise UnfitCorrectionError(place, "one side has no text.")
            require_short(forms, place)
        corrections.append(correction)
    engine.corrections.add(corrections)


def corrected_by(engine: Engine) -> Corrected | None:
    """What the model has learned from the corrections that it has now, if it has any."""
    with _updating:
        wanted = engine.corrections.read()
        if not wanted:
            return None
        corrected = engine.corrected
        if corrected is None or wanted[: len(corrected.learned)] != corrected.learned:
            corrected = Corrected(engine.pipelines, _link_model(engine))
        if new := wanted[len(corrected.learned) :]:
            corrected.learn(new)
        engine.corrected = corrected
        return corrected


def _link_model(engine: Engine) -> LinkModel:
    if LINK_MODEL in engine.parts:
        return engine.parts.shared(LINK_MODEL, LinkModel)
    with without_kernels():
        rules = [_word_rules(engine.parts["phrases"])] if "phrases" in engine.parts else []
        vocabularies = engine.parts.shared(WORDS, vocabularies_in)
        return LinkModel(learn_link_model(rules, vocabularies, AlignSettings()))


def _word_rules(phrases: Bundle) -> Linked:
    """A model of format 5 or earlier has no aligner. Its rules for single words, each repeated by
    its probability, serve as the corpus to make one from."""
    table = RuleTable(phrases)
    keys = table.branches.keys()
    words = keys[keys < 1 << 32]  # the branches that leave the root
    rule_to_word, rules = table.rules(table.follow(torch.zeros_like(words), words))
    copies = (_COPIES * rules["scores"][:, _TARGET_GIVEN_SOURCE].exp()).add(0.8).long()
    source = Ragged.from_padded(words[rule_to_word][:, None])
    pairs = Linked(source, rules["target"], rules["links"])
    return pairs.select(torch.repeat_interleave(copies))
