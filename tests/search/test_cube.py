import random

import pytest
import torch

from tests.search.test_forest import random_forest, scored
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.backend import torch_forms
from torchsmt.ops.ragged import Ragged
from torchsmt.search.cube import Beam, NGramScorer, intersect
from torchsmt.search.kbest import k_best


def random_model(seed, order):
    rng = random.Random(seed)
    text = Ragged.from_lists(rng.choices([3, 4], k=6) for _ in range(9))
    return estimate(text, 5, LanguageModelSettings(order))


def reader_of(model, weight=1.0):
    return NGramScorer(
        model.automaton, model.order, model.start_state, torch.tensor(weight), torch.clone
    )


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_the_kernel_keeps_the_items_of_the_torch_form_under_a_narrow_beam(seed, order):
    forest, scores = random_forest(seed)
    forest.words.values.add_(3)
    lifeline = torch.zeros_like(forest.head, dtype=torch.bool)
    lifeline[k_best(forest, -scores, 1).edges.values] = True
    reader = reader_of(random_model(seed, order), 0.7)
    arguments = forest, scores.float(), forest.node_to_sentence, reader, Beam(2, 3, 4.0), lifeline
    fused = intersect(*arguments)
    with torch_forms():
        stepwise = intersect(*arguments)
    for name in "node_level", "roots", "head", "tails", "label", "features":
        assert torch.equal(getattr(fused, name), getattr(stepwise, name)), name


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_an_unlimited_beam_equals_enumeration(seed, order):
    model = random_model(seed, order)
    forest, scores = random_forest(seed)
    forest.words.values.add_(3)
    reader = reader_of(model)
    alone = torch.arange(len(forest.node_level))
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
