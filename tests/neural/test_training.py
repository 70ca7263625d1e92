import random
from dataclasses import replace

import pytest
import torch

from torchsmt.align.links import Linked
from torchsmt.neural.beam import beam_search
from torchsmt.neural.examples import Cuts, in_pieces
from torchsmt.neural.lexicon import lexical_table
from torchsmt.neural.network import Task
from torchsmt.neural.settings import NeuralSettings
from torchsmt.neural.sizing import resolved
from torchsmt.neural.training import Material, Trainer
from torchsmt.ops.ragged import Ragged
from torchsmt.text.vocabulary import Vocabulary

WORDS = {"ka": "do", "mi": "ce", "tu": "bj", "rox": "hlv"}
SMALL = NeuralSettings(width=32, epochs=4, dropout=0.1, learning_rate=0.02, batch_pieces=100)
CPU = torch.device("cpu")


def material(monolingual=()):
    """A model-written language whose sentences are translated word by word, from their ends."""
    rng = random.Random(0)
    source = [rng.sample(list(WORDS), rng.randint(1, 3)) for _ in range(300)]
    target = [[WORDS[word] for word in reversed(words)] for words in source]
    links = Ragged.from_pairs([(i, len(s) - 1 - i) for i in range(len(s))] for s in source)
    vocabularies = Vocabulary.of(source), Vocabulary.of(target)
    corpus = Linked(vocabularies[0].encode(source), vocabularies[1].encode(target), links)
    more = vocabularies[1].encode(monolingual) if monolingual else None
    return Material(corpus, vocabularies, more)


def trainer(settings=SMALL, monolingual=()):
    return Trainer(material(monolingual), resolved(settings, 600), CPU)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_one_network_learns_all_three_tasks_and_the_links(precision):
    network = trainer(replace(SMALL, epochs=12, right_to_left=1, precision=precision)).run(None)
    for task, source, wanted, links in [
        (Task.FORWARD, "ka mi rox", "hlv ce do", [2, 1, 0]),
        (Task.RIGHT_TO_LEFT, "ka mi rox", "do ce hlv", [0, 1, 2]),
        (Task.REVERSE, "hlv ce do", "ka mi rox", [2, 1, 0]),
    ]:
        pieces = Ragged.from_lists([network.pieces.table(source.split()).values.tolist()])
        found = beam_search(network, pieces, 1, task)
        assert [network.pieces.letters[piece] for piece in found.pieces.values] == wanted.split()
        assert found.attention.values.argmax(1).tolist() == links


def test_a_stopped_run_goes_on_to_the_same_network(tmp_path, monkeypatch):
    whole = trainer().run(None).to_bundle().digest()
    stopped = trainer()
    train_epoch = stopped._train_epoch
    monkeypatch.setattr(stopped, "_train_epoch", lambda: train_epoch() / (2 - stopped.epoch))
    with pytest.raises(ZeroDivisionError):
        stopped.run(tmp_path / "checkpoint")

    resumed = trainer()
    epochs = []
    batches = resumed._batches
    monkeypatch.setattr(resumed, "_batches", lambda: epochs.append(resumed.epoch) or batches())
    assert resumed.run(tmp_path / "checkpoint").to_bundle().digest() == whole
    assert epochs == [2, 3]


def test_a_damaged_checkpoint_starts_again(tmp_path, caplog):
    (tmp_path / "checkpoint").write_text("cut short")
    settings = replace(SMALL, epochs=1)
    again = trainer(settings).run(tmp_path / "checkpoint")
    assert again.to_bundle().digest() == trainer(settings).run(None).to_bundle().digest()
    assert "from the start" in caplog.text


def test_monolingual_text_is_translated_back_and_joins_the_later_epochs():
    own = trainer(replace(SMALL, epochs=10, recut=0), [["do", "ce", "bj", "hlv"], ["hlv", "do"]])
    letters = own.network.pieces.letters

    def unlinked_pairs():
        sides = (batch.pairs for batch in own._batches() if not len(batch.pairs.links.values))
        return {
            " ".join(letters[piece] for piece in target): [letters[piece] for piece in source]
            for pairs in sides
            for source, target in zip(pairs.source.tolist(), pairs.target.tolist(), strict=True)
        }

    assert not unlinked_pairs()
    own.run(None)
    made = unlinked_pairs()
    assert made.keys() == {"do ce bj hlv", "hlv do"}
    assert made["hlv do"] == ["ka", "rox"]


def test_monolingual_text_is_left_alone_if_nothing_is_read_in_reverse():
    own = trainer(replace(SMALL, reverse=0.001), [["do"]])
    own.epoch = SMALL.epochs - 1
    assert sum(len(batch.pairs.links) for batch in own._batches()) == 300


def test_each_piece_of_a_word_is_linked_to_each_piece_of_its_translation():
    cuts = Cuts(Ragged.from_lists([[10], [11, 12], [10], [11, 12], [3]]))
    source = Ragged.from_lists([[0], [1, 0]])
    target = Ragged.from_lists([[0], [0, 1]])
    links = Ragged.from_pairs([[(0, 0)], [(0, 1), (1, 0)]])
    found = in_pieces(Linked(source, target, links), (cuts, cuts))
    assert found.source.tolist() == [[10], [11, 12, 10]]
    assert found.links.tolist() == [[[0, 0]], [[0, 1], [0, 2], [1, 1], [1, 2], [2, 0]]]


def test_the_lexical_table_leaves_out_what_was_seen_once():
    source = Ragged.from_lists([[5]] * 6)
    target = Ragged.from_lists([[7], [6], [6], [8], [6], [7]])
    corpus = Linked(source, target, Ragged.from_pairs([[(0, 0)]] * 6))
    translations, strengths = lexical_table(corpus, 9, 4)
    assert translations[5, :3].tolist() == [5, 6, 7]
    assert strengths[5, 1:].expm1().tolist() == pytest.approx([200 / 6, 100 / 6, 0])


def test_size_and_regularisation_follow_the_corpus():
    small, large = (resolved(NeuralSettings(), words) for words in (50_000, 5_000_000))
    assert small.width < large.width
    assert small.pieces < large.pieces
    assert small.dropout > large.dropout
    assert small.epochs > large.epochs
