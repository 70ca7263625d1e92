"""The paper's example, the chart against brute force, the grammar, and the hybrid."""

import itertools
import shutil
from dataclasses import replace

import pytest
import torch

import torchsmt
from tests.toy import lines_of, tree_of, write
from torchsmt.cli.main import main
from torchsmt.generate.generator import GeneratorSettings, Weights
from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.generate.wording import Setting
from torchsmt.syntax.fstructures import Fact, chunked, facts, matrix
from torchsmt.syntax.graphs import Concept, Graph, analyze
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.decoding import with_trees
from torchsmt.systems.grammatical.chart import Values, unified
from torchsmt.systems.grammatical.extraction import extract, most_similar
from torchsmt.systems.grammatical.notation import parse_rule, read_rules
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.transfer.options import Option, Piece
from torchsmt.text.vocabulary import BOS, EOS, OpenVocabulary


def graph(text):
    """From "lemma/TAG/parent/relation ...", with 1-based parents."""
    tree = tree_of(text)
    return Graph(
        tuple(Concept(*word, "") for word in zip(tree.forms, tree.tags, tree.labels, strict=True)),
        tree.heads,
    )


GERMAN = graph(
    "sein/VERB/0/Root ich/PRON/1/Dsub dankbar/ADJ/1/Xcomp zutiefst/ADV/3/Advmod dafür/ADV/3/Advmod"
)
ENGLISH = graph(
    "have/VERB/0/Root I/PRON/1/Dsub appreciation/NOUN/1/Dobj a/DET/3/Det deep/ADJ/3/Attrib "
    "for/ADP/3/Nmod that/PRON/6/Dobj"
)
LINKS = [(4, 5), (4, 6), (0, 0), (1, 1), (3, 3), (3, 4), (3, 2), (2, 2)]
GRATEFUL = (
    "PRED(%X1,dankbar), ADJ(%X1,%X2), in_set(%X3,%X2), PRED(%X3,zutiefst) ==> "
    "PRED(%X1,appreciation), SPEC(%X1,%X2), PRED(%X2,a), "
    "ADJ(%X1,%X3), in_set(%X4,%X3), PRED(%X4,deep)"
)


def rules(**settings):
    return [
        found.rule for found in extract(GERMAN, ENGLISH, LINKS, TransferRuleSettings(**settings))
    ]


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
    } <= facts(GERMAN)
    control = graph("try/VERB/0/Root dog/NOUN/1/Dsub run/VERB/1/Xcomp")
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
    assert chunked(tree_of("a/X/3/nsubj b/X/3/nsubj c/X/0/root")).heads == (-1, 2, -1)


def test_the_most_similar_parses_win():
    flat, chain = tree_of("a/X/0/r b/X/1/d c/X/1/d"), tree_of("a/X/0/r b/X/1/d c/X/2/d")
    assert most_similar([flat, chain], [chain], [(0, 0), (1, 1), (2, 2)]) == (chain, chain)


def test_unification_rejects_two_determiners(toy_model):
    source, tables = graph("kano/NOUN/0/Root la/DET/1/Det"), toy_model.system("grammatical").tables
    noun, article = Piece("dog", "NOUN", "", -1, 0, ""), Piece("a", "DET", "Det", 0, -1, "")
    assert len(list(unified(Option(0, (0,), (noun,), "", Values()), source, tables))) == 1
    assert list(unified(Option(0, (0,), (noun, article), "", Values()), source, tables)) == []


def test_ap2_bp3_cp1_is_two_movements(toy_model):
    system = toy_model.system("grammatical")
    nodes = ("sees", "VERB", "Root", 3), ("dog", "NOUN", "Dsub", 2), ("cat", "NOUN", "Dobj", 1)
    clause = Graph(tuple(Concept(*node[:3], "", position=node[3]) for node in nodes), (-1, 0, 0))
    words, weights = (
        OpenVocabulary(system.target_vocabulary),
        Weights(torch.ones(4), torch.tensor(1.0), torch.tensor(0.0)),
    )
    said = system.generator(
        [[(clause, 0.0)]], 1, words, system.scorer["LM0"], weights, GeneratorSettings()
    )
    assert list(map(words.spell, said.words.tolist()[0])) == ["dog", "sees", "cat"]
    assert said.columns()["movements"].tolist() == [[2]]


@pytest.mark.usefixtures("both_forms")
def test_an_unlimited_beam_equals_brute_force(toy_folder):
    system = torchsmt.load(toy_folder, {"grammatical.search.contexts": 10**6}).system("grammatical")
    sentences = with_trees(system, [Sentence(("la", "kano", "rox", "na", "mira", "vidu"))])
    inputs, options = system.find_options(sentences)
    source, model, symbols = (
        inputs[0].analysis.graph,
        system.scorer["GraphModel"],
        system.tables.symbols,
    )

    def local(option):
        values = option.values._asdict()
        return sum(
            float(system.scorer.weights_of(n) @ torch.tensor([float(values[f]) for f in own]))
            for n, own in system.of_options.items()
        )

    def trigram(path):
        state = torch.tensor([0])
        for symbol in path:
            score, state = model.model.step(
                state, torch.tensor([symbol if symbol < model.known else 0])
            )
        return float(score * system.scorer.weights_of("GraphModel"))

    def best(node, path):
        totals = []
        for option in (option for option in options if option.members[0] == node):
            paths, slots = [], option.slots(source)
            for piece in option.pieces:
                paths.append([*(paths[piece.parent] if paths else path), symbols[piece.lemma]])
            inner = {p.parent for p in option.pieces} | {at for _, at in slots}
            leaves = [[*own, EOS] for i, own in enumerate(paths) if i not in inner]
            below = sum(best(child, paths[at]) for child, at in slots)
            totals.append(local(option) + sum(map(trigram, itertools.chain(paths, leaves))) + below)
        return max(totals)

    found, vectors = system.transfer(sentences, inputs, options)
    assert float(vectors[0] @ system.scorer.weights) == pytest.approx(best(0, [BOS]), abs=1e-3)
    for used in found.options:  # every predicate and every function exactly once
        assert sorted(m for o in used for m in options[o].members) == list(range(len(source)))
        functions = [
            c for o in used for c in (*options[o].members[1:], *(p[0] for p in options[o].placed))
        ]
        assert sorted(functions) == list(range(1, len(source)))


def test_the_grammar_knows_frames_and_agreement():
    def clause(subject, verb, number):
        tree = tree_of(f"{subject}/NOUN/2/nsubj {verb}/VERB/0/root")
        return tree.forms, analyze(
            replace(tree, lemmas=("dog", "run"), features=(f"Number={number}", "VerbForm=Fin"))
        )

    grammar = GenerationGrammar(
        GenerationGrammar.learn([clause("dog", "runs", "Sing"), clause("dogs", "run", "Plur")] * 30)
    )

    def repairs(word, relations):
        verb = Concept("run", "VERB", "Root", "VerbForm=Fin")
        return grammar.repairs(verb, Setting("Number=Sing", 1, ""), relations, [word], ["head"])

    assert repairs("runs", ["Dsub"]) == []
    assert repairs("run", ["Dsub", "Dobj"]) == [
        "'run' does not take <OBJ>",
        "'run' does not agree with its subject",
    ]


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
