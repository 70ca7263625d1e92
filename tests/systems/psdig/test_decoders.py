"""The three decoders against enumeration of the derivations of small trees."""

import itertools
import random
from dataclasses import replace

import pytest
import torch

from tests.toy import tree_of
from torchsmt.ops.ragged import Ragged
from torchsmt.search.ordering import OrderTemplates
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.decoding import decode, with_trees
from torchsmt.systems.psdig.derivations import rule_scores
from torchsmt.systems.psdig.features import ROOT
from torchsmt.systems.psdig.paper_decoders import PaperSearch
from torchsmt.systems.psdig.placement import LearnedOrder, UnitPairs
from torchsmt.systems.psdig.settings import PsdigSettings, TreeSearchSettings
from torchsmt.systems.psdig.system import PsdigSystem

UNLIMITED = TreeSearchSettings(
    table_limit=2, orders=10**4, beam=10**5, candidates=10**6, margin=1e9
)


@pytest.fixture
def make(toy_model):
    def system(decoder, search=UNLIMITED):
        return PsdigSystem(toy_model.system("psdig").parts, PsdigSettings(decoder, search=search))

    return system


@pytest.fixture
def sentences(toy_model):
    parsed = [
        Sentence(tuple(s.split()))
        for s in ("la kano rox vidu", "na la mira pik", "na la mira vidu", "zork")
    ]
    crossing = tree_of("la/DET/3/det vidu/VERB/0/root kano/NOUN/2/obj zork/X/0/root")
    return with_trees(toy_model.system("psdig"), [*parsed, Sentence(crossing.forms, crossing)])


def by_sentence(nbest):
    found = nbest.hypotheses
    return Ragged.from_rows(found.score, found.sentence, int(found.sentence[-1]) + 1).tolist()


def test_matching_finds_every_treelet_in_the_table(make, sentences):
    system = make("original", replace(UNLIMITED, table_limit=0))
    uses = system.find_uses(sentences)
    trees, table = uses.trees, set(map(tuple, system.table.entries()[0].tolist()))
    head, words, expected = trees.head.tolist(), trees.words.values.tolist(), set()
    for size in range(1, 5):
        for nodes in itertools.combinations(trees.preorder.argsort().tolist(), size):
            if all(head[n] in nodes for n in nodes[1:]):
                rest = (32 * words[n] + 2 * nodes.index(head[n]) + (n > head[n]) for n in nodes[1:])
                if (32 * words[nodes[0]] + 31, *rest) in table or size == 1:
                    expected.add(nodes)
    assert set(map(tuple, uses.rules["members"].tolist())) == expected
    assert max(map(len, expected)) > 2


@pytest.mark.usefixtures("both_forms")
def test_the_original_decoder_equals_enumeration(make, sentences):
    system = make("original")
    uses = system.find_uses(sentences)
    search, rules = PaperSearch(uses, system.order_models, system.scorer), uses.rules
    own = rules["channel"][:, 0] + rules["prior"][:, 0] - 100 * (rules["origin"] == 1)

    def scores(node, parent):
        for use in (rules["first"] == node).nonzero().flatten().tolist():
            lexical = search.tree_model.lexical(torch.tensor([parent]), search.head_word[[use]])
            slots = range(uses.slots.offsets[use], uses.slots.offsets[use + 1])
            below = [list(scores(search.child[s], search.parent_word[s])) for s in slots]
            here = float(own[use] + lexical + search.attachment[list(slots)].sum())
            yield from (here + sum(parts) for parts in itertools.product(*below))

    expected = [max(scores(root, ROOT)) for root in uses.trees.roots]
    assert [s[0] for s in by_sentence(decode(system, sentences, 3))] == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("seed", range(3))
def test_the_greedy_decoder_never_lowers_its_start(make, sentences, seed):
    system, rng = make("greedy", TreeSearchSettings()), random.Random(seed)
    system.scorer.set_weights({name: rng.uniform(-1, 1) for name in system.scorer.names[:-1]})
    system.scorer.set_weights({"WordPenalty0": -9.0})  # which the start knows nothing of
    search = PaperSearch(system.find_uses(sentences), system.order_models, system.scorer)
    start = search.describe(search.realize(*search.original(1))).hypotheses.score
    end = decode(system, sentences).hypotheses.score
    assert torch.allclose(search.greedy(system.settings.search, 1).score, end, atol=1e-3)
    assert (end >= start - 1e-4).all()
    assert (end > start + 0.01).any()
    assert [decode(system, [s]).hypotheses.score.item() for s in sentences] == end.tolist()


@pytest.mark.usefixtures("both_forms")
def test_the_forest_decoder_equals_enumeration(make, sentences):
    system = make("forest")
    uses, scorer = system.find_uses(sentences), system.scorer
    order, local = (
        LearnedOrder(UnitPairs(uses), system.order_models),
        rule_scores(uses, scorer, "Placement"),
    )
    targets, slots, rank = (
        uses.rules.target.tolist(),
        uses.slots.tolist(),
        uses.trees.sibling_rank.tolist(),
    )
    spans = list(zip(uses.rules["first"].tolist(), uses.rules["last"].tolist(), strict=True))
    assert any(first != last for first, last in spans)
    members, entered = uses.rules["members"].tolist(), uses.rules["entered"].tolist()
    originals = (uses.rules["remainder"] < 0).nonzero().flatten().tolist()
    assert max(entered) >= 0
    copies = {
        (tuple(members[use]), int(uses.rules["key"][use]), tuple(slots[use])): use
        for use in range(len(spans))
    }

    def translations(first, last, taken=frozenset()):
        """`taken` are the words that the rule above has translated."""
        for use in (use for use in originals if spans[use] == (first, last)):
            if taken & {*members[use], entered[use]}:
                continue
            left = tuple(child for child in slots[use] if child not in taken)
            if len(left) < len(slots[use]):
                use = copies[tuple(members[use]), int(uses.rules["key"][use]), left]
            words = targets[use]
            items = [(w,) for w in words] + slots[use]
            for units in itertools.permutations(range(len(items))):
                if [u for u in units if u < len(words)] == list(range(len(words))):
                    template = OrderTemplates(
                        torch.tensor([use]), Ragged.from_lists([units]), local[:1]
                    )
                    score = float(local[use] + scorer.score("Placement", order.values(template)))
                    filled = fill([items[u] for u in units], use)
                    yield from ((text, score + s) for text, s in filled)

    def fill(items, use):
        if not items:
            yield (), 0.0
        for width, item in enumerate(items, 1):
            if isinstance(item, tuple):
                yield from ((item + text, s) for text, s in fill(items[1:], use) if width == 1)
                break
            if rank[item] != rank[items[0]] + width - 1:
                break
            if width > 1 and entered[use] in items[:width]:
                break
            taken = frozenset(members[use] if item == entered[use] else ())
            for (a, s), (b, t) in itertools.product(
                translations(items[0], item, taken), fill(items[width:], use)
            ):
                yield a + b, s + t

    for root, found in zip(
        uses.trees.roots.tolist(), by_sentence(decode(system, sentences, 6)), strict=True
    ):
        best = dict(sorted(translations(root, root), key=lambda entry: entry[1]))
        text = Ragged.from_lists(
            [w if w < len(system.target_vocabulary) else 0 for w in t] for t in best
        )
        totals = torch.tensor(list(best.values())) + 0.5 * scorer["LM0"].model.score_sentences(text)
        assert found == pytest.approx(totals.sort(descending=True).values[:6].tolist(), abs=1e-3)
