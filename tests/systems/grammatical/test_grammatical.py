"""The paper's example, the chart against brute force, the grammar, and the hybrid."""

import functools
import itertools
import re
import shutil
from dataclasses import replace

import pytest
import torch

import torchsmt
from tests.graphs import aligned, analyzed, graphs_of, options_of
from tests.toy import lines_of, tree_of, write
from torchsmt.cli.main import main
from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.setting import describe
from torchsmt.generate.wording import WordForms
from torchsmt.ops.ragged import Ragged
from torchsmt.search.kbest import k_best
from torchsmt.syntax.analysis import chunked
from torchsmt.syntax.fstructures import Fact, facts, matrix, unifies
from torchsmt.syntax.sentence import Sentence
from torchsmt.syntax.words import Words
from torchsmt.systems.decoding import with_trees
from torchsmt.systems.grammatical.extraction import extract_rules, most_similar
from torchsmt.systems.grammatical.notation import parse_rule, read_rules
from torchsmt.systems.grammatical.rules import rules_in
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.grammatical.unification import unified
from torchsmt.systems.transfer.options import RelationFrom
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import BOS, EOS

GERMAN = (
    "sein/VERB/0/Root ich/PRON/1/Dsub dankbar/ADJ/1/Xcomp zutiefst/ADV/3/Advmod dafür/ADV/3/Advmod"
)
ENGLISH = (
    "have/VERB/0/Root I/PRON/1/Dsub appreciation/NOUN/1/Dobj a/DET/3/Det deep/ADJ/3/Attrib "
    "for/ADP/3/Nmod that/PRON/6/Dobj"
)
LINKS = [(4, 5), (4, 6), (0, 0), (1, 1), (3, 3), (3, 4), (3, 2), (2, 2)]
GRATEFUL = (
    "PRED(%X1,dankbar), ADJ(%X1,%X2), in_set(%X3,%X2), PRED(%X3,zutiefst) ==> "
    "PRED(%X1,appreciation), SPEC(%X1,%X2), PRED(%X2,a), "
    "ADJ(%X1,%X3), in_set(%X4,%X3), PRED(%X4,deep)"
)


def rules(strict=True, **settings):
    source = graphs_of([GERMAN])
    pair = aligned(source, graphs_of([ENGLISH], source.strings), LINKS)
    columns = extract_rules(pair, TransferRuleSettings(strict=strict, **settings))
    texts = source.strings.texts
    return list(rules_in(columns, lambda symbol: texts[-1 - symbol]))


def test_the_rules_of_section_2():
    assert {rule.written() for rule in rules()} >= {
        "PRED(%X1,ich) ==> PRED(%X1,I)",
        "PRED(%X1,sein), SUBJ(%X1,%X2), XCOMP(%X1,%X3) ==> "
        "PRED(%X1,have), SUBJ(%X1,%X2), OBJ(%X1,%X3)",
        "PRED(%X1,dafür) ==> PRED(%X1,for), OBJ(%X1,%X2), PRED(%X2,that)",
        GRATEFUL,
        "PRED(%X1,sein), SUBJ(%X1,%X3), PRED(%X3,ich), XCOMP(%X1,%X2) ==> "
        "PRED(%X1,have), SUBJ(%X1,%X3), PRED(%X3,I), OBJ(%X1,%X2)",
    }
    assert not [rule for rule in rules() if [p.lemma for p in rule.source] == ["dankbar"]]


def test_an_adjuncts_rule_may_hold_the_relation_above_it():
    relations = [
        {
            (r.source[0].relation, r.target[0].relation)
            for r in rules(strict)
            if r.source[0].lemma == "dafür"
        }
        for strict in (True, False)
    ]
    assert relations == [{("", "")}, {("", ""), ("Advmod", "Nmod")}]


def test_limits_and_the_type_filter():
    sources = [{p.lemma for p in rule.source} for rule in rules(type_filter=True)]
    assert {"dankbar", "zutiefst"} not in sources
    assert {"sein", "dankbar", "zutiefst"} in sources
    assert max(len(rule.source) for rule in rules(max_size=6)) == 4  # never all four primitives


def test_the_notation_reads_back(tmp_path):
    both = "PRED(%X1,a), OBJ(%X1,%X2), PRED(%X2,b)"
    assert parse_rule(f"{both} ==> {both}").shared == ((0, 0), (1, 1))
    assert all(
        set(parse_rule(r.written(True)).written(True).split()) == set(r.written(True).split())
        for r in rules(max_size=2)
    )
    for text, cause in (
        ("PRED(%X1,a)", "==>"),
        ("PRED(%X1,a), OBJ(%X1,%X2) ==> PRED(%X1,b)", "%X2 has no PRED"),
        ("PRED(%X2,a) ==> PRED(%X1,b)", "%X1"),
        ("PRED(%X1,a), PRED(%X1,b) ==> PRED(%X1,b)", "two predicates"),
        ("PRED(%X1,a), SUBJ(%X1,%X2), OBJ(%X1,%X2) ==> PRED(%X1,b)", "two functions"),
        ("PRED(%X1,a), SUBJ(%X1,%X2), REL(%X2,Obl) ==> PRED(%X1,b)", "is no SUBJ"),
        ("PRED(%X1,a), SUBJ(%X1,%X2), SUBJ(%X1,%X3) ==> PRED(%X1,b)", "has two"),
    ):
        with pytest.raises(torchsmt.InputError, match=f"line 2: .*{cause}"):
            read_rules(write(tmp_path / "rules", ["# mine", text]))


def test_facts_matrices_and_fragments():
    assert {
        Fact("ADJ", "%X3", "%S3"),
        Fact("in_set", "%X4", "%S3"),
        Fact("XCOMP", "%X1", "%X3"),
    } <= facts(graphs_of([GERMAN]).of_sentence(0))
    control = graphs_of(["try/VERB/0/Root dog/NOUN/1/Dsub run/VERB/1/Xcomp"]).of_sentence(0)
    assert {
        fact.holder
        for fact in facts(control)
        if fact == fact._replace(attribute="SUBJ", value="%X2")
    } == {"%X1", "%X3"}
    assert matrix(control).split("\n") == [
        "[ PRED  'try'",
        "  SUBJ  <1>[ PRED 'dog' ]",
        "  XCOMP [ PRED 'run'",
        "          SUBJ <1> ] ]",
    ]
    words = Words.of([tree_of("a/X/3/nsubj b/X/3/nsubj c/X/0/root")], Strings())
    assert chunked(words).head.tolist() == [-1, 2, -1]


def test_the_most_similar_parses_win():
    flat, chain = tree_of("a/X/0/r b/X/1/d c/X/1/d"), tree_of("a/X/0/r b/X/1/d c/X/2/d")
    assert most_similar([flat, chain], [chain], [(0, 0), (1, 1), (2, 2)]) == (chain, chain)


def test_unification_rejects_two_determiners(toy_model):
    source = graphs_of(["kano/NOUN/0/Root la/DET/1/Det"])
    noun, article = ("dog", "", -1, 0), ("a", "Det", 0, -1)
    options = options_of(source, [([0], [noun]), ([0], [noun, article])])
    kept = unified(options, source, toy_model.system("grammatical").tables)
    assert kept.piece_rows.lengths.tolist() == [1]


def test_of_two_children_that_want_one_function_one_becomes_an_adjunct(toy_model):
    system = toy_model.system("grammatical")
    tree = tree_of("la/DET/3/det la/DET/3/det kano/NOUN/0/root")
    nbest, worded, said = system._search([Sentence(tree.forms, tree)], 20)
    for row in range(len(nbest.hypotheses)):
        graph, _ = worded.graph(said, row)
        assert all(unifies([graph.nodes[c].relation for c in own]) for own in graph.children)
    assert max(len(worded.graph(said, row)[0]) for row in range(len(nbest.hypotheses))) >= 3


@pytest.mark.usefixtures("both_forms")
def test_an_unlimited_beam_equals_brute_force(toy_folder):
    limits = {"grammatical.search.contexts": 10**6, "grammatical.search.options": 0}
    system = torchsmt.load(toy_folder, limits).system("grammatical")
    sentences = with_trees(system, [Sentence(("la", "kano", "rox", "na", "mira", "vidu"))])
    inputs = system.read(sentences)
    options = system.find_options(inputs)
    local = (system.rule_vectors(inputs, options) @ system.scorer.weights).tolist()
    model = system.scorer["GraphModel"]
    texts = inputs.strings.texts
    is_dictated = options.relation_from == RelationFrom.ABOVE
    pieces, slots = options.piece_rows.tolist(), options.slot_rows.tolist()

    def trigram(path):
        state = torch.tensor([0])
        for symbol in path:
            score, state = model.model.step(
                state, torch.tensor([symbol if symbol < model.known else 0])
            )
        return float(score * system.scorer.weights_of("GraphModel"))

    @functools.cache
    def best(node, path, dictated, barred):
        fits = (options.root == node) & (options.relation * is_dictated == dictated)
        totals = []
        for option in (fits & (options.function & barred == 0)).nonzero().flatten().tolist():
            paths = []
            for lemma, *_, parent, _ in pieces[option]:
                paths.append((*(paths[parent] if paths else path), model.symbols[texts[lemma]]))
            inner = {piece[4] for piece in pieces[option]} | {slot[1] for slot in slots[option]}
            leaves = [(*own, EOS) for i, own in enumerate(paths) if i not in inner]
            below = sum(best(child, paths[at], *rest) for child, at, *rest in slots[option])
            totals.append(local[option] + sum(map(trigram, itertools.chain(paths, leaves))) + below)
        return max(totals)

    forest = system.transfer(inputs, options).forest
    found = forest.inside(forest.features[:, 0])[forest.roots]
    assert float(found) == pytest.approx(best(0, (BOS,), 0, 0), abs=1e-3)
    named = replace(forest, words=Ragged.from_padded(forest.label[:, None]))
    for edges in k_best(named, forest.features[:, 0], 10).edges.tolist():  # each predicate once
        members = options.members.select(forest.label[edges]).values
        assert sorted(members.tolist()) == list(range(len(inputs.graphs)))


def test_the_grammar_knows_frames_and_agreement():
    def clause(subject, verb, number):
        tree = tree_of(f"{subject}/NOUN/2/nsubj {verb}/VERB/0/root")
        return replace(tree, lemmas=("dog", "run"), features=(f"Number={number}", "VerbForm=Fin"))

    graphs = analyzed([clause("dog", "runs", "Sing"), clause("dogs", "run", "Plur")] * 30)
    grammar = GenerationGrammar(GenerationGrammar.learn(graphs))
    lexicon = WordForms(WordForms.learn(graphs))

    def repairs(text, worded_for):
        """Of the verb, with a singular subject but in the form for `worded_for`."""
        features = ["VerbForm=Fin", "Number=Sing", "Number=Sing"][: len(text.split())]
        packed = PackedGraphs.of(graphs_of([text], features=features))
        strings = packed.nodes.strings
        nodes = describe(packed.nodes)
        other = replace(nodes, agreement=torch.full_like(nodes.agreement, strings[worded_for]))
        wordings = grammar(packed, nodes, lexicon(packed, other, 1))
        return [strings.texts[repair] for repair in wordings.repairs.tolist()[0]]

    assert repairs("run/VERB/0/Root dog/NOUN/1/Dsub", "Number=Sing") == []
    assert repairs("run/VERB/0/Root dog/NOUN/1/Dsub dog/NOUN/1/Dobj", "Number=Plur") == [
        "'run' does not take <OBJ>",
        "'run' does not agree with its subject",
    ]


def test_lost_content_is_out_of_coverage(tmp_path):
    """Training drops "alt" once in thirty pairs. The sentences are model-written."""
    pairs = [("Der alte Hund schläft.", "The old dog sleeps.", "0-0 1-1 2-2 3-3 4-4")] * 29
    pairs += [("Der alte Hund schläft.", "The dog sleeps.", "0-0 2-1 3-2 4-3")]
    source, target, links = (write(tmp_path / str(i), [p[i] for p in pairs]) for i in range(3))
    settings = {"systems": "grammatical", "source_lang": "de", "target_lang": "en"}
    settings |= {"tune.tuner": "none", "grammatical.rules.parses": 1}
    model = torchsmt.train(source, target, tmp_path / "model", links=links, settings=settings)
    ((whole,),) = model.nbest([pairs[0][0]], 1)
    model.system().scorer.set_weights({"Deletion": -9.0})
    ((short,),) = model.nbest([pairs[0][0]], 1)
    assert (whole.text, whole.notes) == ("The old dog sleeps.", ("in coverage",))
    assert (short.text, short.notes[0]) == ("The dog sleeps.", "out of coverage")
    assert "no predicate for 'alt'" in short.notes


def test_the_hybrid_says_which_system_it_used(toy_folder, toy_files, tmp_path, capsys):
    text = write(tmp_path / "in", [lines_of(toy_files / "test.src")[0], "La zork na la kano vidu."])
    assert (
        main(
            [
                "translate",
                "--model",
                str(toy_folder),
                "--input",
                str(text),
                "--system",
                "hybrid",
                "--format",
                "tsv",
            ]
        )
        == 0
    )
    rows = [line.split("\t")[1:] for line in capsys.readouterr().out.split("\n")[:-1]]
    assert rows == [["grammatical", "in coverage"], ["phrase", ""]]


def test_users_rules_are_stored_and_win(toy_folder, tmp_path, capsys):
    model = str(shutil.copytree(toy_folder, tmp_path / "model"))
    rule = "PRED(%X1,kano), ADJ(%X1,%X2), in_set(%X3,%X2), PRED(%X3,rox) ==> PRED(%X1,fox)"
    assert main(["rules", "--model", model, "--use", str(write(tmp_path / "rules", [rule]))]) == 0
    output = torchsmt.load(model).translate(["La kano rox na la kano vidu."], system="grammatical")
    assert output == ["The fox sees the dog."]
    assert (
        torchsmt.load(model).translate(["La kano rox na la kano vidu."], system="hybrid") == output
    )
    assert main(["rules", "--model", model, "--lemma", "kano"]) == 0
    assert "\nPRED(%X1,kano) ==> PRED(%X1,dog)\n" in capsys.readouterr().out


@pytest.fixture(scope="module")
def shipped():
    return torchsmt.load("de-en")


def test_a_users_verb_stays_a_verb_and_its_relation_is_matched(shipped):
    rule = (
        "PRED(%X1,sitzen), ADJ(%X1,%X9), in_set(%X2,%X9), REL(%X2,Obl:auf) ==> "
        "PRED(%X1,suit), OBJ(%X1,%X2)"
    )
    shipped.system("grammatical").set_rules([rule])
    lines = [f"Ein Mann sitzt {marker} einer Bank." for marker in ("auf", "neben")]
    on, beside = shipped.translate(lines, system="grammatical")
    shipped.system("grammatical").set_rules([])
    assert re.fullmatch(r"A man (is )?suit\w* (a|the) bench.", on)
    assert "suit" not in beside


@pytest.mark.parametrize(
    ("line", "word", "translations"),
    [
        ("Neben einem Baum.", "neben", {"next", "beside", "by", "near"}),
        ("Ein Mann muss schwimmen.", "muss", {"must", "has", "needs"}),
    ],
)
def test_a_lost_marker_or_modal_is_out_of_coverage(shipped, line, word, translations):
    hypotheses = shipped.nbest([line], 50, system="grammatical")[0]
    lacking = [h for h in hypotheses if not translations & set(map(str.lower, h.tokens))]
    assert {"out of coverage", f"no word for '{word}'"} <= set(lacking[0].notes)
