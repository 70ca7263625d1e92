import itertools
from dataclasses import replace

import pytest
import torch

from tests.graphs import analyzed, graphs_of
from torchsmt.engine.parser_training import read_treebank
from torchsmt.generate.generator import GeneratorSettings, Scores
from torchsmt.generate.order import Unit, node_units, word_units
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.placement import MOVEMENTS
from torchsmt.ops.ragged import Ragged
from torchsmt.text.vocabulary import OpenVocabulary

USUAL = GeneratorSettings()
UNLIMITED = GeneratorSettings(orders=10**3, beam=10**4, candidates=10**5)


@pytest.fixture
def system(toy_model):
    return toy_model.system("dgraph")


def say(system, packed, k=1, settings=USUAL, unit=2.0):
    """Returns the sentences, the realizations and the wordings."""
    strings = packed.nodes.strings
    wordings = system.generator.wordings(packed, settings.wordings)
    ids = strings.ids_in(wordings.words.values, OpenVocabulary(system.target_vocabulary).add_all)
    local = wordings.score + wordings.words.lengths - wordings.repairs.lengths
    ngrams = system.scorer["LM0"].reader(torch.tensor(1.0))
    scores = Scores(local, torch.tensor([1.0, 0, 0, 0]), ngrams, ids, unit)
    said = system.generator(packed, wordings, scores, k, settings)
    words = said.words.with_values(wordings.words.values[said.words.values])
    return strings.spell(strings.joined(words, " ")), said, wordings


@pytest.mark.usefixtures("both_forms")
def test_the_round_trip(system, toy_files):
    trees = read_treebank(toy_files / "test.tgt.conllu")
    sentences, said, wordings = say(system, PackedGraphs.of(analyzed(trees)))
    assert sentences == [" ".join(tree.forms).lower() for tree in trees]
    assert len(wordings.repairs.join(said.wordings).values) == 0


def with_rivals(scores):
    """The first slot of "sees" takes "dog" as a subject or "cat" as an object."""
    text = "sees/VERB/0/Root dog/NOUN/1/Dsub cat/NOUN/1/Dobj bird/NOUN/1/Dobj"
    packed = PackedGraphs.of(graphs_of([text], features=["End=.", "", "", ""]))
    scores = torch.tensor([*scores, 0, 0])
    return replace(
        packed,
        nodes=replace(packed.nodes, children=Ragged.from_lists([[1, 3], [], [], [], [0]])),
        group=torch.tensor([0, 1, 1, 3, 4]),
        regret=torch.tensor([0, 0, scores[0] - scores[1], 0, 0]),
        slots=Ragged.from_lists([[0, 1], [], [], [], [2]]),
        fillers=Ragged.from_lists([[1, 2], [3], [0]]),
        filler_score=scores,
        filler_regret=torch.tensor([0, scores[0] - scores[1], 0, 0]),
    )


@pytest.mark.usefixtures("both_forms")
def test_an_unlimited_search_of_packed_rivals_equals_enumeration(system):
    packed = with_rivals([0.0, -0.5])
    strings = packed.nodes.strings
    sentences, said, wordings = say(system, packed, 8, UNLIMITED, unit=0)
    nodes = node_units(packed.nodes, packed.origin)
    words = [strings.spell(torch.tensor(row, dtype=int)) for row in wordings.words.tolist()]
    local = (wordings.score + wordings.words.lengths - wordings.repairs.lengths).tolist()

    def wordings_of(node):
        return (wordings.node == node).nonzero().flatten().tolist()

    def precedes(first, second):
        odds = system.generator.order.precedes(
            *(Unit.of(u[None]) for u in (first, second, nodes[0]))
        )
        return float(torch.nn.functional.logsigmoid(odds))

    best = {}
    for child, verb in itertools.product((1, 2), wordings_of(0)):
        rows = torch.tensor([verb])
        own = wordings.words.select(rows).values
        roles = wordings.roles.select(rows).values
        head = strings.spell(roles).index("head")
        units = word_units(strings, own, roles, torch.arange(len(own)) > head, own * 0 - 1)
        for first, second in itertools.product(wordings_of(child), wordings_of(3)):
            items = [([word], unit) for word, unit in zip(words[verb], units, strict=True)]
            items += [(words[first], nodes[child]), (words[second], nodes[3])]
            for order in itertools.permutations(range(len(items))):
                if [u for u in order if u < len(own)] != list(range(len(own))):
                    continue
                pairs = (p for p in itertools.combinations(order, 2) if max(p) >= len(own))
                score = sum(precedes(items[a][1], items[b][1]) for a, b in pairs)
                text = [word for u in order for word in items[u][0]]
                ngrams = system.scorer["LM0"].score_sentences(
                    system.target_vocabulary.encode([text])
                )
                score += (
                    float(ngrams) + local[verb] + local[first] + local[second] - 0.5 * (child - 1)
                )
                best[" ".join(text)] = max(score, best.get(" ".join(text), score))
    assert sentences == sorted(best, key=lambda text: -best[text])[:8]
    assert {"dog", "cat"} <= set(" ".join(sentences).split())
    assert len(said.fillers.values) == 3 * 8


def test_the_narrowest_beam_still_says_something(system):
    narrow = GeneratorSettings(wordings=2, orders=2, beam=1, candidates=1)
    (sentence,), _, _ = say(system, with_rivals([0.0, -0.01]), 1, narrow)
    assert {"sees", "bird"} < set(sentence.split())


def test_anything_is_said_and_each_repair_reported(system):
    graphs = graphs_of(["sees/VERB/0/Root zork/NOUN/1/Obl:amid"], features=["Aux=might", ""])
    (sentence,), said, wordings = say(system, PackedGraphs.of(graphs))
    assert sorted(sentence.split()) == ["amid", "sees", "zork"]
    assert sorted(graphs.strings.spell(wordings.repairs.join(said.wordings).values)) == [
        "inflected 'zork' by analogy",
        "no example of the features Aux=might together",
        "no example of the relation Obl:amid",
    ]


def test_ap2_bp3_cp1_is_two_movements(system):
    """The example of feature 10 in the grammatical system's paper."""
    packed = PackedGraphs.of(graphs_of(["sees/VERB/0/Root dog/NOUN/1/Dsub cat/NOUN/1/Dobj"]))
    packed.origin[:3, 0] = torch.tensor([3, 2, 1])
    sentences, said, _ = say(system, packed)
    assert (sentences, said.order[:, MOVEMENTS].tolist()) == (["dog sees cat"], [2])


def test_no_child_stands_inside_a_literal(system):
    packed = PackedGraphs.of(graphs_of(["dog/NOUN/0/Root red/ADJ/1/Attrib"]))
    packed.literal[0] = packed.nodes.strings["the\ndog"]
    sentences, _, _ = say(system, packed, 20, UNLIMITED)
    assert all("the dog" in sentence for sentence in sentences)
