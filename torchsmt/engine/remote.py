"""Decodes in other processes: local ones, or those of a cluster.

A task carries the model's blueprint, in which the tables are paths. A worker builds the model once.
"""

import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsmt.api.model import Model, assemble, prepare
from torchsmt.corpus.segments import Segment
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.features import BUILT_IN
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence

T = TypeVar("T")

_TASKS_PER_WORKER = 3
_built: dict[str, Model] = {}  # in a worker: the last model that it was sent


@dataclass(frozen=True)
class _Blueprint:
    token: str
    manifest: Mapping[str, Any]
    parts: Mapping[str, Bundle]
    device: torch.device

    def model(self) -> Model:
        if (model := _built.get(self.token)) is None:
            _built.clear()
            model = _built[self.token] = assemble(self.manifest, self.parts).to(self.device)
        return model


def can_travel(model: Model) -> bool:
    """Whether a worker could build it without a user's code, or a moses.ini's tables."""
    added = (f for name in model.systems for f in model.system(name).scorer.added.values())
    return model.checksums is not None and all(type(f) in BUILT_IN.values() for f in added)


def remote_for(model: Model, system: str, scratch: Scratch) -> "Remote | None":
    """If it is asked for, or pays: threads are as fast for a system that works in kernels."""
    workers = scratch.workers
    in_python = system not in model.systems or model.system(system).works_in_python
    pays = in_python and workers.processes > 1 and model.system().device.type == "cpu"
    wanted = scratch.folder and (workers.scheduler or pays)
    return Remote(model, scratch) if wanted and can_travel(model) else None


class Remote:
    """For a model that `can_travel`, as it is now. The results are those of the model itself."""

    def __init__(self, model: Model, scratch: Scratch) -> None:
        self.model = model
        self.scratch = scratch
        self.blueprint = _Blueprint(secrets.token_hex(8), *model.stored(), model.system().device)

    def decode(self, system: str, weights: Tensor, sentences: Sequence[Sentence], n: int) -> NBest:
        places = list(self._dealt(sentences))
        asked = self.blueprint, system, weights, n
        found = self.scratch.map(_decode, ((*asked, [sentences[p] for p in own]) for own in places))
        return NBest.merge(list(zip(found, places, strict=True)))

    def nbest(self, segments: Sequence[Segment], n: int, **options: Any) -> list[list[Hypothesis]]:
        source, _ = self.model.pipelines_for(options.get("pretokenized", False))
        prepare(segments, source)  # so that a fault names its place among all the sentences
        places = list(self._dealt(segments))
        lists = [list[Hypothesis]() for _ in segments]
        tasks = ((self.blueprint, [segments[p] for p in own], n, options) for own in places)
        for own, found in zip(places, self.scratch.map(_nbest, tasks), strict=True):
            for place, hypotheses in zip(own, found, strict=True):
                lists[place] = hypotheses
        return lists

    def _dealt(self, items: Sequence[Sentence | Segment]) -> Iterator[list[int]]:
        """Places in groups of like length and like work, the longest first."""
        order = sorted(range(len(items)), key=lambda place: -len(items[place]))
        share = math.ceil(sum(map(len, items)) / (_TASKS_PER_WORKER * self.scratch.workers.count))
        group = list[int]()
        size = 0
        for place in order:
            group.append(place)
            if (size := size + len(items[place])) >= share or place == order[-1]:
                yield group
                group = []
                size = 0


def _decode(
    blueprint: _Blueprint, name: str, weights: Tensor, n: int, sentences: Sequence[Sentence]
) -> NBest:
    system = blueprint.model().system(name)
    system.scorer.weights = weights.to(system.device)
    return system.decode(sentences, n)


def _nbest(
    blueprint: _Blueprint, segments: Sequence[Segment], n: int, options: Mapping[str, Any]
) -> list[list[Hypothesis]]:
    return blueprint.model().nbest(segments, n, **options)
