"""The outer loop of every tuner: decode, merge the n-best lists, optimise, and again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsmt.errors import unknown_name
from torchsmt.progress import log, progress
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.stages import Stages
from torchsmt.tune.contract import Metric, Pool, Problem, Tuner, TuneSettings
from torchsmt.tune.mert import mert

TUNERS: dict[str, Tuner | None] = {"mert": mert, "none": None}

Decoder = Callable[[Tensor, int], NBest]  # (weights, n) -> the n-best lists of the dev set


@dataclass(frozen=True)
class Tuned:
    weights: Tensor
    score: float  # on the dev set, decoded with these weights
    curve: list[float]  # the dev score at each round


def tuner_named(name: str) -> Tuner | None:
    if name not in TUNERS:
        raise unknown_name("tuner", name, TUNERS)
    return TUNERS[name]


def tune(
    decode: Decoder,
    metric: Metric,
    weights: Tensor,
    tunable: Tensor,
    settings: TuneSettings,
    seed: int,
    stages: Stages,
    inputs: Sequence[Any] = (),
) -> Tuned:
    """Every step is a stage, so tuning resumes. `inputs` identify the decoder and the dev set."""
    tuner, device = tuner_named(settings.tuner), weights.device
    rounds = settings.rounds if tuner else 0
    pool: Pool | None = None
    history: list[tuple[float, Tensor]] = []

    def lists(weights: Tensor, size: int) -> Bundle:
        nbest = decode(weights, size)
        found = nbest.hypotheses
        return Bundle(vars(Pool(found.sentence, found.features, metric.statistics(nbest))))

    def optimize(problem: Problem, number: int) -> Bundle:
        assert tuner is not None
        random = torch.Generator("cpu").manual_seed((seed * 1009 + number) % 2**63)
        return Bundle.of(weights=tuner(problem, settings, random))

    for number in progress(range(rounds + 1), "tuning"):
        size = settings.nbest if number < rounds else 1
        key = [*inputs, weights.tolist(), size]
        decoded = stages.run("decode", key, partial(lists, weights, size))
        new = Pool(**{name: column.to(device) for name, column in decoded.bundle.tensors.items()})
        top = torch.searchsorted(new.sentence, new.sentence.unique_consecutive())
        history.append((float(metric.score(new.statistics[top].sum(0))), weights))
        log.info("round %d: dev score %.2f", number, history[-1][0])
        grown = pool.merged(new) if pool else new
        if number == rounds or (pool and len(grown) == len(pool)):
            break
        pool = grown
        problem = Problem(pool, metric.score, weights, tunable)
        inputs_so_far = [*inputs, [w.tolist() for _, w in history], settings, seed]
        better = stages.run("optimize", inputs_so_far, partial(optimize, problem, number))
        weights = better.bundle["weights"].to(device)
    score, weights = max(history, key=lambda entry: entry[0])
    return Tuned(weights, score, [score for score, _ in history])
