"""What every system promises, and the guards of the GPU path."""

import math
import sys
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.toy import lines_of, sentences_of
from torchsmt.features import GlobalFeature, LocalFeature, StatefulFeature
from torchsmt.ops.backend import torch_forms
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import Traits
from torchsmt.systems.decoding import decode, with_trees
from torchsmt.systems.registry import SYSTEMS

pytestmark = pytest.mark.parametrize("system", [*SYSTEMS, "wordbyword"])

# Operations that make the host wait for the device.
WAITS = {"_local_scalar_dense", "nonzero", "_unique2", "unique_consecutive", "repeat_interleave"}


@pytest.fixture
def toy_model(toy_model, request, system):
    return toy_model if system in SYSTEMS else request.getfixturevalue("own_model")


@pytest.fixture
def lines(toy_files):
    return [*lines_of(toy_files / "test.src")[:8], "La Zork na la kano vidu.", "?"]


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations += 1
        self.waits += func.__name__.split(".")[0] in WAITS
        return func(*args, **(kwargs or {}))


def same(lists, others):
    """Exactly, but for the rounding of the neural features."""
    if lists[0][0].system not in ("combined", "neural"):
        return lists == others
    first, second = ([h for own in both for h in own] for both in (lists, others))
    return [h.text for h in first] == [h.text for h in second] and [
        h.score for h in first
    ] == pytest.approx([h.score for h in second], abs=1e-4)


def test_hypotheses_are_distinct_sorted_and_explained(toy_model, lines, system):
    lists = toy_model.nbest(lines, 10, system=system)
    assert max(map(len, lists)) > 1
    for hypotheses in lists:
        weights = toy_model.system(hypotheses[0].system).scorer.named_weights()
        scores = [h.score for h in hypotheses]
        assert scores == pytest.approx(sorted(scores, reverse=True), abs=1e-4)
        assert len({h.tokens for h in hypotheses}) == len(hypotheses)
        for h in hypotheses:
            assert h.score == pytest.approx(
                sum(weights[n] * v for n, v in h.features.items()), abs=1e-3
            )
            assert sorted(i for step in h.derivation for i in step.source) == list(
                range(len(h.source_tokens))
            )
            assert sorted(j for step in h.derivation for j in step.target) == list(
                range(len(h.tokens))
            )
            assert all(
                any(i in s.source and j in s.target for s in h.derivation) for i, j in h.links
            )


def test_a_sentence_that_wants_only_its_best_changes_no_list(toy_model, lines, system):
    decoder = toy_model.system(system)
    if not decoder.traits.heeds_only_best:
        pytest.skip("It makes every list in full.")
    sentences = [Sentence(tuple(line.lower().split())) for line in lines[:4]]
    whole = decode(decoder, sentences, 5).hypotheses
    mixed = decode(decoder, [replace(sentences[0], only_best=True), *sentences[1:]], 5).hypotheses
    expected = whole.score.tolist()
    del expected[1 : int((whole.sentence == 0).sum())]
    assert len(mixed) < len(whole)
    assert mixed.score.tolist() == pytest.approx(expected, abs=1e-4)


class BansZork(LocalFeature):
    def forward(self, edges):
        is_banned = torch.tensor(["zork" in sentence.tokens for sentence in edges.sentences])
        return torch.where(is_banned[edges["sentence"]], -math.inf, 0.0)[:, None]


def test_a_sentence_that_a_feature_bans_gets_no_other_translation(toy_model, system):
    if system in ("hybrid", "combined"):
        pytest.skip("Its members search.")
    scorer = toy_model.system(system).scorer
    scorer.add("ban", BansZork())
    scorer.set_weights({"ban": 1.0})
    with pytest.raises(ValueError, match="-inf to every translation"):
        toy_model.translate(["la zork vidu .", "la kano vidu ."], system=system, pretokenized=True)


def test_a_translation_depends_on_neither_batch_nor_threads(toy_model, lines, system):
    toy_model.system(system).traits = Traits(batch_words=400)
    alone = [toy_model.nbest([line], 5, system=system)[0] for line in lines]
    assert same(toy_model.nbest(lines * 12, 5, system=system, threads=2), alone * 12)
    assert toy_model.translate(lines, system=system) == [hypotheses[0].text for hypotheses in alone]


def test_torch_forms_make_no_tensor_on_the_default_device(toy_model, lines, system):
    options = {"system": system, "glossary": {"kano": "hound"}}
    expected = toy_model.nbest(lines, 5, **options)
    with torch_forms(), torch.device("meta"):
        assert same(toy_model.nbest(lines, 5, **options), expected)


def test_operations_and_waits_do_not_grow_with_the_batch(toy_model, lines, system, monkeypatch):
    reads, read = [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: reads.append(1) or read(tensor))
    counts = []
    for copies in (2, 8):
        reads.clear()
        with torch_forms(), Counter() as counter:
            toy_model.nbest(lines * copies, 3, system=system)
        counts.append((counter.operations, counter.waits + len(reads)))
    assert min(counts[0]) > 0
    assert counts[1][0] <= counts[0][0]
    assert counts[1][1] <= counts[0][1]


def test_python_calls_hardly_grow_with_the_batch(toy_model, lines, system):
    """A few calls read each sentence in. None are made for its words, rules or hypotheses."""
    searched = toy_model.system(system)
    parsing = toy_model.system("grammatical" if system == "hybrid" else system)
    sentences = with_trees(parsing, sentences_of(lines, toy_model.engine.pipelines[0]))
    counts = []
    for copies in (1, 2, 8):  # the first fills the caches of strings
        events = []
        sys.setprofile(lambda frame, event, argument, events=events: events.append(event))
        try:
            with torch.no_grad():
                searched.search(list(sentences) * copies, 3)
        finally:
            sys.setprofile(None)
        counts.append(events.count("call"))
    # The manual's example loops over words, and the networks of `combined` over their pieces.
    allowed = {"wordbyword": 400, "combined": 350}.get(system, 40)
    assert 0 < (counts[2] - counts[1]) / (6 * len(sentences)) <= allowed


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_real_device_agrees_with_the_cpu(toy_model, lines, system, device):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    expected = toy_model.translate(lines, system=system)
    assert toy_model.to(device).translate(lines, system=system) == expected


class LocalLength(LocalFeature):
    def forward(self, edges):
        return edges.target.lengths[:, None].float()


class EndsOdd(StatefulFeature):
    def forward(self, state, edges):
        return torch.zeros(len(state), 1), (state + edges.target.lengths) % 2

    def finish(self, state):
        return state[:, None].float()


class GlobalLength(GlobalFeature):
    def forward(self, nbest, sentences):
        words = nbest.hypotheses.words
        return segment_sum(torch.ones(len(words.values), 1), words.value_to_row, len(words))


@pytest.mark.parametrize(
    ("feature", "value"),
    [(LocalLength, lambda n: n), (EndsOdd, lambda n: n % 2), (GlobalLength, lambda n: n)],
)
def test_a_users_feature_steers_the_output(toy_model, lines, system, feature, value):
    authors = toy_model.system(system).builds_on if system == "hybrid" else [system]
    scorers = [toy_model.system(author).scorer for author in authors]
    for scorer in scorers:
        scorer.add("Mine", feature())
    totals = []
    size = 30.0 if system == "neural" else 3.0  # its scores are in nats
    for weight in (-size, size):
        for scorer in scorers:
            scorer.set_weights({"Mine": weight})
        best = [hypotheses[0] for hypotheses in toy_model.nbest(lines, 1, system=system)]
        assert [h.features["Mine"] for h in best] == [value(len(h.tokens)) for h in best]
        totals.append(sum(h.features["Mine"] for h in best))
    assert totals[0] < totals[1]


class WritesWord(LocalFeature):
    def forward(self, edges):
        assert edges["source"].lengths.min() > 0
        is_it = edges.target.values == edges.vocabulary.base["one"]
        return segment_sum(is_it.float(), edges.target.value_to_row, len(edges))[:, None]


def test_a_local_feature_takes_part_in_the_search_itself(toy_model, lines, system):
    """`search` does no reranking, and is asked for one hypothesis."""
    if system not in ("phrase", "psdig", "dgraph", "grammatical"):
        pytest.skip("it searches what another system hands it")
    searched = toy_model.system(system)
    sentences = with_trees(searched, sentences_of(lines[:8], toy_model.engine.pipelines[0]))
    searched.scorer.add("Mine", WritesWord())
    written = []
    for weight in (-3.0, 3.0):
        searched.scorer.set_weights({"Mine": weight})
        nbest = searched.search(sentences, 1)
        written.append("one" in nbest.vocabulary)
    assert written == [False, True]
