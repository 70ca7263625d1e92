"""The neural system, and the efforts that train it."""

import json
import logging

import pytest

import torchsmt
from tests.toy import lines_of
from torchsmt.errors import InputError
from torchsmt.neural.settings import NeuralSettings

TINY = {
    "network": {"width": 16, "epochs": 2},
    "tune": {"rounds": 1, "nbest": 5},
    "feature.joint": {"hidden": 8, "epochs": 1},
}


def train(toy_files, out, settings, **arguments):
    files = toy_files / "train.src", toy_files / "train.tgt"
    dev = {"dev_source": toy_files / "dev.src", "dev_target": toy_files / "dev.tgt"}
    return torchsmt.train(*files, out, settings=TINY | settings, **dev, **arguments)


def best(model, line, **options):
    return model.nbest([line], 1, system="neural", **options)[0][0]


def linked(hypothesis):
    return {(hypothesis.source_tokens[s], hypothesis.tokens[t]) for s, t in hypothesis.links}


def test_it_translates_and_its_links_show_the_words(toy_model, toy_files):
    outputs = toy_model.translate(lines_of(toy_files / "test.src"), system="neural")
    references = lines_of(toy_files / "test.tgt")
    assert sum(map(str.__eq__, outputs, references)) >= 25
    found = best(toy_model, "La kano rox na la mira vidu.")
    assert {("kano", "dog"), ("rox", "red"), ("mira", "cat"), ("vidu", "sees")} <= linked(found)


def test_a_shortlist_of_few_common_pieces_still_has_the_translations(toy_folder):
    model = torchsmt.load(toy_folder, {"neural.search.shortlist": 3})
    assert best(model, "La besta rox na la ñandú amu.").text == "The red horse likes the goat."


def test_terms_take_the_places_of_their_words(toy_model):
    glossary = {"kano rox": "Irish Setter", "mira": "lynx"}
    found = best(toy_model, "La kano rox na la mira vidu.", glossary=glossary)
    assert found.text == "The Irish Setter sees the lynx."
    assert {("kano", "Irish"), ("rox", "Setter"), ("mira", "lynx")} <= linked(found)
    assert [step.origin for step in found.derivation].count("glossary") == 2


@pytest.mark.parametrize("span", ["{name}", "1,234", "Zork", "日本", "https://example.org/a"])
def test_what_it_could_only_garble_is_copied(toy_model, span):
    assert best(toy_model, f"La {span} na la mira vidu.").text.count(span) == 1


def test_the_system_and_the_features_share_one_stored_network(toy_model, toy_folder):
    assert len(list(toy_folder.glob("network-*"))) == 1
    features = json.loads((toy_folder / "manifest.json").read_text())["systems"]["combined"]
    parts = [own["part"] for own in features["features"] if own["name"].startswith("Network")]
    assert parts == ["network"] * 3
    scorer = toy_model.system("combined").scorer
    assert scorer["NetworkReverse"].network is toy_model.system("neural").network


def test_the_system_and_the_feature_agree_on_a_probability(toy_model):
    line = "La kano rox na la mira vidu."
    own = best(toy_model, line)
    ranked = {h.text: h for h in toy_model.nbest([line], 50, system="combined")[0]}
    assert ranked[own.text].features["Network.log_probability"] == pytest.approx(
        own.features["Translation"], abs=1e-3
    )


@pytest.mark.parametrize("settings", [{"effort": "good"}, {"effort": "best"}])
def test_languages_without_a_parser_get_members_that_need_none(
    toy_files, tmp_path, caplog, settings
):
    with caplog.at_level(logging.INFO, "torchsmt"):
        model = train(toy_files, tmp_path, settings, monolingual=toy_files / "test.tgt")
    assert list(model.systems) == ["phrase", "neural", "combined"]
    assert caplog.text.index("Training phrase, neural, combined: expect") < caplog.text.index("lm:")
    assert model.engine.settings.network.epochs == 2  # a key that was given stays
    assert not list(tmp_path.glob("*/*unfinished*"))
    assert torchsmt.load(tmp_path).translate(["La kano"]) == model.translate(["La kano"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effort": "bets"}, "best"),
        ({"network.encoder": "lstm,atention"}, "attention"),
        ({"network.decoder": "feed"}, "needs the layers lstm and source"),
    ],
)
def test_wrong_settings_show_before_any_work(toy_files, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        train(toy_files, tmp_path / "model", settings)
    assert not (tmp_path / "model").exists()


def test_a_key_that_is_given_at_its_default_stays(toy_files, tmp_path):
    settings = {"effort": "good", "systems": "phrase", "network.words": NeuralSettings.words}
    model = train(toy_files, tmp_path, settings)
    assert list(model.systems) == ["phrase"]
    assert model.engine.settings.network.words == NeuralSettings.words


def test_no_feature_uses_a_task_that_the_network_has_not_learned(toy_files, tmp_path):
    model = train(toy_files, tmp_path, {"effort": "good", "network.reverse": 0})
    assert list(model.system("combined").scorer.added) == ["ClassLM", "Network"]
    with pytest.raises(InputError, match=r"NetworkRightToLeft needs network\.right_to_left"):
        train(toy_files, tmp_path, {"effort": "good", "features": "NetworkRightToLeft"})


@pytest.mark.parametrize("system", ["neural", "combined"])
def test_a_line_far_longer_than_those_of_training_keeps_its_words(toy_model, system):
    line = " ".join(["la kano na la mira vidu"] * 20)
    (found,), _ = toy_model.nbest([line, "La kano"], 1, system=system, glossary={"mira": "lynx"})
    assert 60 <= len(found.tokens) <= 150
    assert found.tokens.count("lynx") == 20
    assert sum(found.source_tokens[source] == "mira" for source, _ in found.links) >= 20
    assert all(source < 30 for source, target in found.links if target < 5)
    assert max(source for source, _ in found.links) > 110


def test_a_network_in_the_search_leaves_the_first_pass_its_own_weights(toy_files, tmp_path):
    plain = train(toy_files, tmp_path, {}).system("phrase").scorer.named_weights()
    model = train(toy_files, tmp_path, {"features": "Network"})
    steered = model.system("phrase").scorer.named_weights()
    assert {name: steered[name] for name in plain} == pytest.approx(plain, rel=0.01)
    assert steered["Network.log_probability"] != 0
