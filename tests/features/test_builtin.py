import logging
import math

import pytest
import torch
from torch.func import functional_call

from tests.features.test_similar import learned
from tests.toy import lines_of, sentences_of
from torchsmt.features import Edges
from torchsmt.features.beam_search import translate_alone
from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.features.joint import JointModel, affiliations
from torchsmt.features.networks import fit, sampled_softmax
from torchsmt.features.replay import replay
from torchsmt.features.settings import NetworkSettings
from torchsmt.features.sparse import SparseLexical
from torchsmt.ops.backend import torch_forms
from torchsmt.ops.ragged import Ragged
from torchsmt.systems.decoding import decode
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN

WORDS, PIECES = ["the", "dog", "cat", "sees"], ["la", "kano", "mira "]
PAIRS = [["la", "the"], ["kano", "dog"], ["na", ""], ["", "of"], ["", "one"], ["zork", "zork"]]
TRAINABLE = {
    "sparse": lambda: SparseLexical(PAIRS),
    "joint": lambda: JointModel(PIECES, WORDS, 3, 4),
    "encoder-decoder": lambda: EncoderDecoder(PIECES, WORDS, 3, 4, 0.1),
}


@pytest.fixture
def sentences(toy_model):
    return sentences_of(["La kano na la zork vidu.", "la mira rox"], toy_model.engine.pipelines[0])


def randomized(make):
    torch.manual_seed(0)
    feature = make().eval()
    for parameter in feature.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return feature


class Replayed(torch.nn.Module):
    def __init__(self, feature, *arguments):
        super().__init__()
        self.feature, self.arguments = feature, arguments

    def forward(self):
        return replay(self.feature, *self.arguments)


@pytest.mark.parametrize("kind", TRAINABLE)
def test_gradients(toy_model, sentences, kind):
    system = toy_model.system("phrase")
    nbest, feature = decode(system, sentences, 3), randomized(TRAINABLE[kind]).double()
    module = Replayed(feature, nbest, sentences, system.target_vocabulary)
    names, parameters = zip(*module.named_parameters(), strict=True)

    def values(*parameters):
        return functional_call(module, dict(zip(names, parameters, strict=True)), ())

    assert torch.autograd.gradcheck(values, parameters, fast_mode=True, atol=1e-7)
    assert all(g.any() for g in torch.autograd.grad(module().square().sum(), parameters))


@pytest.mark.parametrize("system", ["phrase", "psdig", "qpdg"])
@pytest.mark.parametrize("kind", ["sparse", "joint", "classes", "similar"])
def test_the_search_and_the_replay_agree(toy_model, sentences, system, kind):
    classes = toy_model.system("combined").scorer["ClassLM"]
    pairs = [(["la", "kano"], ["the", "dog"], [(0, 0), (1, 1)]), (["mira"], ["cat"], [(0, 0)])]
    fixed = {"classes": classes, "similar": learned(pairs, 2)}
    feature = fixed[kind] if kind in fixed else randomized(TRAINABLE[kind])
    for name in ("phrase", system):
        if "Added" not in toy_model.system(name).scorer.columns:
            toy_model.system(name).scorer.add("Added", feature)
    decoder = toy_model.system(system)
    nbest = decode(decoder, sentences, 20)
    found = nbest.hypotheses.features[:, decoder.scorer.columns["Added"]]
    assert found.any()
    assert torch.allclose(
        found, replay(feature, nbest, sentences, decoder.target_vocabulary), atol=1e-4
    )
    with torch_forms(), torch.device("meta"):
        again = decode(decoder, sentences, 20).hypotheses
    assert torch.allclose(again.score, nbest.hypotheses.score, atol=1e-4)


def test_sparse_features_count_links_insertions_and_deletions(toy_model):
    feature = SparseLexical(PAIRS)
    feature.weight.data = 10.0 ** torch.arange(len(PAIRS))
    toy_model.system("phrase").scorer.add("Sparse", feature)
    toy_model.system("phrase").scorer.set_weights({"Sparse": 0})
    for h in toy_model.nbest(["La kano na la zork vidu."], 30, system="phrase")[0]:
        source, target = [w.lower() for w in h.source_tokens], h.tokens
        events = [[source[i], target[j]] for i, j in h.links]
        events += [[w, ""] for i, w in enumerate(source) if all(i != own for own, _ in h.links)]
        events += [["", w] for j, w in enumerate(target) if all(j != own for _, own in h.links)]
        assert h.features["Sparse"] == sum(10**n * events.count(p) for n, p in enumerate(PAIRS))


def test_affiliations():
    columns = {
        "sentence": torch.tensor([0, 0]),
        "source": Ragged.from_lists([[2, 3, 4], [8]]),
        "target": Ragged.from_lists([[5, 5, 5, 5], [5]]),
        "links": Ragged.from_pairs([[(0, 1), (2, 1), (0, 2)], []]),
    }
    assert affiliations(Edges(columns, (), None), torch.tensor([9])).tolist() == [3, 3, 2, 5, 8]


def test_shared_prefixes_score_as_whole_sentences_do(toy_model, sentences, monkeypatch):
    monkeypatch.setattr("torchsmt.features.encoder_decoder._CPU_ROWS", 3)
    network, nbest = (
        randomized(TRAINABLE["encoder-decoder"]),
        decode(toy_model.system("phrase"), sentences, 20),
    )
    expected = []
    for place, words in zip(
        nbest.hypotheses.sentence, nbest.words_in(network.words).tolist(), strict=True
    ):
        memory = network.encode(network.source.encode([sentences[place].tokens]))
        hidden = network.read(
            memory, torch.tensor([0]), network.start(memory), torch.tensor([[BOS, *words]])
        )[0]
        scores = network.log_probabilities(hidden[0])[range(len(words) + 1), [*words, EOS]]
        expected.append(scores.sum().item() - math.log(3) * words.count(UNKNOWN))
    assert network(nbest, sentences)[:, 0].tolist() == pytest.approx(expected, abs=1e-3)


def test_the_sampled_softmax_estimates_the_whole():
    torch.manual_seed(0)
    hidden, weight, word = torch.randn(50, 8), torch.randn(5000, 8) / 4, torch.randint(5000, (50,))
    bias = -torch.arange(1, 5001).log()
    logits = hidden @ weight.T + bias
    own, total = sampled_softmax(hidden, weight, bias, word)
    assert torch.allclose(own, logits[range(50), word], atol=1e-5)
    assert torch.allclose(total, logits.logsumexp(1), atol=0.15)


@pytest.mark.parametrize("name", ["ClassLM", "JointModel", "EncoderDecoder"])
def test_what_was_learned_prefers_the_reference(toy_model, toy_files, name):
    lists = toy_model.nbest(lines_of(toy_files / "test.src"), 50, system="combined")
    leads = []
    for reference, hypotheses in zip(lines_of(toy_files / "test.tgt"), lists, strict=True):
        values = {h.text: sum(v for n, v in h.features.items() if name in n) for h in hypotheses}
        rivals = [v for text, v in values.items() if len(text) >= len(reference)]
        leads.append(values[reference] > sum(rivals) / len(rivals))
    assert sum(leads) >= 27


def test_the_encoder_decoder_translates_alone(toy_model, toy_files):
    network = toy_model.system("combined").scorer["EncoderDecoder"]
    source, target = (
        [s.tokens for s in sentences_of(lines_of(toy_files / name), pipeline)]
        for name, pipeline in zip(("test.src", "test.tgt"), toy_model.engine.pipelines, strict=True)
    )
    empty, *outputs = translate_alone(network, [(), *source])
    assert empty == []
    assert sum(tuple(a) == b for a, b in zip(outputs, target, strict=True)) >= 24


def test_training_ends_within_its_time(monkeypatch, caplog):
    steps, network = [], torch.nn.Linear(1, 1)
    monkeypatch.setattr("time.monotonic", lambda: 6.0 * len(steps))
    with caplog.at_level(logging.WARNING):
        fit(
            network,
            lambda rows: steps.append(1) or network(rows).sum(),
            lambda: [torch.ones(1)] * 100,
            100,
            NetworkSettings(minutes=2),
        )
    assert len(steps) == 20
    assert "cut short to end within 2 minutes" in caplog.text
