"""A line of public.txt is a promise to users. Lines may be added, and none may change."""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import torchsmt
from torchsmt import features, metrics, systems, text
from torchsmt.cli.main import build_parser
from torchsmt.engine.aligning import Aligner, Alignment
from torchsmt.engine.hypothesis import Step
from torchsmt.engine.parsing import TextParser
from torchsmt.engine.settings import default_values
from torchsmt.features.loglinear import LogLinear
from torchsmt.features.registry import BUILT_IN
from torchsmt.learning.resources import Resources
from torchsmt.metrics.registry import METRICS
from torchsmt.ops.ragged import Ragged
from torchsmt.recipes import __main__ as recipes
from torchsmt.recipes.recipe import shipped_recipes
from torchsmt.report.page import Page
from torchsmt.server.directions import Direction, Directions
from torchsmt.server.guards import Policy
from torchsmt.server.routes import application
from torchsmt.server.service import Service
from torchsmt.syntax.conllu import Tree
from torchsmt.systems.registry import SYSTEMS
from torchsmt.tune.loop import TUNERS

MEMBERS = {
    torchsmt: "load load_parser load_aligner train train_aligner translate_document explain",
    torchsmt.Model: "translate nbest tune learn forget save system",
    Aligner: "align carry_tags save",
    TextParser: "parse",
    LogLinear: "named_weights set_weights add",
    Page: "html save _repr_html_",
    features.LocalFeature: "forward",
    features.StatefulFeature: "start forward finish estimate",
    features.RecurrentFeature: "start forward finish estimate key",
    features.GlobalFeature: "forward",
    features.Edges: "target __getitem__",
    systems: "nbest_of scorer_of",
    systems.System: "__init__ learn search",
    systems.Bundle: "of __getitem__",
    Resources: "pairs",
    metrics.Metric: "count score",
    text.TextStep: "learn split join",
    Ragged: "lengths value_to_row padded",
}


def parameters(owner, name):
    member = getattr(owner, name)
    if isinstance(member, property):
        yield f"{owner.__name__}.{name}"
        return
    for place, own in enumerate(inspect.signature(member).parameters.values()):
        kind = "keyword" if own.kind == own.KEYWORD_ONLY else place
        yield f"{owner.__name__}.{name} {kind} {own.replace(annotation=own.empty)}"


def flags(parser, command):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, sub in action.choices.items():
                yield from flags(sub, f"{command} {name}")
        elif "-h" not in action.option_strings:
            for flag in action.option_strings or [action.metavar]:
                yield f"{command} {flag}{' (required)' * action.required}"
                yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def routes():
    service = Service(Directions([Direction(torchsmt.load("de-en").engine)]), Policy(), None)
    return [
        route.path for route in application(service).routes if not route.path.startswith("/page.")
    ]


def interface():
    for module in torchsmt, features, metrics, systems, text:
        yield from (f"{module.__name__}.{name}" for name in module.__all__)
    for owner, names in MEMBERS.items():
        yield from (line for name in names.split() for line in parameters(owner, name))
    for record in torchsmt.Hypothesis, Step, Alignment, Tree, Ragged, systems.RuleUse:
        yield from (f"{record.__name__}.{field.name}" for field in dataclasses.fields(record))
    yield from flags(build_parser(), "torchsmt")
    yield from flags(recipes.build_parser(), "torchsmt.recipes")
    yield from (f"setting {key}" for key, _ in default_values().items())
    yield from (f"torchsmt compare --metric {name.upper()}" for name in METRICS)
    yield from (f"route {route}" for route in routes())
    names = {"system": SYSTEMS, "tuner": TUNERS, "feature": BUILT_IN, "recipe": shipped_recipes()}
    yield from (f"{kind} {name}" for kind, own in names.items() for name in own)


def test_the_interface_is_the_pinned_one():
    assert set(interface()) == set(Path(__file__).with_name("public.txt").read_text().splitlines())


def test_the_manual_names_every_function_and_argument():
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    for owner in torchsmt, torchsmt.Model, TextParser, Aligner:
        for name in set(MEMBERS[owner].split()) - {"nbest"}:  # which takes what `translate` takes
            prefix = {torchsmt: "", TextParser: r"[^`]+\."}.get(owner, rf"{owner.__name__}\.")
            (stated,) = re.findall(rf"^\| `{prefix}{name}\((.*?)\)", page, re.M)
            wanted = inspect.signature(getattr(owner, name)).parameters.keys() - {"self"}
            assert set(re.findall(r"\w+", stated)) - {"None"} == wanted
