"""The values of the paper's models, worked out in full on model-written graphs."""

import math

import pytest
import torch

from tests.graphs import aligned, analyzed, graphs_of, options_of, partnered
from tests.toy import tree_of
from torchsmt.ops.groups import singletons
from torchsmt.rules.keyed import KeyedRows
from torchsmt.storage.files import Bundle
from torchsmt.systems.dgraph.features import Channel, Fertility, Size
from torchsmt.systems.dgraph.mappings import BARE, IN_CONTEXT, RELATED, extract_mappings
from torchsmt.systems.dgraph.settings import MappingSettings
from torchsmt.systems.transfer.features import FeaturesMatched, LemmaDeletion, option_edges
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.tables import Tables, learn_tables
from torchsmt.text.vocabulary import Vocabulary

SOURCE = "laufen/VERB/0/Root Hund/NOUN/1/Dsub doch/ADV/1/Advmod"
TARGET = "run/VERB/0/Root dog/NOUN/1/Dsub still/ADV/1/Advmod"
FEATURES = ["Tense=Pres", "Definite=Def|Gender=Masc|Number=Sing", ""]
SEEN_AS = "Definite=Ind|Gender=Masc|Number=Sing"


def tables_of(pair):
    nothing = dict.fromkeys(("dictionary", "modals", "raising"), KeyedRows.of({}, 2, 2))
    small = Bundle.of(**learn_tables(pair), **nothing)
    return Tables(Bundle.of(symbols=Vocabulary().to_tensor(), small=small))


@pytest.fixture
def tables():
    """In nine pairs the verb and the noun are always translated, and the adverb twice."""
    source = graphs_of([SOURCE] * 9)
    partner = [node if node % 3 < 2 or node < 6 else -1 for node in range(27)]
    return tables_of(partnered(source, graphs_of([TARGET] * 9, source.strings), partner))


def value(feature, node, lemma, reach=BARE):
    """Of a mapping with P(source | target) = 1/8 and P(target | source) = 1/2."""
    source = graphs_of([SOURCE], features=FEATURES)
    options = options_of(
        source,
        [([node], [(lemma, "", -1, node)] if lemma else [])],
        dropped=singletons(torch.tensor([int(not lemma)])),
        seen_features=singletons(source.strings.ids([SEEN_AS])),
        channel=torch.tensor([[1 / 8, 1 / 2]]).log(),
        reach=torch.tensor([reach]),
        count=torch.tensor([1]),
    )
    return feature(option_edges(options, Inputs((), source, None, None, None), None))[0].tolist()


def test_fertility_is_the_share_of_a_tag_and_a_relation_that_is_kept(tables):
    fertility = Fertility(tables.fertility)
    assert value(fertility, 1, "dog") == pytest.approx([2 * math.log(9.5 / 10)])  # half a count
    assert value(fertility, 2, None) == pytest.approx([2 * math.log(7.5 / 10)])  # each way


def test_deleting_a_lemma_costs_more_the_more_rarely_it_is_deleted(tables):
    deletion = LemmaDeletion(tables.deletions)
    assert value(deletion, 2, None) == pytest.approx([math.log(7.1 / 14)])
    assert value(deletion, 1, None) == pytest.approx([math.log(0.1 / 14)])
    assert value(deletion, 1, "dog") == [0]


def test_features_match_if_the_mapping_saw_them():
    assert [value(FeaturesMatched(), node, "dog") for node in range(3)] == [[0], [2], [0]]


@pytest.mark.parametrize(
    ("reach", "size", "power"), [(BARE, 1, 1), (RELATED, 2, 1), (IN_CONTEXT, 3, 2 / 3)]
)
def test_equation_9_discounts_the_overlap(reach, size, power):
    """In context, "Hund" and its relation are new, and "laufen" is another mapping's."""
    assert value(Size(), 1, "dog", reach) == [size, 1]
    backward, forward = map(math.exp, value(Channel(), 1, "dog", reach))
    assert (backward, forward) == pytest.approx(((1 / 8) ** power, (1 / 2) ** power))


def test_equation_8_counts_a_target_side_over_all_its_sources():
    """Three of the four dogs come of "Hund". The other comes of "Köter"."""
    source = graphs_of(["Hund/NOUN/0/Root"] * 3 + ["Köter/NOUN/0/Root"])
    target = graphs_of(["dog/NOUN/0/Root"] * 4, source.strings)
    found = extract_mappings(partnered(source, target, list(range(4))), MappingSettings())
    same_mapping, same_target = (
        (found[key] == found[key][0]).sum() for key in ("key", "target_key")
    )
    assert same_mapping / same_target == 3 / 4


def test_a_roots_marker_is_translated_as_it_is_elsewhere():
    source = graphs_of([f"v/VERB/0/Root x/NOUN/1/Obl:{m}" for m in ("ohne", "mit")] * 20)
    target = [f"v/VERB/0/Root x/NOUN/1/Obl:{m}" for m in ("without", "with")] * 20
    tables = tables_of(partnered(source, graphs_of(target, source.strings), list(range(80))))
    tree = tree_of("Kind/NOUN/4/nsubj ist/AUX/4/cop ohne/ADP/4/case Schuhe/NOUN/0/root")
    graphs = analyzed([tree])
    assert graphs.of_sentence(0).nodes[0].relation == "Root:ohne"
    chosen = tables.relations(graphs, graphs.roots, graphs.tag[:1], 2)
    assert graphs.strings.spell(chosen.outcome) == ["Root:without"]


def test_a_compound_that_is_linked_to_a_modifier_takes_the_head():
    source = analyzed([tree_of("wirft/VERB/0/root Tennisball/NOUN/1/obj")])
    tree = tree_of("throws/VERB/0/root tennis/NOUN/3/compound ball/NOUN/1/obj")
    target = analyzed([tree], source.strings)
    partner = aligned(source, target, [(0, 0), (1, 1)]).partner
    assert source.strings.spell(target.lemma[partner]) == ["throws", "ball"]
