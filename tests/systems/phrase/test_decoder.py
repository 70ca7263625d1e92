"""The decoder against enumeration of every segmentation, order and choice of phrases."""

import random

import pytest
import torch

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.loglinear import LogLinear
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.backend import torch_forms
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.table import RuleTable
from torchsmt.search.kbest import k_best
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.decoding import decode
from torchsmt.systems.phrase.features import standard_features
from torchsmt.systems.phrase.settings import PhraseSettings, SearchSettings
from torchsmt.systems.phrase.system import PhraseSystem
from torchsmt.systems.phrase.table import PhrasePairs
from torchsmt.text.glossary import Term
from torchsmt.text.vocabulary import Vocabulary

UNLIMITED = {"stack_size": 10**6, "candidates": 10**7, "stack_margin": 1e9, "candidate_margin": 1e9}


def random_system(seed, **search):
    rng = random.Random(seed)
    source, target = Vocabulary("abc"), Vocabulary("wxyz")
    phrases = [(word,) for word in "abca"] + [
        tuple(rng.choices("abc", k=k)) for k in (2, 2, 2, 2, 3)
    ]
    rules = [
        (p, tuple(rng.choices("wxyz", k=rng.randint(1, 2))), [-rng.random() for _ in range(8)])
        for p in phrases
    ]
    scores = torch.tensor([rule[2] for rule in rules])
    links = Ragged.from_pairs([[(0, 0)]] * len(rules))
    pairs = PhrasePairs(
        target.encode(rule[1] for rule in rules), links, scores[:, :2], scores[:, 2:]
    )
    text = target.encode(rng.choices("wxyz", k=5) for _ in range(8))
    model = estimate(text, len(target), LanguageModelSettings(order=3))
    scorer = LogLinear(
        standard_features(["p", "q"], LanguageModel(model, torch.arange(len(target))))
    )
    scorer.set_weights({name: rng.uniform(-0.3, 1) for name in scorer.names[:-1]})
    table = RuleTable.build(source.encode(phrases), vars(pairs).items())
    return PhraseSystem.assembled(
        table, (source, target), scorer, PhraseSettings(search=SearchSettings(**search))
    ), rules


def enumerate_translations(system, rules, tokens, limit):
    """{words: (score, features)} of the best derivation of each translation."""
    found = []

    def extend(covered, last, words, values):
        if len(covered) == len(tokens):
            found.append((words, values))
        for start in set(range(len(tokens))) - covered:
            gap, copy = min(set(range(len(tokens))) - covered), (tokens[start],)
            for phrase, output, scores in (
                rules if tokens[start] in "abc" else [(copy, copy, [0] * 8)]
            ):
                end = start + len(phrase)
                if tokens[start:end] != phrase or covered & set(range(start, end)):
                    continue
                if abs(start - last[1]) > limit or (start != gap and end - gap > limit):
                    continue
                new, way = list(values), 0 if start == last[1] else 1 if end == last[0] else 2
                new[way] += scores[2 + way]
                new[3 + way] += last[2][way]
                gains = (
                    -abs(start - last[1]),
                    0,
                    -len(output),
                    1,
                    *scores[:2],
                    -100 * (phrase == output),
                )
                new[6:] = map(sum, zip(new[6:], gains, strict=True))
                extend(
                    covered | set(range(start, end)), (start, end, scores[5:]), words + output, new
                )

    extend(set(), (-1, 0, [0] * 3), (), [0.0] * 13)
    features = torch.tensor([values for _, values in found])
    text = system.target_vocabulary.encode(words for words, _ in found)
    features[:, 7] = system.scorer["LM0"].model.score_sentences(text)
    scores = (features @ system.scorer.weights).tolist()
    return {
        found[i][0]: (scores[i], features[i])
        for i in sorted(range(len(found)), key=scores.__getitem__)
    }


def random_sentences(seed, lengths):
    rng = random.Random(seed)
    return [Sentence(tuple(rng.choices("abc?", [4, 4, 4, 1], k=length))) for length in lengths]


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("limit", [0, 1, 2, 3, -1])
@pytest.mark.parametrize("seed", range(4))
def test_an_unlimited_beam_equals_enumeration(seed, limit):
    system, rules = random_system(seed, distortion_limit=limit, **UNLIMITED)
    sentences = random_sentences(seed, [5, 1, 4])
    nbest = decode(system, sentences, 8)
    found, words = nbest.hypotheses, nbest.vocabulary.decode(nbest.hypotheses.words)
    for place, sentence in enumerate(sentences):
        truth = enumerate_translations(system, rules, sentence.tokens, limit % 100)
        rows = (found.sentence == place).nonzero().flatten().tolist()
        best = sorted((score for score, _ in truth.values()), reverse=True)[:8]
        assert found.score[rows].tolist() == pytest.approx(best, abs=1e-3)
        assert found.score[rows].tolist() == pytest.approx(
            [truth[tuple(words[r])][0] for r in rows], abs=1e-3
        )


@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize("limit", [0, 4, -1])
def test_both_forms_prune_alike(limit, n):
    system, _ = random_system(0, distortion_limit=limit, stack_size=4, candidates=9)
    sentences = random_sentences(0, [70, 12, 3])
    fast = decode(system, sentences, n).hypotheses
    with torch_forms():
        slow = decode(system, sentences, n).hypotheses
    assert fast.words.tolist() == slow.words.tolist()
    assert torch.equal(fast.features, slow.features)


def test_lattices_hold_the_n_best_lists():
    system, _ = random_system(1)
    sentences = random_sentences(1, [9, 6])
    lattices = system.search_forest(sentences, 10**6)[0]
    expected = decode(system, sentences, 10).hypotheses
    paths = k_best(lattices, lattices.features @ system.scorer.weights, 10).edges
    features = torch.stack([lattices.features[path].sum(0) for path in paths.tolist()])
    assert torch.allclose(features @ system.scorer.weights, expected.score, atol=1e-3)


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("limit", [0, 2, 6])
def test_a_term_longer_than_the_distortion_limit_is_forced(limit):
    system, _ = random_system(2, distortion_limit=limit)
    nbest = decode(system, [Sentence(tuple("abcabcab"), terms=(Term(2, 6, ("NEW", "w")),))], 20)
    outputs = [" ".join(words) for words in nbest.vocabulary.decode(nbest.hypotheses.words)]
    assert len(outputs) > 1
    assert all(output.count("NEW w") == 1 for output in outputs)
