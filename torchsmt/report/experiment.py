"""The page of a recipe's results: its tables, significance, and the course of tuning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchsmt.report.page import Page, render
from torchsmt.report.tables import Row, table_cells

_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 290, 10, 130  # of the plotting area


@dataclass(frozen=True)
class Curve:
    seed: int
    points: list[tuple[float, float, float]]  # x, y and the score; the last is the result


@dataclass(frozen=True)
class CurvePlot:
    title: str
    curves: list[Curve]
    rounds: list[tuple[float, str]]  # ticks: the place and the label
    scores: list[tuple[float, str]]


def results_page(results: Mapping[str, Any]) -> Page:
    """From the content of results.json."""
    tuned: dict[str, list[Row]] = {}
    for run in results.get("runs", ()):
        if run.get("curve"):
            tuned.setdefault(run["system"], []).append(run)
    tables = results.get("tables") or {"": results["table"]}
    return render(
        "experiment.html",
        f"Recipe {results['recipe']}",
        results=results,
        tables=[(title, table_cells(rows)) for title, rows in tables.items() if rows],
        significance=table_cells(results.get("significance", [])),
        charts=[_chart(name, runs) for name, runs in tuned.items()],
    )


def _chart(title: str, runs: Sequence[Row]) -> CurvePlot:
    scores = [score for run in runs for score in (*run["curve"], run["tuned"])]
    rounds = max(len(run["curve"]) for run in runs)
    ticks = _ticks(min(scores), max(scores))

    def x(number: int) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * number / rounds, 1)

    def y(score: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * (score - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    curves = [
        Curve(
            run["seed"],
            [(x(n), y(s), s) for n, s in (*enumerate(run["curve"]), (rounds, run["tuned"]))],
        )
        for run in runs
    ]
    every = math.ceil(rounds / 8)
    labels = [(x(n), str(n)) for n in range(0, rounds - every + 1, every)] + [(x(rounds), "end")]
    return CurvePlot(title, curves, labels, [(y(tick), f"{tick:g}") for tick in ticks])


def _ticks(least: float, most: float) -> list[float]:
    """From two to six round numbers that take in both."""
    steps = (digit * 10.0**power for power in range(-1, 3) for digit in (1, 2, 5))
    step = next(step for step in steps if 4 * step >= most - least)
    first = min(math.floor(least / step), math.ceil(most / step) - 1)
    return [round(number * step, 1) for number in range(first, math.ceil(most / step) + 1)]
