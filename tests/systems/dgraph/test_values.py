"""The values of the paper's models, worked out in full on model-written graphs."""

import math

import pytest

from tests.toy import tree_of
from torchsmt.storage.files import Bundle, json_to_tensor
from torchsmt.syntax.graphs import Concept, Graph, analyze
from torchsmt.systems.dgraph.mappings import BARE, IN_CONTEXT, RELATED
from torchsmt.systems.dgraph.matching import _stored
from torchsmt.systems.transfer.alignment import align_graphs
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.systems.transfer.tables import Aligned, Tables, count_tables
from torchsmt.text.vocabulary import Vocabulary

SOURCE = Graph(
    (
        Concept("laufen", "VERB", "Root", "Tense=Pres"),
        Concept("Hund", "NOUN", "Dsub", "Definite=Def|Gender=Masc|Number=Sing"),
        Concept("doch", "ADV", "Advmod", ""),
    ),
    (-1, 0, 0),
)
TARGET = Graph(
    (
        Concept("run", "VERB", "Root", ""),
        Concept("dog", "NOUN", "Dsub", ""),
        Concept("still", "ADV", "Advmod", ""),
    ),
    (-1, 0, 0),
)
SEEN_AS = "Definite=Ind|Gender=Masc|Number=Sing"
SYMBOLS = Vocabulary(["run", "dog", "NOUN", "", SEEN_AS, relation_symbol("Dsub")])


def tables_of(pairs):
    counted = json_to_tensor(count_tables(pairs))
    return Tables(Bundle.of(symbols=SYMBOLS.to_tensor(), tables=counted))


@pytest.fixture
def tables():
    """In nine pairs the verb and the noun are always translated, and the adverb twice."""
    whole = Aligned(SOURCE, TARGET, {0: 0, 1: 1, 2: 2})
    return tables_of([whole] * 2 + [Aligned(SOURCE, TARGET, {0: 0, 1: 1})] * 7)


def row(*lemmas):
    """A stored mapping with P(source | target) = 1/8 and P(target | source) = 1/2."""
    columns = {
        "target": [SYMBOLS[lemma] for lemma in lemmas],
        "tag": [SYMBOLS["NOUN"]],
        "relation": [0],
        "parent": [0],
        "member": [1],
        "features": [SYMBOLS[""]],
    }
    return {name: column[: len(lemmas)] for name, column in columns.items()} | {
        "source_features": [SYMBOLS[SEEN_AS]],
        "context": SYMBOLS["run"],
        "Channel": [math.log(1 / 8), math.log(1 / 2)],
        "count": 1,
    }


def test_fertility_is_the_share_of_a_tag_and_a_relation_that_is_kept(tables):
    kept = _stored(tables, 0, SOURCE, (1,), BARE, row("dog")).values
    deleted = _stored(tables, 0, SOURCE, (2,), BARE, row()).values
    assert kept.fertility == pytest.approx(2 * math.log(9.5 / 10))  # half a count each way
    assert deleted.fertility == pytest.approx(2 * math.log(7.5 / 10))


def test_deleting_a_lemma_costs_more_the_more_rarely_it_is_deleted(tables):
    often, never = (_stored(tables, 0, SOURCE, (n,), BARE, row()).values for n in (2, 1))
    assert often.deletion == pytest.approx(math.log(7.1 / 14), abs=0.01)
    assert never.deletion == pytest.approx(math.log(0.1 / 14), abs=0.01)
    assert _stored(tables, 0, SOURCE, (1,), BARE, row("dog")).values.deletion == 0


def test_features_match_if_the_mapping_saw_them(tables):
    assert _stored(tables, 0, SOURCE, (1,), BARE, row("dog")).values.matched == 2


@pytest.mark.parametrize(
    ("reach", "size", "power"), [(BARE, 1, 1), (RELATED, 2, 1), (IN_CONTEXT, 3, 2 / 3)]
)
def test_equation_9_discounts_the_overlap(tables, reach, size, power):
    """In context, "Hund" and its relation are new, and "laufen" is another mapping's."""
    values = _stored(tables, 0, SOURCE, (1,), reach, row("dog")).values
    assert values.size == size
    assert math.exp(values.backward) == pytest.approx((1 / 8) ** power)
    assert math.exp(values.forward) == pytest.approx((1 / 2) ** power)


def test_a_roots_marker_is_translated_as_it_is_elsewhere():
    def oblique(marker):
        return Graph((SOURCE.nodes[0], Concept("x", "NOUN", f"Obl:{marker}", "")), (-1, 0))

    pairs = [("ohne", "without"), ("mit", "with")] * 20
    tables = tables_of(Aligned(oblique(s), oblique(t), {0: 0, 1: 1}) for s, t in pairs)
    tree = tree_of("Kind/NOUN/4/nsubj ist/AUX/4/cop ohne/ADP/4/case Schuhe/NOUN/0/root")
    graph = analyze(tree).graph
    assert graph.nodes[0].relation == "Root:ohne"
    assert [relation for relation, _ in tables.relations(graph, 0, "NOUN", 2)] == ["Root:without"]


def test_a_compound_that_is_linked_to_a_modifier_takes_the_head():
    source = analyze(tree_of("wirft/VERB/0/root Tennisball/NOUN/1/obj"))
    target = analyze(tree_of("throws/VERB/0/root tennis/NOUN/3/compound ball/NOUN/1/obj"))
    partner = align_graphs(source, target, [(0, 0), (1, 1)], {})
    assert target.graph.nodes[partner[1]].lemma == "ball"
