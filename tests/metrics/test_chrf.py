import random

import pytest
import sacrebleu

from torchsmt.metrics.chrf import Chrf, ChrfPlusPlus


def lines(rng, count):
    words = ["a", "ab", "aba,", "(ba", "ᎠᎴ", "k+", "é.", "b", "abab"]
    return [" ".join(rng.choices(words, k=rng.randrange(1, 8))) for _ in range(count)]


@pytest.mark.parametrize("metric", [Chrf, ChrfPlusPlus])
@pytest.mark.parametrize("reference_count", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_sacrebleus(metric, reference_count, seed):
    rng = random.Random(seed)
    outputs = ["", *lines(rng, 19)]
    references = [lines(rng, 20) for _ in range(reference_count)]
    ours = metric([list(map(metric.tokens_of, reference)) for reference in references])
    statistics = ours.count_all(list(map(metric.tokens_of, outputs)), range(20))
    theirs = sacrebleu.corpus_chrf(outputs, references, word_order=metric.word_order)
    assert float(metric.score(statistics.sum(0))) == pytest.approx(theirs.score, abs=1e-3)
