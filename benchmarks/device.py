"""Checks each system's translations on a GPU against the CPU's, and prints the speed-up.

python benchmarks/device.py --input F [--model de-en] [--device cuda] [--systems a,b]

Without a GPU, a stand-in computes on the CPU and counts what a GPU would pay for: operations,
waits of the host, and the peak of the batch's tensors. Nothing is timed then. Either way the
tables of the device are built beforehand. The exit status is 1 if a translation differs.
"""

import argparse
import sys
import time
from pathlib import Path

import torch

import torchsmt
from torchsmt.console import add_settings, add_threads, guarded, positive
from torchsmt.jobs.memory import GIGABYTE
from torchsmt.report.tables import format_table
from torchsmt.settings import parse_assignments
from torchsmt.text.reading import read_lines

_WARM_UP = 100  # sentences


def available_gpu() -> str | None:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else None


def timed(
    model: torchsmt.Model, lines: list[str], system: str, threads: int
) -> tuple[list[str], float]:
    """Returns the translations and the seconds that they took."""
    model.translate(lines[-_WARM_UP:], system=system, threads=threads)
    start = time.perf_counter()
    output = model.translate(lines, system=system, threads=threads)
    return output, time.perf_counter() - start


def counted(model: torchsmt.Model, lines: list[str], system: str) -> tuple[list[str], dict]:
    """Returns the translations on the stand-in device, and its counts."""
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    from tests.stand_in import DEVICE, StandIn

    with StandIn():
        model.to(DEVICE).translate(lines[-10:], system=system)
    with StandIn() as counts:
        output = model.translate(lines, system=system)
    return output, {
        "operations": counts.operations.total(),
        "waits": counts.waits.total(),
        "GB": counts.peak_bytes / GIGABYTE,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--input", required=True)
    parser.add_argument("--model", default="de-en")
    parser.add_argument("--device", default=available_gpu(), help="by default, a GPU if any")
    parser.add_argument("--systems", metavar="a,b")
    parser.add_argument("--first", type=positive, metavar="N", help="use only so many sentences")
    add_threads(parser)
    add_settings(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    lines = list(read_lines(options.input))[: options.first]
    settings = parse_assignments(options.set)
    on_cpu = torchsmt.load(options.model, settings)
    rows = []
    for system in options.systems.split(",") if options.systems else on_cpu.systems:
        expected, cpu_seconds = timed(on_cpu, lines, system, options.threads)
        model = torchsmt.load(options.model, settings)
        if options.device:
            output, seconds = timed(model.to(options.device), lines, system, options.threads)
            row = {"CPU seconds": cpu_seconds, "device seconds": seconds}
            row["speed-up"] = cpu_seconds / seconds
        else:
            output, row = counted(model, lines, system)
        differing = [
            n for n, pair in enumerate(zip(expected, output, strict=True)) if pair[0] != pair[1]
        ]
        for place in differing:
            print(f"{system}, line {place + 1}:\n  {expected[place]}\n  {output[place]}")
        rows.append({"system": system, **row, "unlike the CPU's": len(differing)})
    print(format_table(rows))
    if any(row["unlike the CPU's"] for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    raise SystemExit(guarded(main))
