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
from torchsmt.tune.powell import powell

TUNERS: dict[str, Tuner | None] = {"mert": mert, "powell": powell, "none": None}

_TOLERANCE = 1.0  # metric points that the mean of the weights may lose to the best single round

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

    def evaluate(weights: Tensor, size: int) -> tuple[Pool, float]:
        key = [*inputs, weights.tolist(), size]
        decoded = stages.run("decode", key, partial(lists, weights, size)).bundle
        found = Pool(**{name: column.to(device) for name, column in decoded.tensors.items()})
        top = torch.searchsorted(found.sentence, found.sentence.unique_consecutive())
        return found, float(metric.score(found.statistics[top].sum(0)))

    for number in progress(range(settings.rounds if tuner else 0), "tuning"):
        new, score = evaluate(weights, settings.nbest)
        log.info("round %d: dev score %.2f", number, score)
        history.append((score, weights))
        grown = pool.merged(new) if pool else new
        if pool and len(grown) == len(pool):
            break
        pool = grown
        problem = Problem(pool, metric.score, weights, tunable, history[0][1])
        key = [*inputs, [w.tolist() for _, w in history], settings, seed]
        better = stages.run("optimize", key, partial(optimize, problem, number))
        weights = better.bundle["weights"].to(device)

    # Late rounds scatter around the optimum, and their mean carries over to new text best.
    late = [w for _, w in history[max(len(history) // 2, 1) :]]
    mean = torch.stack([*late, weights]).mean(0)
    score, curve = evaluate(mean, 1)[1], [score for score, _ in history]
    best = max(history, key=lambda entry: entry[0], default=(score, mean))
    if best[0] > score + _TOLERANCE:
        return Tuned(best[1], best[0], curve)
    return Tuned(mean, score, curve)
