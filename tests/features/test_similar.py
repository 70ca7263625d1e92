"""`SimilarSentences` against a plain count. All the text is model-written."""

import math
import random

import pytest
import torch

from torchsmt.features import Edges, similar
from torchsmt.features.settings import SimilarSettings
from torchsmt.features.similar import SimilarSentences
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


def random_pair(rng):
    source = rng.choices("abcdefgh", k=rng.randint(1, 5))
    target = rng.choices("uvwxyz", k=rng.randint(1, 5))
    links = [(rng.randrange(len(source)), j) for j in range(len(target)) if rng.random() < 0.7]
    return source, target, sorted(links)


def learned(pairs, neighbours):
    sources, targets, links = zip(*pairs, strict=True)
    words = Vocabulary.of(sources), Vocabulary.of(targets)
    texts = words[0].encode(sources), words[1].encode(targets)
    feature = SimilarSentences.learn(
        texts, words, Ragged.from_pairs(links), SimilarSettings(neighbours)
    )
    return SimilarSentences.from_bundle(feature.to_bundle())


def values_of(feature, queries):
    """Each query is one edge that translates a whole sentence."""
    vocabulary = OpenVocabulary(Vocabulary())
    columns = {
        "sentence": torch.arange(len(queries)),
        "source": Ragged.from_lists(range(len(source)) for source, _, _ in queries),
        "target": Ragged.from_lists([vocabulary.add(w) for w in t] for _, t, _ in queries),
        "links": Ragged.from_pairs(links for _, _, links in queries),
    }
    edges = Edges(columns, [Sentence(tuple(source)) for source, _, _ in queries], vocabulary)
    return feature(feature.start(columns["sentence"]), edges)[0].tolist()


def events(source, target, links):
    bigrams = list(zip(["start", *target], target, strict=False))
    return target, bigrams, [(source[i], target[j]) for i, j in links]


def counted(pairs, query):
    def weight(words):
        frequencies = (sum(word in source for source, _, _ in pairs) for word in set(words))
        return sum(math.log((len(pairs) + 1) / frequency) for frequency in frequencies if frequency)

    neighbours = [
        (weight(shared) / math.sqrt(weight(pair[0]) * weight(query[0])), events(*pair))
        for pair in pairs
        if (shared := set(pair[0]) & set(query[0]))
    ]
    total = sum(cosine**2 for cosine, _ in neighbours)

    def having(kind, event):
        return [cosine for cosine, held in neighbours if event in held[kind]]

    def support(kind):
        votes = ([len(pairs) * c**2 / total for c in having(kind, e)] for e in events(*query)[kind])
        return sum(math.log1p(sum(of_event)) for of_event in votes)

    closest = sum(max(having(0, word), default=0) for word in query[1])
    return [support(0), closest, support(1), support(2)]


@pytest.mark.parametrize("seed", range(4))
def test_values_are_those_of_a_plain_count(seed, both_forms, monkeypatch):
    monkeypatch.setattr(similar, "_CELLS_AT_ONCE", 50)
    rng = random.Random(seed)
    pairs = [random_pair(rng) for _ in range(12)]
    queries = [random_pair(rng) for _ in range(8)]
    queries += [(["new"], ["u", "newer"], [(0, 1)]), (["a"], [], [])]
    for values, query in zip(values_of(learned(pairs, 12), queries), queries, strict=True):
        assert values == pytest.approx(counted(pairs, query), abs=1e-4)


def test_only_the_likest_pairs_count():
    pairs = [
        (["river", "bank"], ["Ufer"], [(1, 0)]),
        (["rich", "bank"], ["Bank"], [(1, 0)]),
        (["rich", "man"], ["Herr"], [(1, 0)]),
    ]
    queries = [(["wide", "river", "bank"], [word], [(2, 0)]) for word in ("Ufer", "Bank")]
    shore, business = values_of(learned(pairs, 1), queries)
    assert shore == pytest.approx([math.log(2), 1, math.log(2), math.log(2)])
    assert business == [0, 0, 0, 0]
