"""Training, from top to bottom: read `train_model`. Each long step is a cached stage."""

import copy
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmt.align.new_pairs import LINK_MODEL
from torchsmt.corpus.segments import Document
from torchsmt.corpus.settings import SIDES
from torchsmt.engine.combining import learned_state, tune_combined
from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.effort import expected_minutes, untrained_features, with_effort
from torchsmt.engine.encoding import apply_steps, encode_corpus, held_out_pairs, require_whole_words
from torchsmt.engine.engine import TEXT_PARTS, Engine
from torchsmt.engine.features import (
    PART_PREFIX,
    Named,
    named_features,
    needs_network,
    network_feature,
    prototypes,
)
from torchsmt.engine.inputs import Files, Inputs, read_inputs, with_corrections
from torchsmt.engine.settings import Settings
from torchsmt.engine.small import takes_small_features, with_small_features
from torchsmt.engine.trials import choose_sizes, describe, with_sizes
from torchsmt.engine.tuning import check_tuning, tune_system
from torchsmt.errors import InputError
from torchsmt.features.contract import Feature
from torchsmt.imports import Code
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.jobs.workers import Workers
from torchsmt.learning.features import learn_feature
from torchsmt.learning.guesses import learn_guesser
from torchsmt.learning.language_models import learn_language_model
from torchsmt.learning.links import learn_aligner, learn_links, learn_model1
from torchsmt.learning.needs import Need
from torchsmt.learning.network import learn_network
from torchsmt.learning.parsers import SyntaxLearner
from torchsmt.learning.resources import Resources
from torchsmt.learning.text import SOURCE, TARGET
from torchsmt.neural.network import NETWORK, layer_names
from torchsmt.ops.devices import require_operations
from torchsmt.progress import log
from torchsmt.settings import listed
from torchsmt.storage.directory import CACHE, claim
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import Manifest
from torchsmt.storage.parts import Parts
from torchsmt.syntax.parser.storage import PARSER
from torchsmt.systems.abilities import AdoptsFeatures
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.contract import NGRAMS, WORDS, System
from torchsmt.systems.registry import SYSTEMS, training_order
from torchsmt.text.guessing import GUESSER
from torchsmt.text.languages import base_language
from torchsmt.text.pipeline import TextPipeline
from torchsmt.tune.loop import Tuned

AddedFeatures = Mapping[str, Mapping[str, Feature | None]]  # of each system, in training order

_PART_NAME = re.compile(r"[a-z0-9][a-z0-9_-]*")


@dataclass(frozen=True)
class Training:
    """What to train."""

    files: Files
    settings: Settings
    out: Path
    code: Code = field(default_factory=Code)
    features: Mapping[str, Named] = field(default_factory=dict)  # besides those in the settings
    device: torch.device = torch.device("cpu")

    def stages(self, workers: Workers) -> Stages:
        return Stages(self.out / CACHE, workers, self.settings.corpus.shard_words)


@dataclass(frozen=True)
class Trained:
    engine: Engine
    text: Artifact  # the corpus in whole words
    dev_documents: Sequence[Document]
    dev: DevSet | None
    initial_weights: dict[str, Tensor] = field(default_factory=dict)  # by system
    tuned: dict[str, Tuned] = field(default_factory=dict)


def train_model(training: Training, stages: Stages) -> Trained:
    """A tuned model, not yet saved."""
    code = training.code

    # 1. Check the settings, the user's code and the files, so that a fault shows at once.
    settings = training.settings
    _planned(settings, training, is_final=False)
    check_tuning(settings.tune)
    layer_names(settings.network.encoder, settings.network.decoder)
    require_operations(training.device)
    inputs = read_inputs(training.files, settings)
    settings = replace(settings, source_lang=inputs.languages[0], target_lang=inputs.languages[1])
    inputs = with_corrections(inputs, training.out, claim(training.out))

    # 2. Learn how each language is written, and turn the text into word ids.
    text = encode_corpus(inputs, settings, stages)
    inputs = replace(inputs, dev=inputs.dev or held_out_pairs(inputs, text, settings))
    source, target = (TextPipeline.from_bundle(text.bundle.part(name)) for name in TEXT_PARTS)
    dev = DevSet.of(inputs.dev, (source, target), quietly=True) if inputs.dev else None
    settings, features = _planned(with_effort(settings, text, code), training)
    _announce_time(settings, features, text, dev, training, stages)

    # 3. Choose between words and subwords. A trial is the rest of training, in small.
    def trial(sample: Artifact, quick: Settings) -> float:
        small = replace(inputs, monolingual=[])
        trained = _train_on(sample, small, quick, training, {"phrase": {}}, Stages())
        return trained.tuned["phrase"].score

    may_cut = not (
        _needs_whole_words(inputs, _needs(features, settings, code))
        or _has_users_code(settings, features)
    )
    sizes = choose_sizes(text, dev if may_cut else None, settings, stages, trial)
    log.info("Translating from %s.", describe(sizes))
    settings = with_sizes(settings, sizes)
    is_alone = list(features) == ["phrase"]
    may_add = features.get("phrase") == {} and (is_alone or settings.effort != "quick")
    if dev and may_add and takes_small_features(text, dev, settings):
        log.info("Adding %s, as small_features says.", settings.small_features)
        settings = with_small_features(text, settings, is_alone)
        features["phrase"] = _features_of("phrase", settings, training)
    return _train_on(text, inputs, settings, training, features, stages)


def _planned(
    settings: Settings, training: Training, is_final: bool = True
) -> tuple[Settings, dict[str, dict[str, Feature | None]]]:
    """The settings in full, and the added features of each system, in training order."""
    names = training_order(listed(settings.systems), training.code)
    settings = settings.completed(names, training.code)
    if is_final or settings.effort == "quick":  # another effort may yet add systems
        settings.require_default_among(names)
    features = {name: _features_of(name, settings, training) for name in names}
    for name, key in untrained_features(settings).items() if is_final else ():
        if any(name in added and added[name] is None for added in features.values()):
            raise InputError(f"The feature {name} needs {key} above 0.")
    return settings, features


def _announce_time(
    settings: Settings,
    features: AddedFeatures,
    text: Artifact,
    dev: DevSet | None,
    training: Training,
    stages: Stages,
) -> None:
    tuned_on = dev.sample(settings.tune.sentences).sentences if dev else []
    words = max(len(text.bundle.ragged(side).values) for side in SIDES)
    sizes = words, sum(map(len, tuned_on))
    has_network = Need.NETWORK in _needs(features, settings, training.code)
    minutes = expected_minutes(settings, list(features), sizes, stages.workers.threads, has_network)
    about = f"about {minutes:.0f} minutes" if minutes >= 1.5 else "a minute or so"
    on_gpu = ", or less on this device" if training.device.type != "cpu" else ""
    log.info("Training %s: expect %s%s.", ", ".join(features), about, on_gpu)


def _train_on(
    text: Artifact,
    inputs: Inputs,
    settings: Settings,
    training: Training,
    features: AddedFeatures,
    stages: Stages,
) -> Trained:
    code = training.code
    needs = _needs(features, settings, code)

    # 4. Cut the words into pieces, if they are to be cut.
    data, parts = apply_steps(inputs, text, settings, code, stages)
    if _needs_whole_words(inputs, needs):
        require_whole_words(data)

    # 5. Link the words, estimate the language model, and learn to guess at unknown words.
    gold_links = inputs.gold_links.of_corpus(data.corpus) if inputs.gold_links else None
    links = (
        inputs.links.of_corpus(data.corpus) if inputs.links else learn_links(data, settings.align)
    )
    parts[LINK_MODEL] = learn_aligner(data, links, settings.align)
    parts[NGRAMS] = learn_language_model(data, settings.lm).bundle
    if settings.text.guess or data.uncut:  # it also knows which words are names, not to be cut
        parts[GUESSER] = learn_guesser(data, links).bundle

    # 6. Prepare what only some systems need: parsers, trees, Model 1 and the network.
    resources = Resources(
        stages,
        data.text,
        data.monolingual,
        data.sample_words,
        data.uncut,
        links,
        gold_links,
        settings.prune,
        stages.workers.threads,
        training.device,
        (base_language(settings.source_lang), base_language(settings.target_lang)),
    )
    _prepare_needs(resources, needs, settings)
    if Need.NETWORK in needs:
        parts[NETWORK] = resources.prepared[Need.NETWORK].bundle

    # 7. Learn each system, give it the added features, and tune it.
    manifest = Manifest(code=code.records, settings=settings.to_stored(), data=_checksums(inputs))
    engine = Engine(manifest, Parts(_as_stored(parts, settings)), code)
    engine.systems.to(training.device)
    dev = DevSet.of(inputs.dev, engine.pipelines) if inputs.dev else None
    trained = Trained(engine, text, inputs.dev, dev)
    untuned = {}
    for name, added in features.items():
        system = _learn_system(engine, SYSTEMS.find(name, code), resources)
        _add_features(system, added, resources, settings)
        trained.initial_weights[name] = system.scorer.weights
        untuned[name] = learned_state(system, settings.tune)
        if dev and isinstance(system, CombinedSystem):
            trained.tuned[name] = tune_combined(engine, system, dev, stages, untuned)
        elif dev:
            trained.tuned[name] = tune_system(engine, name, dev, stages)
    return trained


def _needs(features: AddedFeatures, settings: Settings, code: Code) -> Need:
    systems = (SYSTEMS.find(name, code) for name in features)
    needs = reduce(or_, (system.needs(settings.of_system(system)) for system in systems))
    built_in = (name for added in features.values() for name, f in added.items() if f is None)
    return needs | Need.NETWORK if any(map(needs_network, built_in)) else needs


def _needs_whole_words(inputs: Inputs, needs: Need) -> bool:
    return bool(needs & Need.TREES or inputs.links or inputs.gold_links)


def _has_users_code(settings: Settings, features: Mapping[str, Mapping[str, Any]]) -> bool:
    """A system, a feature or a text step, which may count on whole words."""
    added = (feature for of_system in features.values() for feature in of_system.values())
    return (
        any(system not in SYSTEMS for system in features)
        or any(feature is not None for feature in added)
        or bool(settings.text.source_steps or settings.text.target_steps)
    )


def _features_of(system: str, settings: Settings, training: Training) -> dict[str, Feature | None]:
    from_settings = named_features(settings.features_of(system), training.code.folder)
    return prototypes({**from_settings, **training.features})


def _checksums(inputs: Inputs) -> dict[str, str]:
    texts = {"source": inputs.source, "target": inputs.target}
    texts |= {f"dev{number}": text for number, text in enumerate(inputs.dev)}
    texts |= {f"monolingual{number}": text for number, text in enumerate(inputs.monolingual)}
    return {name: text.checksum() for name, text in texts.items()}


def _prepare_needs(resources: Resources, needs: Need, settings: Settings) -> None:
    syntax = SyntaxLearner(resources, settings.syntax, settings.languages)
    if Need.SOURCE_PARSER in needs:
        resources.prepared[Need.SOURCE_PARSER] = syntax.parser(SOURCE)
    if Need.SOURCE_TREES in needs:
        resources.prepared[Need.SOURCE_TREES] = syntax.trees(SOURCE)
    if Need.TARGET_TREES in needs:
        resources.prepared[Need.TARGET_TREES] = syntax.trees(TARGET)
    resources.rival_parsers = syntax.rival_parsers()
    if Need.MODEL1 in needs:
        resources.prepared[Need.MODEL1] = learn_model1(resources)
    if Need.NETWORK in needs:
        resources.prepared[Need.NETWORK] = learn_network(resources, settings.network)


def _learn_system(engine: Engine, system: type[System], resources: Resources) -> System:
    settings = engine.settings.of_system(system)
    learned = system.learn(resources, settings)
    if system.name in SYSTEMS:  # a user's numbers may have to be exact
        learned = _as_stored(learned, engine.settings)
    parts = dict(_checked_parts(system.name, learned, engine.parts))
    if Need.SOURCE_PARSER in system.needs(settings):
        parts[PARSER] = resources.prepared[Need.SOURCE_PARSER].bundle
    engine.parts.update(parts)
    return engine.add_system(system.name, [WORDS, NGRAMS, *parts])


def _as_stored(parts: Mapping[str, Bundle], settings: Settings) -> Mapping[str, Bundle]:
    return {name: part.rounded() for name, part in parts.items()} if settings.rounded else parts


def _checked_parts(system: str, parts: Mapping[str, Bundle], held: Parts) -> Mapping[str, Bundle]:
    """What a system's `learn` returned, if it can be stored beside the parts of the others."""
    if not isinstance(parts, Mapping) or not all(isinstance(p, Bundle) for p in parts.values()):
        raise InputError(f"The learn method of {system} must return a dictionary of Bundles.")
    for name, bundle in parts.items():
        if not _PART_NAME.fullmatch(str(name)) or name.startswith(PART_PREFIX):
            raise InputError(f"{system} cannot name a part '{name}'. Use a word like my-table.")
        if name in held and held[name].digest() != bundle.digest():
            raise InputError(f"{system} cannot name a part '{name}': the model has another.")
    if system in SYSTEMS:
        return parts
    try:  # so that training sees the values as a loaded model will
        return {
            name: Bundle(p.tensors, json.loads(json.dumps(p.values))) for name, p in parts.items()
        }
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The parts of {system} may hold only tensors and JSON values: {error}."
        ) from None


def _add_features(
    system: System, features: Mapping[str, Feature | None], resources: Resources, settings: Settings
) -> None:
    """A copy of each of the user's features, and each built-in one as learned from the corpus."""
    add = system.add_feature if isinstance(system, AdoptsFeatures) else system.scorer.add
    for name, prototype in features.items():
        if prototype is None and needs_network(name):
            add(name, network_feature(name, system.parts))
        elif prototype is None:
            add(name, learn_feature(name, resources, settings.feature))
        else:
            add(name, copy.deepcopy(prototype))
