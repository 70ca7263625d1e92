"""The network's steps, scores, loss and search, each against a plainer way to get them."""

import itertools

import pytest
import torch

from torchsmt.neural import beam
from torchsmt.neural.loss import cross_entropy
from torchsmt.neural.network import Network, Outlook, Rows, Shape, Task
from torchsmt.neural.optimizer import orthogonalized
from torchsmt.neural.pieces import FIRST_ORDINARY, TERM, Pieces
from torchsmt.neural.scoring import History, continued, padded_source, sentence_scores
from torchsmt.neural.settings import NeuralSettings
from torchsmt.neural.shortlist import Shortlist
from torchsmt.ops.ragged import Ragged
from torchsmt.text.vocabulary import BOS, UNKNOWN, with_sentence_ends

SOURCES = Ragged.from_lists([[5, 6, 7, 5], [6]])


@pytest.fixture
def network():
    """Untrained, over the pieces of a language with the letters a and b."""
    torch.manual_seed(0)
    defaults = NeuralSettings()
    pieces = Pieces.learn({"a": 5, "ab": 3, "b": 1}, 9)
    network = Network(pieces, Shape(8, defaults.encoder, defaults.decoder, 3))
    network.translations.random_(len(pieces))
    network.strengths.uniform_()
    return network.requires_grad_(False)


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("task", list(Task))
def test_steps_over_shared_prefixes_equal_whole_sentences_alone(network, task):
    targets = [[5, 6, 7], [5, 6, 5], [5], [5, 6, 7], [], [5, 6, 7]]
    sentence = torch.tensor([0, 0, 0, 1, 1, 0])
    memory = network.encode(padded_source(SOURCES), task)
    pieces = with_sentence_ends(Ragged.from_lists(targets), start=False)
    found, _ = continued(network, memory, sentence, History.empty(network, sentence), pieces, task)
    alone = [
        sentence_scores(network, SOURCES.select(place[None]), Ragged.from_lists([target]), task)
        for place, target in zip(sentence, targets, strict=True)
    ]
    assert found.tolist() == pytest.approx(torch.cat(alone).tolist(), abs=1e-4)


def test_the_fused_loss_has_the_gradients_of_smoothed_cross_entropy(network):
    network.requires_grad_()
    sentence = torch.arange(600) % 2  # more rows than a slice has
    wanted = torch.randint(len(network.pieces), (600,))
    wanted[::7] = -100  # which does not count
    outlook = Outlook(*(torch.randn(600, size, requires_grad=True) for size in (8, 5)))
    memory = network.encode(padded_source(SOURCES), Task.FORWARD)
    logits = network.logits(memory, sentence, outlook)
    plain = torch.nn.functional.cross_entropy(logits, wanted, reduction="sum", label_smoothing=0.2)
    fused = cross_entropy(network, memory, sentence, outlook, wanted, 0.2)
    inputs = *outlook, network.embedding, network.trust.weight
    for ours, theirs in zip(*(torch.autograd.grad(x, inputs) for x in (fused, plain)), strict=True):
        assert torch.allclose(ours, theirs, atol=1e-3)
    unsmoothed = torch.nn.functional.cross_entropy(logits, wanted, reduction="sum")
    assert fused.item() == pytest.approx(unsmoothed.item())


@pytest.mark.usefixtures("both_forms")
def test_an_unlimited_beam_finds_every_translation_with_its_probability(network, monkeypatch):
    for name, value in ("_LENGTH_RATIO", 0), ("_SPARE_LENGTH", 3), ("_MARGIN", torch.inf):
        monkeypatch.setattr(beam, name, value)
    ordinary = range(FIRST_ORDINARY, len(network.pieces))
    every = [list(row) for n in (1, 2, 3) for row in itertools.product(ordinary, repeat=n)]
    every = [row for row in every if network.starts_word[row[0]]]
    found = beam.beam_search(network, SOURCES, 10**4)
    for sentence in 0, 1:
        own = found.select((found.sentence == sentence).nonzero()[:, 0])
        assert sorted(own.pieces.tolist()) == sorted(every)
        scores = sentence_scores(network, SOURCES.select(own.sentence), own.pieces, Task.FORWARD)
        assert own.log_probability.tolist() == pytest.approx(scores.tolist(), abs=1e-4)
        means = (own.log_probability / (own.pieces.lengths + 1)).tolist()
        assert means == sorted(means, reverse=True)


def test_a_shortlist_has_the_full_logits_of_the_common_pieces_and_the_translations(network):
    network.translations[0, 6] = torch.tensor([6, 8, 8])
    network.translations[0, :FIRST_ORDINARY] = 0
    network.strengths[network.translations == 0] = 0
    memory = network.encode(padded_source(SOURCES), Task.FORWARD)
    shortlist = Shortlist(network, memory, torch.arange(FIRST_ORDINARY + 1))
    rows = Rows.of(torch.tensor([1, 0, 1]), 2)
    outlook = Outlook(torch.randn(3, 8), torch.randn(3, 5))
    found = shortlist.logits(rows, outlook)
    full = network.logits(memory, rows.sentence, outlook)
    choices = shortlist.choices[rows.sentence]
    allowed = found.isfinite()
    assert sorted(choices[0, allowed[0]].tolist()) == [0, 1, 2, 3, 4, 5, 6, 8]
    assert torch.allclose(found[allowed], full.gather(1, choices)[allowed], atol=1e-5)


@pytest.mark.parametrize("size", [1, 4])
def test_each_term_is_written_once_whatever_the_network_thinks(network, size):
    sources = [[5, 6], [TERM, 6], [TERM] * 30]
    found = beam.beam_search(network, Ragged.from_lists(sources), size)
    assert set(found.sentence.tolist()) == {0, 1, 2}
    for sentence, pieces in zip(found.sentence.tolist(), found.pieces.tolist(), strict=True):
        assert pieces.count(TERM) == sources[sentence].count(TERM)


def test_pieces_spell_their_words():
    words = ["Hunden", "Hund", "‿en", "1 000", "ᎣᏏᏲ", "a-b", "<s>", "ab" * 40]
    pieces = Pieces.learn(dict.fromkeys(words, 3), 60)
    starts_word = pieces.starts_word()
    for word, usual in zip(words, pieces.cut_all(words), strict=True):
        for cut in usual, pieces.finer(usual):
            assert "".join(pieces.letters[piece] for piece in cut) == word
            assert [starts_word[piece] for piece in cut] == [True] + [False] * (len(cut) - 1)
    assert len(pieces.finer(*pieces.cut_all(["Hund"]))) > len(*pieces.cut_all(["Hund"]))
    assert not {BOS, TERM} & set(pieces.table(["<s>", "<term>"]).values.tolist())
    assert UNKNOWN in pieces.cut_all(["Hünd"])[0]


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_an_update_is_nearly_orthogonal_and_keeps_its_directions(shape):
    matrices = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    in_their_basis = left.mT @ orthogonalized(matrices) @ right.mT
    values = in_their_basis.diagonal(dim1=1, dim2=2)
    assert torch.allclose(in_their_basis, values.diag_embed(), atol=1e-4)
    assert 0.6 < values.min() <= values.max() < 1.25
