from dataclasses import replace

from tests.toy import tree_of
from torchsmt.generate.wording import Setting, WordForms
from torchsmt.syntax.graphs import Concept, analyze


def test_unseen_lemmas_inflect_like_those_that_end_alike():
    seen = {"city": "cities", "party": "parties", "dog": "dogs", "cat": "cats", "hat": "hats"}
    trees = [
        replace(tree_of(f"{form}/NOUN/0/root"), lemmas=(lemma,), features=("Number=Plur",))
        for lemma, form in seen.items()
    ]
    lexicon = WordForms(WordForms.learn((tree.forms, analyze(tree)) for tree in trees))
    for lemma, form in ("entity", "entities"), ("wug", "wugs"):
        best = lexicon.wordings(
            Concept(lemma, "NOUN", "Root", "Number=Plur"), Setting("Root", 0, ""), 3
        )[0]
        assert best.words == (form,)
