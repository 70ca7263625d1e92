"""The one policy for where decoding runs: on threads, in local processes, or on a cluster.

Threads start at once, but share the interpreter's lock. Processes take seconds to start. So:

- With a scheduler, all work goes to the cluster.
- A job that is known to be long, such as tuning, goes to processes if the system works in Python.
- A stream starts on threads, and moves to processes once it has proved long.
- A model that another process could not build, or that has corrections, stays here.
  So does one on a GPU, without a cluster.

The results are the same everywhere.
"""

import math
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from torchsmt.corpus.segments import Segment
from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.preparation import TooLongError, prepare
from torchsmt.engine.request import Request
from torchsmt.engine.translation import translate
from torchsmt.errors import InputError
from torchsmt.imports import Code, import_path
from torchsmt.jobs.scratch import Scratch
from torchsmt.progress import log
from torchsmt.search.nbest import NBest
from torchsmt.storage.manifest import Manifest
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import decode

LONG_JOB_SECONDS = 5.0
_WORTH_SENDING = 32  # sentences of a stream at once
_TASKS_PER_WORKER = 3

_built: dict[str, Engine] = {}  # in a worker: the last model that it was sent


@dataclass(frozen=True)
class _Blueprint:
    """A model as it travels with each task. Its tables are paths, and a worker builds it once."""

    token: str
    manifest: Manifest
    parts: Parts
    code: list[tuple[str, Path]]
    device: torch.device

    def engine(self) -> Engine:
        engine = _built.get(self.token)
        if engine is None:
            code = Code(import_path(path, folder) for path, folder in self.code)
            engine = Engine(self.manifest, self.parts, code)
            engine.systems.to(self.device)
            _built.clear()
            _built[self.token] = engine
        return engine


class Dispatcher:
    """Decodes with a model whose features and settings do not change meanwhile."""

    def __init__(self, engine: Engine, scratch: Scratch, is_stream: bool = False) -> None:
        self._engine = engine
        self._scratch = scratch
        self._workers = scratch.workers
        self._is_stream = is_stream
        self._seconds = 0.0  # that a stream has taken on threads
        self._must_stay = scratch.folder is None

    @property
    def can_send(self) -> bool:
        """Whether another process could build the model."""
        engine = self._engine
        has_paths = engine.code.paths() is not None
        return has_paths and not (engine.is_from_moses or engine.has_users_features())

    def translate(self, segments: Sequence[Segment], request: Request) -> list[list[Hypothesis]]:
        system = self._engine.system(request.system)
        if self._sends(system, len(segments)) and not self._engine.corrections.read():
            try:
                return self._translate_elsewhere(segments, request)
            except InputError as error:  # as when the model's files have been replaced
                if isinstance(error, TooLongError) or not self._is_stream:
                    raise
                log.warning("Going on in one process. %s", error)
                self._must_stay = True
        start = time.monotonic()
        lists = translate(self._engine, segments, request, self._workers.threads)
        self._seconds += time.monotonic() - start
        return lists

    def decode(self, system: System, sentences: Sequence[Sentence], n: int) -> NBest:
        """With the weights that the system has now."""
        if not self._sends(system, len(sentences)):
            return decode(system, sentences, n, self._workers.threads)
        groups = list(self._groups(sentences))
        asked = self._blueprint, system.name, system.scorer.weights, n
        tasks = ((*asked, [sentences[place] for place in group]) for group in groups)
        lists = self._scratch.map(_decode_task, tasks)
        return NBest.merge(list(zip(lists, groups, strict=True))).to(system.device)

    def _sends(self, system: System, sentences: int) -> bool:
        if self._must_stay or not sentences:
            return False
        if self._workers.scheduler:
            return self.can_send
        if self._is_stream:
            pays = self._seconds > LONG_JOB_SECONDS and sentences >= _WORTH_SENDING
        else:
            pays = system.traits.works_in_python
        has_cores = self._workers.processes > 1 and system.device.type == "cpu"
        return pays and has_cores and self.can_send

    @cached_property
    def _blueprint(self) -> _Blueprint:
        engine = self._engine
        manifest, parts = engine.stored()
        code = engine.code.paths() or []
        return _Blueprint(secrets.token_hex(8), manifest, parts, code, engine.systems.device)

    def _translate_elsewhere(
        self, segments: Sequence[Segment], request: Request
    ) -> list[list[Hypothesis]]:
        pipelines = self._engine.pipelines_for(request.pretokenized)
        prepare(segments, pipelines)  # so that a fault names its place among all the sentences
        groups = list(self._groups(segments))
        tasks = ((self._blueprint, [segments[p] for p in group], request) for group in groups)
        by_place: dict[int, list[Hypothesis]] = {}
        for group, lists in zip(groups, self._scratch.map(_translate_task, tasks), strict=True):
            by_place.update(zip(group, lists, strict=True))
        return [by_place[place] for place in range(len(segments))]

    def _groups(self, items: Sequence[Sentence | Segment]) -> Iterator[list[int]]:
        """Places in groups of like length and like work, the longest first."""
        longest_first = sorted(range(len(items)), key=lambda place: -len(items[place]))
        share = math.ceil(sum(map(len, items)) / (_TASKS_PER_WORKER * self._workers.count))
        group: list[int] = []
        size = 0
        for place in longest_first:
            group.append(place)
            size += len(items[place])
            if size >= share or place == longest_first[-1]:
                yield group
                group = []
                size = 0


def _decode_task(
    blueprint: _Blueprint, name: str, weights: Tensor, n: int, sentences: Sequence[Sentence]
) -> NBest:
    system = blueprint.engine().system(name)
    system.scorer.weights = weights.to(system.device)
    return decode(system, sentences, n)


def _translate_task(
    blueprint: _Blueprint, segments: Sequence[Segment], request: Request
) -> list[list[Hypothesis]]:
    return translate(blueprint.engine(), segments, request)
