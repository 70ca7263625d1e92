import itertools
import random
from collections import Counter

import pytest
import torch

import torchsmt
from tests.toy import write
from torchsmt.lm.conditional import estimate_conditional
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.graphs import Concept, Graph
from torchsmt.systems.dgraph.heuristic import choose_heuristically
from torchsmt.systems.dgraph.mappings import target_nodes
from torchsmt.systems.dgraph.matching import Values
from torchsmt.systems.transfer.alignment import log_likelihood_ratio
from torchsmt.systems.transfer.decoder import GraphDecoder
from torchsmt.systems.transfer.graph_model import LEAF, events
from torchsmt.systems.transfer.options import Option, Piece
from torchsmt.systems.transfer.raising import learn_raising
from torchsmt.systems.transfer.tables import Aligned
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


def graph(*nodes):
    """From (lemma, relation, parent)."""
    return Graph(
        tuple(Concept(lemma, "X", relation, "") for lemma, relation, _ in nodes),
        tuple(n[2] for n in nodes),
    )


def trigrams(*graphs):
    symbols = Vocabulary()
    found = [event for own in graphs for event in events(own, symbols, 3)]
    names = [{"<s>": "ROOT", "</s>": "LEAF"}.get(word, word.strip()) for word in symbols.words]
    return Counter(" ".join(names[symbol] for symbol in event) for event in found)


def test_the_factorisation_of_section_3_1():
    expected = (
        "ROOT A, ROOT A R1, ROOT A R2, A R1 B, A R2 C, A R2 D, R1 B LEAF, R2 C LEAF, R2 D LEAF"
    )
    example = graph(("A", "Root", -1), ("B", "R1", 0), ("C", "R2", 0), ("D", "R2", 0))
    assert trigrams(example) == Counter(expected.split(", "))


def test_the_counts_of_table_2():
    graphs = (
        graph(("hit", "Root", -1), (name, "Dsub", 0), ("ball", "Dobj", 0))
        for name in ("John", "Lucy")
    )
    twice = [
        "ROOT hit",
        "ROOT hit Dsub",
        "ROOT hit Dobj",
        "hit Dobj ball",
        "Dobj ball LEAF",
    ]  # the paper omits the last
    once = ["hit Dsub John", "hit Dsub Lucy", "Dsub John LEAF", "Dsub Lucy LEAF"]
    assert trigrams(*graphs) == Counter(twice * 2 + once)


def test_each_context_of_a_trained_model_sums_to_one(toy_model):
    system = toy_model.system("dgraph")
    model, size = system.scorer["GraphModel"].model, system.parts["mappings"]["known"]
    states = torch.arange(len(model.automaton.backoff_score))
    scores = model.step(states.repeat_interleave(size), torch.arange(size).repeat(len(states)))[0]
    assert torch.allclose(scores.view(-1, size).exp().sum(1), torch.ones(()), atol=1e-5)


def random_graph(rng, size):
    return graph(
        ("x", "Root", -1),
        *((rng.choice("xyz"), rng.choice("RS"), rng.randrange(i)) for i in range(1, size)),
    )


def random_options(rng, source):
    def pieces(members):
        own = [
            Piece(rng.choice("xyz"), "X", rng.choice("RS"), i - 1, m, "")
            for i, m in enumerate(members)
        ]
        return (*own, *[Piece("z", "X", "S", 0, -1, "")] * (rng.random() < 0.3))

    for node, parent in enumerate(source.parents):
        yield Option(0, (node,), pieces([node]), "", Values(size=1))
        if node:
            yield Option(0, (node,), (), "", Values(size=1))
            yield Option(0, (parent, node), pieces([parent, node]), "", Values(size=3))
            yield from (
                Option(0, (node,), pieces([node]), lemma, Values(size=3), 1) for lemma in "xy"
            )


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("seed", range(10))
def test_the_decoder_equals_brute_force_with_overlaps(seed):
    rng, symbols = random.Random(seed), Vocabulary()
    paths = [path for _ in range(30) for path in events(random_graph(rng, 5), symbols, 5)]
    model = estimate_conditional([Ragged.from_lists(paths)], len(symbols), 5)
    source = random_graph(rng, 4)
    options = list(random_options(rng, source))
    local = [rng.gauss(0, 2) + 2 * bool(option.context) for option in options]

    def scores(node, path, above):
        """Of every derivation below a path of target symbols; `above` is what the source parent
        became."""
        for option, score in zip(options, local, strict=True):
            if option.members[0] != node or option.context not in ("", above):
                continue
            paths, slots = [], option.slots(source)
            for i, piece in enumerate(option.pieces):
                start = paths[piece.parent] if i else path
                paths.append(
                    [
                        *start,
                        *[symbols[f"\t{piece.relation}"]] * bool(node or i),
                        symbols[piece.lemma],
                    ]
                )
                inner = i in [p.parent for p in option.pieces] + [at for _, at in slots]
                state = torch.tensor([0])
                for place, symbol in enumerate(paths[i] + [LEAF] * (not inner)):
                    gain, state = model.step(state, torch.tensor([symbol]))
                    score += float(gain) * (place >= len(start))
            below = [
                scores(c, paths[at], option.pieces[at].lemma) if at >= 0 else scores(c, path, None)
                for c, at in slots
            ]
            yield from (score + sum(parts) for parts in itertools.product(*below))

    decoder = GraphDecoder([source], options, model, OpenVocabulary(symbols), len(symbols))
    found = decoder.decode(torch.tensor(local), torch.ones(1), 10**6, 1)
    best = sum(local[option] for option in found.options[0]) + float(found.graph_model[0])
    assert best == pytest.approx(max(scores(0, [1], None)), abs=1e-3)
    assert not found.cut
    narrow = decoder.decode(torch.tensor(local), torch.ones(1), 1, 1)
    assert narrow.cut == {0}
    assert sorted(m for option in narrow.options[0] for m in options[option].members) == [
        0,
        1,
        2,
        3,
    ]


def test_the_heuristic_goes_by_size_then_features_then_frequency_and_keeps_overlaps_agreed():
    def option(node, lemma, size, matched, count, context=""):
        return Option(
            0,
            (node,),
            (Piece(lemma, "X", "R", -1, node, ""),),
            context,
            Values(size=size, matched=matched),
            count,
        )

    options = [
        option(1, "small", 1, 9, 99),
        option(1, "plain", 3, 0, 99),
        option(1, "rare", 3, 1, 1),
        option(1, "won", 3, 1, 2, "kept"),
    ]
    options += [option(0, "clash", 2, 0, 9), option(0, "kept", 1, 0, 1)]
    chosen = choose_heuristically([graph(("a", "Root", -1), ("b", "R", 0))], options)
    assert [o.pieces[0].lemma for o in chosen] == ["won", "kept"]


def test_a_target_fragment_takes_unaligned_nodes_and_must_be_connected():
    source = graph(("a", "Root", -1), ("b", "R", 0), ("c", "R", 1))
    target = graph(("A", "Root", -1), ("B", "R", 0), ("extra", "R", 1), ("C", "R", 0))
    pair, linked = Aligned(source, target, {0: 0, 1: 1, 2: 3}), {0: 0, 1: 1, 3: 2}
    assert [target_nodes(pair, members, linked) for members in ([1], [1, 2], [0, 1, 2])] == [
        [1, 2],
        None,
        [0, 1, 2, 3],
    ]
    assert learn_raising([pair]).best(["R X"], 1)[0][0] == "raise"


def test_association():
    both = torch.tensor([10, 1, 0])
    strong, chance, avoiding = log_likelihood_ratio(
        both, both * 0 + 10, both * 0 + 10, 100
    ).tolist()
    assert (strong, chance) == pytest.approx((32.508, 0), abs=1e-3)
    assert avoiding < 0


def test_the_heuristic_decoder_translates_and_the_beam_says_when_it_cut(toy_folder):
    line = ["La kano rox na la mira vidu."]
    assert torchsmt.load(toy_folder, {"dgraph.search.decoder": "heuristic"}).translate(
        line, system="dgraph"
    ) == ["The red dog sees the cat."]
    narrow = torchsmt.load(toy_folder, {"dgraph.search.contexts": 1}).nbest(
        line, 1, system="dgraph"
    )
    assert "the beam cut" in narrow[0][0].notes


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    pairs = [
        ("Der Hund läuft.", "The dog runs."),
        ("Der Hund schläft im Park.", "The dog sleeps in the park."),
    ]
    pairs += [("Die Katze läuft.", "The cat runs."), ("Der Hund bellt.", "The dog barks.")] * 2
    pairs += [("Der Hund läuft nicht.", "The dog does not run.")] * 3
    files = (write(folder / str(side), [pair[side] for pair in pairs]) for side in (0, 1))
    settings = {"systems": "dgraph", "source_lang": "de", "target_lang": "en", "tune.tuner": "none"}
    return torchsmt.train(*files, folder / "model", settings=settings)


def test_backing_off_keeps_polarity_and_unseen_signs(small):
    bare, question = small.translate(["Die Katze läuft", "Die Katze läuft?"])
    assert "not" not in bare + question
    assert (question[-1], "." in question) == ("?", False)


def test_a_term_with_its_own_function_words_gets_no_more(small):
    output = small.translate(["Der Hund schläft im Park."], glossary={"im Park": "at a zoo"})[0]
    assert ("at a zoo" in output, " in " in output) == (True, False)
