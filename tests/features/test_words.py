"""The features of single words, on values worked out in full. The sentences are model-written."""

import math

import pytest
import torch

import torchsmt
from tests.toy import write
from torchsmt.features.contract import Edges
from torchsmt.features.word_translation import WordTranslation
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.sentence import Sentence


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Of ten times, "ja" has no link in eight, and "hund" always has one."""
    folder = tmp_path_factory.mktemp("words")
    pairs = [("ja hund", "dog", "1-0")] * 8 + [("ja hund", "yes hound", "0-0 1-1")] * 2
    source, target, links = (write(folder / str(i), [p[i] for p in pairs]) for i in range(3))
    settings = {"systems": "phrase,dgraph", "source_lang": "de", "target_lang": "en"}
    settings |= {"tune.tuner": "none", "pretokenized": True}
    return torchsmt.train(source, target, folder / "model", links=links, settings=settings)


def test_a_deletion_costs_the_log_of_its_words_unlinked_share(model):
    columns = {
        "sentence": torch.zeros(3, dtype=torch.int64),
        "source": Ragged.from_lists([[0, 1]] * 3),
        "links": Ragged.from_pairs([[(1, 0)], [(0, 0)], [(0, 0), (1, 1)]]),
    }
    edges = Edges(columns, [Sentence(("ja", "hund"))], None)
    values = model.system("phrase").scorer["Deletion"](edges).flatten().tolist()
    assert values == pytest.approx([math.log(8.1 / 15), math.log(0.1 / 15), 0])


def test_each_word_is_scored_by_its_best_partner_or_by_none(model):
    system = model.system("dgraph")
    source = system.source_vocabulary.encode([["ja", "hund"]])
    target = system.target_vocabulary.encode([["dog"]])
    edges = Edges({"source_words": source, "rule_words": source, "target": target}, (), None)
    backward, forward = WordTranslation(system.parts["word-translations"])(edges)[0].exp().tolist()
    unknown = Ragged.from_lists([[0]])
    edges = Edges({"source_words": unknown, "rule_words": source, "target": target}, (), None)
    assert system.scorer["Words"](edges)[0, 0] == 0
    # All that is unlinked is "ja", and all that gives "dog" is "hund".
    assert (backward, forward) == pytest.approx((1 * 1, 8 / 10), abs=1e-3)


def test_tuning_never_makes_a_deletion_pay(model):
    """The references ask for the rarer deletion, and the weight starts on their side."""
    scorer = model.system("phrase").scorer
    scorer.set_weights({"Deletion": -0.01, "WordPenalty0": -9.0})
    model.tune(["ja hund " * 4] * 3, ["dog " * 4] * 3, system="phrase")
    weights = scorer.named_weights()
    assert weights["Deletion"] >= 0.0999 * abs(weights["LM0"])
