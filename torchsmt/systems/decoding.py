"""What every system gets around its `search`: parsing, batches, threads and reranking."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import torch

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Feature, GlobalFeature, InOrder
from torchsmt.features.forest_pass import ForestPass
from torchsmt.features.loglinear import weighted_sum
from torchsmt.features.replay import replay
from torchsmt.ops.devices import affordable_words, run_batches
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import ChoosesFeatures, HasForest
from torchsmt.systems.contract import System
from torchsmt.text.vocabulary import Vocabulary

T = TypeVar("T")

RERANKED = 100  # hypotheses that reranking features choose from, at least


def decode(system: System, sentences: Sequence[Sentence], n: int = 1, threads: int = 1) -> NBest:
    """The n best of each sentence: `search` in batches, and then the features that rerank."""
    features = rerankers(system)

    def decode_batch(batch: Sequence[Sentence]) -> NBest:
        if not features:
            return system.search(batch, n)
        nbest = system.search(batch, max(n, RERANKED))
        return rank(system, rescore(system, nbest, batch, features), n)

    return NBest.merge(_in_batches(system, decode_batch, sentences, threads))


def forests(
    system: System,
    sentences: Sequence[Sentence],
    edges: int,
    vocabulary: Vocabulary,
    threads: int = 1,
) -> Forest | None:
    """The search space of all sentences with the word ids of `vocabulary`, if the system has one
    that all its features score."""
    if not isinstance(system, HasForest) or rerankers(system):
        return None

    def forest_of(batch: Sequence[Sentence]) -> Forest | None:
        spelled = system.search_forest(batch, edges)
        if spelled is None:
            return None
        forest, spelling = spelled
        new_ids = spelling.ids_in(vocabulary).to(system.device)
        return replace(forest, words=forest.words.with_values(new_ids[forest.words.values]))

    batches = _in_batches(system, forest_of, sentences, threads)
    parts = [(forest, places) for forest, places in batches if forest]
    return Forest.merge(parts) if parts else None


def with_trees(
    system: System, sentences: Sequence[Sentence], threads: int = 1
) -> Sequence[Sentence]:
    """The sentences as the system searches them: if it needs trees, each has one."""
    parser = system.parser
    if parser is None:
        return sentences
    from torchsmt.syntax.induction import InducedParser, parse_forms  # loaded with the parser

    # An unsupervised parser follows no scheme, so a user's tree cannot stand in for its own.
    takes_given_trees = not (isinstance(parser, InducedParser) or system.reparses)
    unparsed = [s.tree is None or not (takes_given_trees or s.analyzed) for s in sentences]
    tokens = [sentence.tokens for sentence in compress(sentences, unparsed)]
    trees = iter(parse_forms(parser, tokens, threads))
    return [
        replace(sentence, tree=next(trees), analyzed=True) if is_unparsed else sentence
        for sentence, is_unparsed in zip(sentences, unparsed, strict=True)
    ]


def usually_searched(feature: Feature) -> bool:
    """Whether the search of a system that does not say otherwise scores this feature."""
    is_local = not isinstance(feature, GlobalFeature | InOrder)
    return is_local or isinstance(feature, LanguageModel)


def rerankers(system: System) -> dict[str, Feature]:
    """The features that the system's search has no place for."""
    scorer = system.scorer
    features = [(n, f) for n, f in scorer.of_kind(Feature).items() if n not in scorer.resting]
    if isinstance(system, ChoosesFeatures):
        return {name: f for name, f in features if not system.searches_with(name, f)}
    return {name: feature for name, feature in features if not usually_searched(feature)}


def forest_pass(system: System) -> ForestPass:
    """The pass of those rerankers that read from left to right, and that have a weight."""
    scorer = system.scorer
    features = {
        name: feature
        for name, feature in rerankers(system).items()
        if isinstance(feature, InOrder) and bool(scorer.weights_of(name).any())
    }
    return ForestPass(scorer, features, system.pass_settings)


def rescore(
    system: System, nbest: NBest, sentences: Sequence[Sentence], features: Mapping[str, Feature]
) -> NBest:
    """The lists with the values of these features worked out from the finished hypotheses."""
    vectors = nbest.hypotheses.features.clone()
    for name, feature in features.items():
        values = replay(feature, nbest, sentences, system.target_vocabulary)
        vectors[:, system.scorer.columns[name]] = values
    return nbest.changed(features=vectors)


def rank(system: System, nbest: NBest, n: int) -> NBest:
    """The n best of each sentence under the current weights."""
    score = weighted_sum(nbest.hypotheses.features, system.scorer.weights)
    sentence = nbest.hypotheses.sentence
    best = segment_top_k(score, sentence, int(sentence.max()) + 1, n)
    return nbest.changed(score=score).select(best)


def batch_words(system: System) -> int:
    """The most words that the system searches at once."""
    if system.batch_words or system.device.type == "cpu":
        return system.batch_words or system.traits.batch_words
    return affordable_words(system.device, system.traits.bytes_per_word)


def _in_batches(
    system: System,
    work: Callable[[Sequence[Sentence]], T],
    sentences: Sequence[Sentence],
    threads: int,
) -> list[tuple[T, list[int]]]:
    """The result of each batch of like length, with the places of its sentences."""
    sentences = with_trees(system, sentences, threads)
    device = system.device
    lengths = list(map(len, sentences))

    @torch.no_grad()
    def run(places: list[int]) -> tuple[T, list[int]]:
        return work([sentences[place] for place in places]), places

    return run_batches(
        run, lengths, batch_words(system), device, "decoding", threads, device.type == "cpu"
    )
