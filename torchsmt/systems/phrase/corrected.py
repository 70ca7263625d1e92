"""The phrase pairs of a user's corrections, as options of the search."""

from collections.abc import Sequence

import torch

from torchsmt.features.builtin import LanguageModel, StoredScores
from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.forced import Forced
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.draft import Origin
from torchsmt.text.guessing import GuessValues
from torchsmt.text.vocabulary import OpenVocabulary

_ORIENTATIONS = 0.7, 0.1, 0.2  # monotone, swap and discontinuous
# What follows is in nats of the language model.
_WORD_COST = 4.0  # what words cost beyond this is given back, since that model was not taught them
_RELIEF = 1.5  # times over, for they also make the words after them dearer
_SHARE_WEIGHT = 2.0  # of the log of an offer's share
_CORPUS_WEIGHT = 0.7  # of the log of how much oftener the corpus has a single source word


def corrected_options(
    sentences: Sequence[Sentence], source: Ragged, scorer: LogLinear, vocabulary: OpenVocabulary
) -> Forced:
    """Returns the sentences' offers, with the columns of `PhrasePairs` too.

    No table has counted them. So their scores are set to make up for the cost of their rare words,
    and to favour those that the corrections agree on.
    """
    device = source.values.device
    offers = [offer for sentence in sentences for offer in sentence.offers]
    spans = [(row, o.start, o.end) for row, s in enumerate(sentences) for o in s.offers]
    sentence, start, end = source.values.new_tensor(spans).unbind(1)
    evidence = [(offer.share, offer.familiarity / offer.count) for offer in offers]
    share, outweighed = scorer.weights.new_tensor(evidence).unbind(1)
    target = Ragged.from_lists((vocabulary.add_all(o.target) for o in offers), device)

    ((name, language_model),) = scorer.of_kind(LanguageModel).items()
    cost = -language_model.estimate(Edges({"target": target}, sentences, vocabulary))[:, 0]
    nats = _RELIEF * (cost - _WORD_COST * target.lengths).relu()
    nats = nats + _SHARE_WEIGHT * share.log() - _CORPUS_WEIGHT * outweighed.log1p()
    (table,) = scorer.of_kind(StoredScores)
    table_weights = scorer.weights_of(table)
    score = nats * scorer.weights_of(name).abs() / table_weights.abs().sum().clamp(min=1e-6)
    columns = {
        "target": target,
        "links": Ragged.from_pairs((offer.links for offer in offers), device),
        "origin": torch.full_like(start, Origin.CORRECTED),
        "guess": score.new_zeros((len(offers), len(GuessValues._fields))),
        "scores": score[:, None] * table_weights.sign(),
        "reordering": score.new_tensor(2 * _ORIENTATIONS).log().expand(len(offers), -1),
    }
    return Forced(source.offsets[sentence] + start, end - start, columns)
