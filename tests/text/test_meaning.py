"""Negations and content words. The sentences are model-written."""

from dataclasses import replace

import pytest

import torchsmt
from tests.toy import sentences_of
from torchsmt.systems.decoding import decode
from torchsmt.text.draft import Draft, Word
from torchsmt.text.meaning import NegationCheck, left_out
from torchsmt.text.negation import negations
from torchsmt.text.passage import Passage


@pytest.fixture(scope="module")
def shipped():
    return torchsmt.load("de-en")


def drafted(source, target, links):
    """One rule reads and writes everything."""
    words = [
        Word(form, form, sources=[i for i, j in links if j == place])
        for place, form in enumerate(target.split())
    ]
    return Draft(words, [0] * len(source.split()), [-1]), Passage(source.split(), source.split())


@pytest.mark.parametrize(
    ("source", "target", "links", "lost"),
    [
        ("il ne vient pas", "he comes", [(0, 0), (2, 1)], [3]),
        ("il ne vient pas", "he is coming", [(0, 0), (2, 2), (3, 1)], [3]),
        ("il ne vient pas", "he never comes", [(0, 0), (2, 2)], []),
        ("pas possible", "impossible", [(0, 0), (1, 0)], []),
        ("il ne boit que cela", "he only drinks that", [(0, 0), (2, 2)], []),
    ],
)
def test_which_negations_are_lost(source, target, links, lost):
    assert NegationCheck.between("fr", "en").lost(*drafted(source, target, links)) == lost
    assert NegationCheck.between("fr", "chr").lost(*drafted(source, target, links)) == []


@pytest.mark.parametrize(("target", "missing"), [("a sits", [1]), ("a Chinaman sits", [])])
def test_a_content_word_is_left_out_if_no_word_can_stand_for_it(target, missing):
    links = [(0, 0), (2, len(target.split()) - 1)]
    draft, passage = drafted("ein Chinese sitzt da", target, links)
    assert left_out(draft, passage, lambda word: len(word) > 3) == missing


@pytest.mark.parametrize("system", ["combined", "psdig", "dgraph"])
def test_a_negation_is_kept(shipped, system):
    lines = [
        "Ein Hund läuft nicht.",
        "Kein Hund läuft.",
        "Der Mann hat den Ball nicht gefangen.",
    ]
    for (best,) in shipped.nbest(lines, 1, system=system):
        assert negations("en") & set(map(str.lower, best.tokens)), best.text


@pytest.mark.parametrize("system", ["dgraph", "grammatical"])
def test_a_roots_marker_is_kept(shipped, system):
    lines = ["Eine Gruppe ist in einer Bar.", "Das Kind ist ohne Schuhe."]
    bar, shoes = shipped.translate(lines, system=system)
    assert {"in", "at"} & set(bar.split())
    assert {"without", "no"} & set(shoes.split())


@pytest.mark.parametrize("system", ["dgraph", "grammatical"])
def test_a_kept_negation_is_in_every_hypothesis_of_a_graph_system(shipped, system):
    (sentence,) = sentences_of(["Der Hund ist nicht im Wasser."], shipped.engine.pipelines[0])
    kept = replace(sentence, kept=(sentence.tokens.index("nicht"),))

    def negated(sentence):
        nbest = decode(shipped.engine.system(system), [sentence], 200)
        outputs = nbest.vocabulary.decode(nbest.hypotheses.words)
        return [bool(negations("en") & set(words)) for words in outputs]

    assert all(negated(kept))
    assert not all(negated(sentence))
