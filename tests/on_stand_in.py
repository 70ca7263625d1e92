"""Runs the toy model on the stand-in device, in a process of its own, and prints what came of it.

python -m tests.on_stand_in TOY_FILES [CHECK ...]
"""

import json
import sys
import traceback
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

import torchsmt
from tests.neural.test_training import SMALL, material
from tests.stand_in import DEVICE, StandIn
from tests.toy import lines_of
from torchsmt.features.joint import JointModel
from torchsmt.features.network import Network
from torchsmt.neural.sizing import resolved
from torchsmt.neural.training import Trainer
from torchsmt.ops import backend
from torchsmt.ops.automaton import BackoffAutomaton
from torchsmt.ops.hashing import KeyIndex
from torchsmt.systems.registry import SYSTEMS

TUNERS = "mert", "powell", "risk", "pro", "mira", "forest"


def placed(folder, settings=None):
    model = torchsmt.load(folder / "model", settings)
    with StandIn():
        return model.to(DEVICE)


def translations(folder, system):
    lines = [*lines_of(folder / "test.src")[:6], "La Zork na la kano vidu 17.", "?"]
    options = {"system": system, "glossary": {"kano": "hound"}}
    results = []
    for model in torchsmt.load(folder / "model"), placed(folder):
        with StandIn() as counts:
            lists = model.nbest(lines, 3, **options)
            best = model.translate(lines, **options)
        results.append([best, [[h.text for h in hypotheses] for hypotheses in lists]])
    return {"cpu": results[0], "device": results[1], "operations": counts.operations.total()}


def tuned(folder, tuner, system="phrase", **settings):
    model = placed(folder, {"tune": {"rounds": 1, "nbest": 5, "epochs": 1, **settings}})
    dev = lines_of(folder / "dev.src")[:6], lines_of(folder / "dev.tgt")[:6]
    with StandIn():
        if system == "phrase" and settings.get("networks"):
            scorer = model.system("combined").scorer
            for name, feature in scorer.of_kind(JointModel).items():
                model.system(system).scorer.add(name, feature)
        return model.tune(*dev, system=system, tuner=tuner)


def batches(folder, share=None, **settings):
    """With a share of the memory that one batch would take."""
    lines = lines_of(folder / "test.src")
    model = placed(folder, settings)
    with StandIn():
        model.translate(lines[:1], system="phrase")  # which builds the tables of the device
    with StandIn() as unlimited:
        model.translate(lines, system="phrase")
    with StandIn(share and share * unlimited.peak_bytes) as counts:
        output = model.translate(lines, system="phrase", threads=2)
    return {"output": output, "waits": counts.waits.total()}


def without_tables(folder):
    model = placed(folder)
    with (
        patch.object(KeyIndex, "place_windows", side_effect=torch.OutOfMemoryError),
        StandIn(),
    ):
        output = model.translate(lines_of(folder / "test.src")[:1], system="phrase")
    automata = [m for m in model.system("phrase").modules() if isinstance(m, BackoffAutomaton)]
    return {"output": output, "has tables": automata[0].chain_state is not None}


def network_trained(_):
    """Whether its weights moved, in epochs that include back-translation."""
    settings = resolved(replace(SMALL, epochs=2, batch_pieces=400), 600)
    with StandIn():
        trainer = Trainer(material([["do", "ce"]]), settings, DEVICE)
        before = trainer.network.embedding.detach().cpu().clone()
        return not torch.equal(trainer.run(None).embedding, before)


def long_line(folder):
    line = " ".join(["la kano na la mira vidu"] * 4)
    settings = {"neural.search.shortlist": 5}
    expected = torchsmt.load(folder / "model", settings).translate([line], system="neural")
    model = placed(folder, settings)
    with StandIn():
        return model.translate([line], system="neural") == expected


def steered(folder, system):
    lines = lines_of(folder / "test.src")[:3]
    outputs = []
    for model in torchsmt.load(folder / "model"), placed(folder):
        with StandIn():
            model.system(system).scorer.add("Network", Network(model.system("neural").network))
            outputs.append(model.translate(lines, system=system))
    return outputs[0] == outputs[1]


def on_device():
    with StandIn():
        return torch.zeros(2, device=DEVICE)


def main():
    torch.set_num_threads(1)
    backend.SMALL_JOB_WORDS = -1
    checks = {system: partial(translations, system=system) for system in SYSTEMS}
    checks |= {tuner: partial(tuned, tuner=tuner) for tuner in TUNERS}
    checks |= {
        "chrf": partial(tuned, tuner="risk", metric="chrf++"),
        "joint model": partial(tuned, tuner="risk", networks=True),
        "networks": partial(tuned, tuner="risk", system="combined", networks=True),
        "training the network": network_trained,
        "a long line and a shortlist": long_line,
        "the pass in a lattice": partial(steered, system="phrase"),
        "the pass in a forest": partial(steered, system="psdig"),
        "one batch": batches,
        "small batches": partial(batches, batch_words=100),
        "little memory": partial(batches, share=0.6),
        "no room for tables": without_tables,
        "no memory": partial(batches, share=0.0001),
        "float64": lambda _: on_device().double(),
        "mixed": lambda _: on_device() + torch.zeros(2),
    }
    results = {}
    for name, check in checks.items():
        if sys.argv[2:] and name not in sys.argv[2:]:
            continue
        try:
            results[name] = check(Path(sys.argv[1]))
        except Exception:
            results[name] = traceback.format_exc()
    print(json.dumps(results))


if __name__ == "__main__":
    main()
