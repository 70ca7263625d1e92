import random

import pytest
import torch

from tests.search.test_forest import random_forest, scored
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.ragged import Ragged
from torchsmt.search.cube import Beam, NGramScorer, intersect
from torchsmt.search.kbest import k_best


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_an_unlimited_beam_equals_enumeration(seed, order):
    rng = random.Random(seed)
    model = estimate(
        Ragged.from_lists(rng.choices([3, 4], k=6) for _ in range(9)),
        5,
        LanguageModelSettings(order),
    )
    forest, scores = random_forest(seed)
    forest.words.values.add_(3)
    reader, alone = (
        NGramScorer(model, torch.tensor(1.0), torch.clone),
        torch.arange(len(forest.node_level)),
    )
    items = intersect(forest, scores.float(), alone, reader, Beam(10**5, 10**6))
    found, words = k_best(items, items.features[:, 0], 5), forest.words.tolist()
    for sentence, own in enumerate(scored(forest, scores)):
        texts = [tuple(w for e in d for w in words[e]) for _, d in own]
        fluency = model.score_sentences(Ragged.from_lists(texts)).tolist()
        best = dict(
            sorted(
                ((t, s + f) for t, (s, _), f in zip(texts, own, fluency, strict=True)),
                key=lambda e: e[1],
            )
        )
        paths = found.edges.select((found.sentence == sentence).nonzero().flatten()).tolist()
        expected = sorted(best.values(), reverse=True)[:5]
        assert [float(items.features[path].sum()) for path in paths] == pytest.approx(
            expected, abs=1e-3
        )
