"""Features that read from left to right steer the systems' own searches."""

import pytest
import torch

from tests.toy import lines_of, sentences_of
from torchsmt.errors import InputError
from torchsmt.features import RecurrentFeature, StatefulFeature
from torchsmt.features.network import Network
from torchsmt.features.replay import replay
from torchsmt.ops.segments import segment_sum
from torchsmt.search.rescoring import PassSettings
from torchsmt.systems.decoding import decode, with_trees

WITH_FORESTS = ["phrase", "psdig", "dgraph", "grammatical"]


class SeenOne(StatefulFeature):
    """Whether the word "one" was written."""

    def forward(self, state, edges):
        is_it = (edges.target.values == edges.vocabulary.base["one"]).long()
        count = segment_sum(is_it, edges.target.value_to_row, len(edges))
        seen = state | (count > 0)
        return (seen - state)[:, None].float(), seen


class SeenOneInATensor(RecurrentFeature):
    def start(self, sentence):
        return torch.zeros(len(sentence), 2, 2)

    def forward(self, state, edges):
        values, seen = SeenOne()(state[:, 0, 0].long(), edges)
        return values, seen[:, None, None].float().expand(-1, 2, 2)


class Linked(RecurrentFeature):
    """Notes the linked words that it is shown."""

    def __init__(self):
        super().__init__()
        self.outputs = {"value": 1.0}
        self.seen = set()

    def start(self, sentence):
        return sentence[:, None]

    def forward(self, state, edges):
        source, target = edges.linked()
        sentences = edges["sentence"][edges["links"].value_to_row].tolist()
        ends = edges["source"].values[source].tolist(), edges.target.values[target].tolist()
        for sentence, position, word in zip(sentences, *ends, strict=True):
            self.seen.add(
                (edges.sentences[sentence].tokens[position], edges.vocabulary.spell(word))
            )
        return torch.zeros(len(state), 1), state


@pytest.fixture
def searched(toy_model, system):
    return toy_model.system(system)


@pytest.fixture
def sentences(toy_model, toy_files, searched):
    lines = lines_of(toy_files / "test.src")[:8]
    return with_trees(searched, sentences_of(lines, toy_model.engine.pipelines[0]))


@pytest.mark.parametrize("system", WITH_FORESTS)
@pytest.mark.parametrize("feature", [SeenOne, SeenOneInATensor])
def test_it_takes_part_in_the_search_itself(searched, sentences, feature):
    """`search` does no reranking, and is asked for one hypothesis."""
    searched.scorer.add("Mine", feature())
    if feature is SeenOneInATensor:  # it gives no estimate, so it needs the beam of a cheap one
        searched.pass_settings = PassSettings(40, 100)
    written = []
    for weight in (-3.0, 3.0):
        searched.scorer.set_weights({"Mine": weight})
        written.append("one" in searched.search(sentences, 1).vocabulary)
    assert written == [False, True]


@pytest.mark.parametrize("system", WITH_FORESTS)
def test_it_sees_the_links_of_the_words_that_an_edge_writes(searched, sentences):
    searched.scorer.add("Mine", feature := Linked())
    searched.search(sentences, 1)
    assert {("kano", "dog"), ("la", "the")} <= feature.seen
    assert not {("kano", "the"), ("la", "dog")} & feature.seen


@pytest.mark.parametrize("system", ["phrase", "psdig"])
def test_the_network_finds_the_best_of_all_the_hypotheses(toy_model, searched, system):
    """With an unlimited beam it does as well as reranking a list that holds them all."""
    sentences = sentences_of(["la kano na la mira vidu", "la tulo"], toy_model.engine.pipelines[0])
    sentences = with_trees(searched, sentences)
    every = decode(searched, sentences, 5000)
    assert len(every.hypotheses) < 5000
    feature = Network(toy_model.system("neural").network)
    values = replay(feature, every, sentences, searched.target_vocabulary)[:, 0]
    scores = every.hypotheses.score - 0.7 * values  # so that it has to leave the usual best

    searched.scorer.add("Network", feature)
    searched.scorer.set_weights({"Network.log_probability": -0.7, "Network.words": 0})
    searched.pass_settings = PassSettings(10**5, 10**5)
    found = searched.search(sentences, 1)
    for sentence, words in enumerate(found.vocabulary.decode(found.hypotheses.words)):
        best = int(scores.masked_fill(every.hypotheses.sentence != sentence, -torch.inf).argmax())
        assert words == every.vocabulary.decode(every.hypotheses.words)[best]
    assert float(scores.max()) > float(scores[0])


@pytest.mark.parametrize("system", ["phrase"])
def test_a_state_of_another_shape_is_refused(searched, sentences):
    class Shrinking(SeenOneInATensor):
        outputs = {"value": 1.0}

        def forward(self, state, edges):
            return torch.zeros(len(state), 1), state[:, 0]

    searched.scorer.add("Mine", Shrinking())
    with pytest.raises(InputError, match=r"Shrinking must return \(values, state\)"):
        decode(searched, sentences)


@pytest.mark.parametrize("system", ["phrase", "psdig"])
def test_a_ban_on_all_that_the_beam_keeps_leaves_the_list_to_rerank(searched, sentences):
    class OnlySoLong(RecurrentFeature):
        outputs = {"value": 1.0}

        def start(self, sentence):
            return torch.zeros(len(sentence), 1)

        def forward(self, state, edges):
            return torch.zeros(len(state), 1), state + edges.target.lengths[:, None]

        def finish(self, state, edges):
            return torch.where(state == wanted, 0.0, -torch.inf)

    lengths = decode(searched, sentences[:1], 100).hypotheses.words.lengths
    wanted = int(lengths[lengths != lengths[0]][0])
    searched.scorer.add("Mine", OnlySoLong())
    searched.pass_settings = PassSettings(1, 1)
    assert decode(searched, sentences[:1]).hypotheses.words.lengths.tolist() == [wanted]
