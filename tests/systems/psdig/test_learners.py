"""The paper's worked examples, and the exhaustive learner against its definition."""

import itertools
import random

import pytest
import torch

from tests.toy import tree_of
from torchsmt.align.model1 import train_model1
from torchsmt.ops.backend import torch_forms
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig import learners
from torchsmt.systems.psdig.pairs import (
    HEURISTICS,
    Heuristics,
    PairModel,
    WordPairs,
    fit_pairs,
    permitted_pairs,
)
from torchsmt.systems.psdig.settings import RuleSettings
from torchsmt.text.vocabulary import Vocabulary

FIGURE_3 = (
    tree_of(
        "I/PRON/3/d have/AUX/3/d been/VERB/0/d in/ADP/3/d "
        "Canada/PROPN/4/d since/ADP/3/d 1947/NUM/6/d"
    ),
    tree_of(
        "wo/PRON/6/d 1947/NUM/3/d nian/X/4/d yilai/ADP/6/d yizhi/ADV/6/d "
        "zhu/VERB/0/d zai/ADP/6/d jianada/PROPN/7/d"
    ),
)
FIGURE_3_PAIRS = [(0, 0), (2, 5), (3, 6), (5, 3), (4, 7), (6, 1)]
FIGURE_4 = (
    tree_of("The/X/2/d girl/X/3/d kissed/X/0/d a/X/6/d kitty/X/6/d cat/X/3/d"),
    tree_of("The/X/2/d girl/X/3/d gave/X/0/d a/X/5/d kiss/X/3/d to/X/3/d her/X/8/d cat/X/6/d"),
)
FIGURE_4_LINKS = Ragged.from_pairs(
    [[(0, 0), (1, 1), (2, 2), (2, 3), (2, 4), (3, 5), (4, 6), (5, 7)]]
)


def tensors(pair):
    return [Trees.of([tree], Vocabulary(tree.forms).encode([tree.forms])) for tree in pair]


def permitted(pairs):
    """The first is the most confident."""
    return WordPairs(*torch.tensor(pairs).T.contiguous(), torch.linspace(0.9, 0.6, len(pairs)))


def nodes(found):
    sides = (Ragged.from_padded(side).tolist() for side in (found.source, found.target))
    return [(tuple(sorted(left)), tuple(right)) for left, right in zip(*sides, strict=True)]


def spelled(pair, found):
    return {
        " -- ".join(" ".join(t.forms[n] for n in side) for t, side in zip(pair, own, strict=True))
        for own in nodes(found)
    }


def figure_4_heuristics():
    source, target = tensors(FIGURE_4)
    return Heuristics(source, target, FIGURE_4_LINKS, train_model1(target.words, source.words))


def test_figure_4_inside_outside_and_penalty():
    source, target, values = figure_4_heuristics()(torch.tensor([0]))
    (cat,) = values[(source == 5) & (target == 7)]
    assert cat[:3].tolist() == [2, 5, 1]
    assert cat[-1] == 1


def test_gold_links_teach_the_pair_model():
    heuristics = figure_4_heuristics()
    pairs = permitted_pairs(heuristics, fit_pairs(heuristics, FIGURE_4_LINKS))
    assert (
        sorted(torch.stack([pairs.source, pairs.target], 1).tolist()) == FIGURE_4_LINKS.tolist()[0]
    )


def test_the_threshold_maximises_f_measure():
    heuristics = torch.zeros(6, 7)
    heuristics[:, 0] = torch.arange(6)
    model = PairModel()
    assert model.fit(heuristics, torch.tensor([0, 0, 1, 0, 1, 1]).bool()) == pytest.approx(6 / 7)
    assert (model(heuristics) > model.threshold).tolist() == [False, False, True, True, True, True]


def test_figure_3_treelets():
    found = learners.exhaustive(
        *tensors(FIGURE_3), permitted(FIGURE_3_PAIRS), RuleSettings(max_size=8)
    )
    whole = "I have been in Canada since 1947 -- wo 1947 nian yilai yizhi zhu zai jianada"
    listed = {
        whole,
        "have been -- yizhi zhu",
        "I have been -- wo yizhi zhu",
        "in -- zai",
        "Canada -- jianada",
    }
    four_on = {"I -- wo", "in Canada -- zai jianada", "since 1947 -- 1947 nian yilai"}
    assert listed | four_on <= spelled(FIGURE_3, found)
    found = learners.exhaustive(*tensors(FIGURE_3), permitted(FIGURE_3_PAIRS), RuleSettings())
    assert whole not in spelled(FIGURE_3, found)  # its Chinese side has eight words


def test_the_most_confident_cuts_stay_on_beyond_the_limit():
    found = learners.exhaustive(
        *tensors(FIGURE_3), permitted(FIGURE_3_PAIRS), RuleSettings(max_per_root=4)
    )
    assert {left for left, _ in nodes(found) if 2 in left} == {(1, 2), (1, 2, 5), (1, 2, 5, 6)}


def test_hierarchical_partitioning_goes_by_category():
    found = learners.hierarchical(*tensors(FIGURE_3), permitted(FIGURE_3_PAIRS), RuleSettings())
    pieces = spelled(FIGURE_3, found)
    assert {
        "I -- wo",
        "since 1947 -- 1947 nian yilai",
        "since -- nian yilai",
        "in -- zai",
    } <= pieces
    assert "in Canada -- zai jianada" not in pieces  # the noun was cut before the preposition


def test_section_3_4_accepts_treelets_only():
    found = spelled(
        FIGURE_4, learners.ngrams(*tensors(FIGURE_4), FIGURE_4_LINKS, RuleSettings(rootless=False))
    )
    assert {"The girl -- The girl", "kissed -- gave a kiss"} <= found
    assert "a kitty -- to her" not in found
    assert "a kitty -- to her" in spelled(
        FIGURE_4, learners.ngrams(*tensors(FIGURE_4), FIGURE_4_LINKS, RuleSettings())
    )


def piece(heads, root, cuts):
    def top(word):
        return word if word in cuts or heads[word] < 0 else top(heads[word])

    return tuple(word for word in range(len(heads)) if top(word) == root)


@pytest.mark.parametrize("seed", range(25))
def test_exhaustive_equals_turning_every_cut_on_and_off(seed):
    rng = random.Random(seed)
    pair = [
        tree_of(" ".join(f"w/X/{rng.randint(min(i, 1), i)}/d" for i in range(7))) for _ in range(2)
    ]
    cuts = [(0, 0), *zip(rng.sample(range(1, 7), 4), rng.sample(range(1, 7), 4), strict=True)]
    expected = set()
    for on in (on for size in range(1, 6) for on in itertools.combinations(cuts, size)):
        for root in on:
            left, right = (piece(t.heads, root[s], [c[s] for c in on]) for s, t in enumerate(pair))
            sizes = sorted([len(left), len(right)])
            if sizes[1] <= min(5, 2 * sizes[0]) and all(
                (i in left) == (j in right) for i, j in cuts
            ):
                expected.add((left, right))
    found = learners.exhaustive(
        *tensors(pair), permitted(cuts), RuleSettings(max_size=5, max_ratio=2)
    )
    assert sorted(nodes(found)) == sorted(expected)


def test_a_span_that_enters_a_child_is_a_crossing_rule():
    pair = (
        tree_of("sitzt/X/0/d auf/X/4/d einer/X/4/d Bank/X/1/d"),
        tree_of("sits/X/0/d on/X/4/d a/X/4/d bench/X/1/d"),
    )
    links = Ragged.from_pairs([[(i, i) for i in range(4)]])
    with_them, without = (
        spelled(pair, learners.ngrams(*tensors(pair), links, RuleSettings(crossing=crossing)))
        for crossing in (True, False)
    )
    assert with_them - without == {"sitzt auf -- sits on", "sitzt auf einer -- sits on a"}


def test_without_gold_links_the_pair_model_cannot_read_its_labels_off():
    """The labels are the links. Only the first heuristic says anything else about them."""
    random = torch.Generator().manual_seed(0)
    mapped = torch.rand(2000, generator=random) < 0.3
    heuristics = torch.zeros(2000, len(HEURISTICS))
    heuristics[:, HEURISTICS.index("linked")] = heuristics[:, HEURISTICS.index("inside")] = mapped
    heuristics[:, HEURISTICS.index("probability")] = 2 * mapped + torch.randn(
        2000, generator=random
    )
    assert PairModel().fit(heuristics, mapped) == 1
    model = PairModel()
    assert 0.7 < model.fit_to_links(heuristics, mapped) < 0.85
    assert model.weight[HEURISTICS.index("probability")].item() == pytest.approx(2, abs=0.3)


def test_the_pair_model_makes_no_tensor_on_the_default_device():
    heuristics = figure_4_heuristics()
    model = fit_pairs(heuristics, None)
    expected = permitted_pairs(heuristics, model).source.tolist()
    with torch_forms(), torch.device("meta"):
        assert permitted_pairs(heuristics, model).source.tolist() == expected
