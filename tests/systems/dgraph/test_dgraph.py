import itertools
import random
from collections import Counter

import pytest
import torch

import torchsmt
from tests.graphs import aligned, analyzed, graphs_of, options_of, partnered
from tests.toy import tree_of, write
from torchsmt.generate.choices import Choices
from torchsmt.lm.conditional import estimate_conditional
from torchsmt.search.kbest import k_best
from torchsmt.syntax.sentence import Sentence
from torchsmt.syntax.words import Words
from torchsmt.systems.decoding import decode
from torchsmt.systems.dgraph.heuristic import choose_heuristically
from torchsmt.systems.transfer.decoder import GraphDecoder
from torchsmt.systems.transfer.dictionary import log_likelihood_ratio
from torchsmt.systems.transfer.extraction import Occurrences
from torchsmt.systems.transfer.fragments import Fragments
from torchsmt.systems.transfer.graph_model import LEAF, GraphModel, events
from torchsmt.systems.transfer.groups import neighbour_groups
from torchsmt.systems.transfer.restructuring import Restructuring, learn_modals, learn_raising
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import Vocabulary


def trigrams(*texts):
    symbols = Vocabulary()
    found = events(graphs_of(texts), symbols, 3).tolist()
    names = [{"<s>": "ROOT", "</s>": "LEAF"}.get(word, word.strip()) for word in symbols.words]
    return Counter(" ".join(names[symbol] for symbol in event) for event in found)


def test_the_factorisation_of_section_3_1():
    expected = (
        "ROOT A, ROOT A R1, ROOT A R2, A R1 B, A R2 C, A R2 D, R1 B LEAF, R2 C LEAF, R2 D LEAF"
    )
    assert trigrams("A/X/0/Root B/X/1/R1 C/X/1/R2 D/X/1/R2") == Counter(expected.split(", "))


def test_the_counts_of_table_2():
    graphs = (f"hit/X/0/Root {name}/X/1/Dsub ball/X/1/Dobj" for name in ("John", "Lucy"))
    twice = ["ROOT hit", "ROOT hit Dsub", "ROOT hit Dobj", "hit Dobj ball"]
    twice.append("Dobj ball LEAF")  # which the paper omits
    once = ["hit Dsub John", "hit Dsub Lucy", "Dsub John LEAF", "Dsub Lucy LEAF"]
    assert trigrams(*graphs) == Counter(twice * 2 + once)


def test_a_shared_subject_is_counted_with_each_predicate():
    found = trigrams("try/VERB/0/Root dog/NOUN/1/Dsub run/VERB/1/Xcomp")
    assert [found[f"{verb} Dsub dog"] for verb in ("try", "run")] == [1, 1]
    assert "Xcomp run LEAF" not in found


def test_each_context_of_a_trained_model_sums_to_one(toy_model):
    system = toy_model.system("dgraph")
    model, size = system.scorer["GraphModel"].model, system.parts["mappings"]["known"]
    states = torch.arange(len(model.automaton.backoff_score))
    scores = model.step(states.repeat_interleave(size), torch.arange(size).repeat(len(states)))[0]
    assert torch.allclose(scores.view(-1, size).exp().sum(1), torch.ones(()), atol=1e-5)


def random_graph(rng, size):
    below = (
        f"{rng.choice('xyz')}/X/{rng.randint(1, i)}/{rng.choice('RS')}" for i in range(1, size)
    )
    return " ".join(["x/X/0/Root", *below])


@pytest.mark.parametrize("seed", range(4))
def test_the_fragments_are_the_connected_sets(seed):
    graphs = graphs_of([random_graph(random.Random(seed), 7)])
    parent = graphs.parent.tolist()
    sets = (own for size in (1, 2, 3) for own in itertools.combinations(range(7), size))
    connected = [own for own in sets if all(parent[node] in own for node in own[1:])]
    assert sorted(map(tuple, Fragments.of(graphs, 3).members.tolist())) == sorted(connected)


def random_options(rng, parents):
    """Yields (members, pieces, context)."""

    def pieces(members):
        own = [(rng.choice("xyz"), rng.choice("RS"), i - 1, m) for i, m in enumerate(members)]
        return own + [("z", "S", 0, -1)] * (rng.random() < 0.3)

    for node, parent in enumerate(parents):
        yield [node], pieces([node]), ""
        if node:
            yield [node], [], ""
            yield [parent, node], pieces([parent, node]), ""
            yield from (([node], pieces([node]), lemma) for lemma in "xy")


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("seed", range(10))
def test_the_decoder_equals_brute_force_with_overlaps(seed):
    rng, symbols = random.Random(seed), Vocabulary()
    paths = events(graphs_of([random_graph(rng, 5) for _ in range(30)]), symbols, 5)
    model = estimate_conditional([paths], len(symbols), 5)
    source = graphs_of([random_graph(rng, 4)])
    parents = source.parent.tolist()
    described = list(random_options(rng, parents))
    local = [rng.gauss(0, 2) + 2 * bool(context) for *_, context in described]

    def scores(node, path, above):
        """Of every derivation below a path of target symbols; `above` is what the source parent
        became."""
        for (members, pieces, context), score in zip(described, local, strict=True):
            if members[0] != node or context not in ("", above):
                continue
            hanging = [c for c, p in enumerate(parents) if p in members and c not in members]
            slots = [(c, members.index(parents[c]) if pieces else -1) for c in hanging]
            paths = []
            for i, (lemma, relation, parent, _) in enumerate(pieces):
                start = paths[parent] if i else path
                paths.append(
                    [*start, *[symbols[f"\t{relation}"]] * bool(node or i), symbols[lemma]]
                )
                inner = i in [piece[2] for piece in pieces] + [at for _, at in slots]
                state = torch.tensor([0])
                for place, symbol in enumerate(paths[i] + [LEAF] * (not inner)):
                    gain, state = model.step(state, torch.tensor([symbol]))
                    score += float(gain) * (place >= len(start))
            below = [
                scores(c, paths[at], pieces[at][0]) if at >= 0 else scores(c, path, None)
                for c, at in slots
            ]
            yield from (score + sum(parts) for parts in itertools.product(*below))

    contexts = source.strings.ids(context for *_, context in described)
    options = options_of(source, [own[:2] for own in described], context=contexts)
    decoder = GraphDecoder(source, options, GraphModel(model, symbols, len(symbols), True))
    found = decoder.decode(torch.tensor(local), torch.ones(1), 0, 10**6)
    best = found.forest.inside(found.forest.features[:, 0])[found.forest.roots]
    assert float(best) == pytest.approx(max(scores(0, [1], None)), abs=1e-3)
    assert not found.is_cut

    narrow = decoder.decode(torch.tensor(local), torch.ones(1), 1, 1)
    used = narrow.forest.label[k_best(narrow.forest, narrow.forest.features[:, 0], 1).edges.values]
    assert sorted(options.members.select(used).values.tolist()) == [0, 1, 2, 3]


def test_the_heuristic_goes_by_size_then_features_then_frequency_and_keeps_overlaps_agreed():
    rows = [  # node, lemma, size, matched, count, context
        (1, "small", 1, 9, 99, ""),
        (1, "plain", 3, 0, 99, ""),
        (1, "rare", 3, 1, 1, ""),
        (1, "won", 3, 1, 2, "kept"),
        (0, "clash", 2, 0, 9, ""),
        (0, "kept", 1, 0, 1, ""),
    ]
    source = graphs_of(["a/X/0/Root b/X/1/R"])
    size, matched, count = torch.tensor([row[2:5] for row in rows]).unbind(1)
    described = [([node], [(lemma, "R", -1, node)]) for node, lemma, *_ in rows]
    context = source.strings.ids(row[5] for row in rows)
    options = options_of(source, described, count=count, context=context)
    chosen = choose_heuristically(source, options, size, matched)
    assert source.strings.spell(chosen.pieces.lemma) == ["won", "kept"]


def target_sides(pair):
    """The target lemmas of each source fragment that has a rule."""
    found = Occurrences.of(pair, neighbour_groups(pair), 3, 3)
    spell = pair.source.strings.spell
    rows = zip(found.fragments.members.tolist(), found.nodes.tolist(), strict=True)
    return {
        " ".join(spell(pair.source.lemma[left])): " ".join(spell(pair.target.lemma[right]))
        for left, right in rows
    }


def test_a_target_fragment_takes_unaligned_nodes_and_must_be_connected():
    source = graphs_of(["a/X/0/Root b/X/1/R c/X/2/R"])
    target = graphs_of(["A/X/0/Root B/X/1/R extra/X/2/R C/X/1/R"], source.strings)
    sides = target_sides(partnered(source, target, [0, 1, 3]))
    assert (sides["b"], sides.get("b c"), sides["a b c"]) == ("B extra", None, "A B extra C")


@pytest.mark.parametrize(
    ("source", "target", "links", "expected"),
    [
        (  # one to many
            "v/VERB/0/Root Sommertag/X/1/Dobj",
            "V/VERB/0/Root day/X/1/Dobj summer/X/2/Compound",
            [(0, 0), (1, 1), (1, 2)],
            {"v": "V", "Sommertag": "day summer"},
        ),
        (  # many to one
            "v/VERB/0/Root pomme/X/1/Dobj terre/X/2/Nmod",
            "V/VERB/0/Root potato/X/1/Dobj",
            [(0, 0), (1, 1), (2, 1)],
            {"v": "V", "pomme terre": "potato", "pomme": None, "terre": None},
        ),
        (  # an unlinked head
            "v/VERB/0/Root Waldgebiet/X/1/Obl",
            "V/VERB/0/Root area/X/1/Obl wooded/X/2/Attrib",
            [(0, 0), (1, 2)],
            {"v": "V", "Waldgebiet": "area wooded"},
        ),
    ],
)
def test_a_mapping_keeps_all_that_its_nodes_became(source, target, links, expected):
    source = graphs_of([source])
    sides = target_sides(aligned(source, graphs_of([target], source.strings), links))
    assert {side: sides.get(side) for side in expected} == expected


def restructured(text, modals, raising):
    words = Words.of([tree_of(text)], Strings())
    nothing = torch.zeros(len(words), dtype=torch.bool)
    return str(Restructuring(modals, raising, False)(words, nothing, nothing).of_sentence(0))


def test_a_node_is_raised_to_where_its_translation_stands():
    text = "a/X/0/root b/X/1/obl c/X/2/obl d/X/3/obl"
    source = analyzed([tree_of(text)])
    target = graphs_of(["A/X/0/Root B/X/1/Obl C/X/1/Obl D/X/1/Obl"], source.strings)
    raising = learn_raising(source, target, torch.arange(4))
    assert restructured(text, Choices.of_counts({}), raising) == "Root a\n  Obl b\n  Obl c\n  Obl d"


def test_an_adjective_is_never_raised():
    always = Choices.of_counts({"Attrib X": {"raise": 9}})
    graph = restructured("a/X/0/root b/X/1/obj c/X/2/amod", Choices.of_counts({}), always)
    assert graph == "Root a\n  Dobj b\n    Attrib c"


def test_a_verb_that_becomes_an_auxiliary_is_folded_into_its_complement():
    strings = Strings()
    french = [f"il/PRON/2/nsubj {verb}/VERB/0/root agir/VERB/2/xcomp" for verb in ("doit", "aime")]
    english = ["he/PRON/3/nsubj must/AUX/3/aux act/VERB/0/root"]
    english.append("he/PRON/2/nsubj likes/VERB/0/root acting/VERB/2/xcomp")
    sides = (Words.of(list(map(tree_of, texts * 5)), strings) for texts in (french, english))
    modals = learn_modals(*sides, torch.arange(30)[:, None].repeat(1, 2))
    folded, plain = (restructured(text, modals, Choices.of_counts({})) for text in french)
    assert folded == "Root agir Aux=doit\n  Dsub il"
    assert plain.startswith("Root aime")


def test_an_adverb_that_becomes_not_is_folded_into_its_head():
    strings = Strings()
    french = [f"{adverb}/ADV/2/advmod seulement/ADV/0/root" for adverb in ("non", "si")]
    english = [f"{adverb}/ADV/2/advmod only/ADV/0/root" for adverb in ("not", "so")]
    sides = (Words.of(list(map(tree_of, texts * 5)), strings) for texts in (french, english))
    modals = learn_modals(*sides, torch.arange(20)[:, None].repeat(1, 2))
    graphs = [restructured(text, modals, Choices.of_counts({})) for text in french]
    assert graphs == ["Root seulement Neg=Yes", "Root seulement\n  Advmod si"]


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


def test_a_terms_article_leaves_the_copula_and_the_negation():
    model = torchsmt.load("de-en")
    glossary = {"der Hund": "the hound"}
    lines = ["Der Mann ist der Hund.", "Der Ball ist nicht der Hund."]
    plain, negated = model.translate(lines, system="dgraph", glossary=glossary)
    assert plain == "The man is the hound."
    assert negated.endswith("not the hound.")


def test_control_characters_in_a_copied_word_are_ordinary(toy_model):
    tokens = "kano\x02mira", "\x01"
    nbest = decode(toy_model.system("dgraph"), [Sentence(tokens)])
    assert set(tokens) <= set(nbest.vocabulary)
