from dataclasses import replace

import pytest

from tests.graphs import analyzed, graphs_of
from tests.toy import tree_of
from torchsmt.generate.choices import Choices
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.setting import describe
from torchsmt.generate.wording import WordForms
from torchsmt.text.strings import Strings


def best_words(lexicon, graphs):
    packed = PackedGraphs.of(graphs)
    return graphs.strings.spell(lexicon(packed, describe(packed.nodes), 1).words.values)


def test_unseen_lemmas_inflect_like_those_that_end_alike():
    seen = {"city": "cities", "party": "parties", "dog": "dogs", "cat": "cats", "hat": "hats"}
    trees = [
        replace(tree_of(f"{form}/NOUN/0/root"), lemmas=(lemma,), features=("Number=Plur",))
        for lemma, form in seen.items()
    ]
    lexicon = WordForms(WordForms.learn(analyzed(trees)))
    unseen = graphs_of(["entity/NOUN/0/Root", "wug/NOUN/0/Root"], features=["Number=Plur"] * 2)
    assert best_words(lexicon, unseen) == ["entities", "wugs"]


def test_signs_markers_and_agents_come_back_from_a_graph():
    """Each sentence is model-written, and differs from another only in what its graph must keep."""
    texts = [
        "dogs/NOUN/2/nsubj bark/VERB/0/root now/ADV/2/advmod",
        "dogs/NOUN/2/nsubj bark/VERB/0/root ,/PUNCT/4/punct now/ADV/2/advmod",
        "it/PRON/3/nsubj is/AUX/3/cop home/NOUN/0/root",
        "it/PRON/4/nsubj is/AUX/4/cop at/ADP/4/case home/NOUN/0/root",
        "it/PRON/3/nsubj:pass is/AUX/3/aux:pass seen/VERB/0/root by/ADP/5/case dogs/NOUN/3/obl",
    ]
    trees = list(map(tree_of, texts))
    lexicon = WordForms(WordForms.learn(analyzed(trees * 5)))
    for tree in trees:
        assert sorted(best_words(lexicon, analyzed([tree]))) == sorted(tree.forms)


def test_an_article_goes_by_the_word_after_it():
    def phrase(article, *words):
        head = len(words) + 1
        modifiers = [f"{word}/ADJ/{head}/amod" for word in words[:-1]]
        tree = tree_of(
            " ".join([f"{article}/DET/{head}/det", *modifiers, f"{words[-1]}/NOUN/0/root"])
        )
        return replace(tree, features=("Definite=Ind", *tree.features[1:]))

    lexicon = WordForms(WordForms.learn(analyzed([phrase("a", "hat"), phrase("an", "owl")] * 9)))
    phrases = phrase("a", "old", "hat"), phrase("a", "huge", "owl")
    assert [best_words(lexicon, analyzed([tree]))[0] for tree in phrases] == ["an", "a"]


@pytest.mark.usefixtures("both_forms")
def test_choices_back_off_by_witten_bell():
    strings = Strings()
    context = [strings.ids(["", "a", "a", "a"]), strings.ids("bbcc")]
    learned = Choices.learn(strings, context, strings.ids("xyzz"))
    stored = Choices.of_counts({"a": {"z": 2, "y": 1}, "a\tb": {"y": 1}, "a\tc": {"z": 2}})
    for bundle in learned, stored:
        asked = [strings.ids(["a", "a", "new"]), strings.ids(["b", "new", "b"])]
        chosen = Choices(bundle).best(strings, asked, 5)
        assert (chosen.row.tolist(), strings.spell(chosen.outcome)) == ([0, 0, 1, 1], [*"yzzy"])
        expected = [(1 + 1 / 3) / 2, 2 / 3 / 2, 2 / 3, 1 / 3]
        assert chosen.score.exp().tolist() == pytest.approx(expected)
