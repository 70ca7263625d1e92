"""Sentences a second for a model's systems, parsing included and loading aside.

python benchmarks/systems.py --model DIR --input F [--systems a,b] [--set key=value] [--python]

With `--python`, a second, shorter run on one thread gives the share of the time that is spent
neither in a tensor operation nor in a compiled kernel. The profiler's own cost counts partly as
Python's.
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch.autograd.profiler import profile

import torchsmt
from torchsmt.console import add_settings, add_threads, positive
from torchsmt.corpus.segments import read_document
from torchsmt.ops import backend
from torchsmt.report.tables import format_table
from torchsmt.settings import parse_assignments

_PROFILED = 300  # sentences


def python_share(run: Callable[[], object]) -> float:
    in_kernels = 0.0
    plain_call = backend._Kernel.__call__

    def timed_call(*arguments: Any) -> Any:
        nonlocal in_kernels
        start = time.perf_counter()
        result = plain_call(*arguments)
        in_kernels += time.perf_counter() - start
        return result

    with (
        patch.object(backend._Kernel, "__call__", timed_call),
        profile(use_kineto=True) as profiled,
    ):
        start = time.perf_counter()
        run()
        seconds = time.perf_counter() - start
    events = profiled.kineto_results.events()
    spans = sorted((e.start_ns(), e.end_ns()) for e in events if e.name().startswith("aten::"))
    in_operations = 0
    covered_until = 0
    for start_ns, end_ns in spans:  # operations call each other
        in_operations += max(end_ns - max(start_ns, covered_until), 0)
        covered_until = max(covered_until, end_ns)
    return 100 * (1 - (in_operations / 1e9 + in_kernels) / seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True)
    parser.add_argument("--input", required=True)
    parser.add_argument("--systems", metavar="a,b")
    parser.add_argument("--first", type=positive, metavar="N", help="use only so many sentences")
    parser.add_argument("--python", action="store_true")
    add_threads(parser)
    add_settings(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    model = torchsmt.load(options.model, parse_assignments(options.set))
    sentences = read_document(options.input).segments[: options.first]
    rows = []
    for system in options.systems.split(",") if options.systems else model.systems:
        model.translate(sentences[-40:], system=system)  # loads the kernels
        start = time.perf_counter()
        output = model.translate(sentences, system=system, threads=options.threads)
        speed = len(sentences) / (time.perf_counter() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        rows.append(
            {
                "system": system,
                "sentences/s": speed,
                "empty": str(output.count("")),
                "peak MB": peak,
            }
        )
    for row in rows if options.python else ():  # last, since the profiler takes much memory
        run = partial(model.translate, sentences[:_PROFILED], system=row["system"], threads=1)
        row["% in Python"] = python_share(run)
    print(format_table(rows))


if __name__ == "__main__":
    main()
