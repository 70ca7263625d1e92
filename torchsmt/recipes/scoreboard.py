"""The scores of a recipe's outputs, and the tables that are made from them."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmt.engine.oracles import JudgedLists, oracle_bleu
from torchsmt.engine.settings import Settings
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.corpus import corpus_scores, scoring_tokens
from torchsmt.metrics.nist import Nist
from torchsmt.metrics.registry import metric_label
from torchsmt.metrics.significance import (
    approximate_randomization,
    confidence_interval,
    per_comparison_level,
)

Row = dict[str, Any]

_MEANS = "test BLEU", "test chrF", "test chrF++", "test NIST", "sentences/s", "tuning CPU seconds"
_OF_ONE_SEED = "seed", "curve", "tuned"


class Scoreboard:
    """Everything is keyed by the name of a row."""

    def __init__(self, oracle: int) -> None:
        self.oracle = oracle
        self.runs: dict[str, list[Row]] = {}  # one for each seed
        self.lists: dict[str, JudgedLists] = {}  # of the first seed
        self.covered: dict[str, list[int]] = {}  # likewise: the sentences in coverage
        self.analyses: dict[tuple[str, str], list[Row]] = {}  # also by the table's key
        self.signatures: list[str] = []
        self._counts: dict[str, list[Tensor]] = {}  # BLEU statistics of each seed
        self._tokens: dict[str, list[list[list[str]]]] = {}  # the first output, then references

    def add(
        self, name: str, lines: list[str], references: Sequence[Sequence[str]], settings: Settings
    ) -> Row:
        """Score an output. The caller may add to the row."""
        style = references, "none" if settings.pretokenized else None, settings.lowercase
        scores = corpus_scores(lines, *style)
        tokens = scoring_tokens([lines, *references], *style)
        self._counts.setdefault(name, []).append(Bleu(tokens[1:]).of_tokens(tokens[0]))
        self._tokens.setdefault(name, tokens)
        self.signatures = [f"{metric} {score.signature}" for metric, score in scores.items()]
        row: Row = {"system": name, "seed": settings.seed}
        row[f"dev {metric_label(settings.tune.metric)}"] = None
        row |= {f"test {metric}": score.value for metric, score in scores.items()}
        self.runs.setdefault(name, []).append(row)
        return row

    def summary(self, name: str) -> Row:
        """Means over the seeds. A name like "a + b" stands for the merged lists of those rows."""
        row: Row = {"system": name}
        if runs := self.runs.get(name):
            dev_keys = [key for key in runs[0] if key.startswith("dev ")]
            row["seeds"] = len(runs)
            row |= {key: value for key, value in runs[0].items() if key not in _OF_ONE_SEED}
            row |= {key: _mean([run.get(key) for run in runs]) for key in (*dev_keys, *_MEANS)}
            if len(runs) > 1:
                row["BLEU std. dev."] = statistics.stdev(run["test BLEU"] for run in runs)
        if all(part in self.lists for part in name.split(" + ")):
            lists = [self.lists[part] for part in name.split(" + ")]
            row |= {f"top-{n} oracle": oracle_bleu(lists, n) for n in (1, self.oracle)}
        return row

    def table(self, wanted: Mapping[str, Any]) -> tuple[str, list[Row]]:
        """The title and the rows of one of a recipe's `[[tables]]`."""
        title = wanted.get("title", "")
        baseline = wanted.get("baseline", "")
        for key in wanted.keys() & {"features", "shares"}:
            return title, self.analyses.get((key, wanted[key]), [{key: "not run"}])
        rows = [self.summary(name) for name in wanted.get("rows", self.runs)]
        for row in rows:
            name = row["system"]
            if name != baseline and {name, baseline} <= self.runs.keys():
                row["p value"] = self._p_value(name, baseline)
            if wanted.get("coverage") in self.covered and name in self.runs:
                row |= self._in_coverage(name, wanted["coverage"], baseline)
        if "columns" in wanted:
            rows = [{key: row.get(key) for key in ("system", *wanted["columns"])} for row in rows]
        return title, rows

    def significance(self) -> list[Row]:
        """Every row, best first, against the best."""
        bleu = {
            name: _mean([run["test BLEU"] for run in runs]) or 0.0
            for name, runs in self.runs.items()
        }
        best, *others = names = sorted(bleu, key=lambda name: -bleu[name])
        rows = []
        for name in names:
            low, high = confidence_interval(torch.stack(self._counts[name]), Bleu.score)
            row: Row = {"system": name, "test BLEU": bleu[name], "from": low, "to": high}
            if name != best:
                p = self._p_value(name, best)
                level = per_comparison_level(len(others))
                row |= {"difference": bleu[name] - bleu[best], "p value": p}
                row["significant"] = "yes" if p < level else "no"
            rows.append(row)
        return rows

    def _p_value(self, first: str, second: str) -> float:
        # A row with one run, such as the encoder-decoder's, stands for every seed.
        ours, theirs = torch.broadcast_tensors(
            *(torch.stack(self._counts[n]) for n in (first, second))
        )
        return approximate_randomization(ours, theirs, Bleu.score)

    def _in_coverage(self, name: str, judge: str, baseline: str) -> Row:
        """NIST on the sentences that the run `judge` has in coverage, and its p-value there."""
        rows = self.covered[judge]
        total = len(self._tokens[name][0])
        if not rows:
            return {"coverage": 0.0}
        output, *references = ([text[row] for row in rows] for text in self._tokens[name])
        ours = (metric := Nist(references)).of_tokens(output)
        columns = {
            "coverage": 100 * len(rows) / total,
            "NIST in coverage": float(metric.score(ours.sum(0))),
        }
        if baseline in self.runs and baseline != name:
            theirs = metric.of_tokens([self._tokens[baseline][0][row] for row in rows])
            columns["p in coverage"] = approximate_randomization(
                ours[None], theirs[None], metric.score
            )
        return columns


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None
