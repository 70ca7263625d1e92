import random
from types import SimpleNamespace

import pytest
import torch

from torchsmt import InputError
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.corpus import corpus_scores
from torchsmt.search.nbest import NBest
from torchsmt.text.vocabulary import Vocabulary


@pytest.mark.parametrize("seed", range(20))
def test_statistics_give_sacrebleu(seed):
    rng = random.Random(seed)
    letters = ["abcz", *["abcd"] * (1 + seed % 3)]
    output, *references = (
        [rng.choices(own, k=rng.randint(4, 9)) for _ in range(5)] for own in letters
    )
    vocabulary = Vocabulary.of(output)
    nbest = NBest(
        SimpleNamespace(sentence=torch.arange(5), words=vocabulary.encode(output)), vocabulary
    )
    bleu = Bleu(references)
    joined = [[" ".join(tokens) for tokens in text] for text in (output, *references)]
    expected = corpus_scores(joined[0], joined[1:], "none")["BLEU"]
    assert float(bleu.score(bleu.statistics(nbest).sum(0))) == pytest.approx(
        expected.value, abs=1e-3
    )
    assert f"nrefs:{len(references)}" in expected.signature


def test_the_library_checks_line_counts():
    with pytest.raises(InputError, match="has 2 lines but reference 1 has 1"):
        corpus_scores(["a", "b"], [["a"]])


def test_unspaced_text_is_scored_by_character():
    score = corpus_scores(["一只狗在草地上跑。"], [["一只狗在草地上跑。"]])["BLEU"]
    assert (round(score.value), "tok:char" in score.signature) == (100, True)
