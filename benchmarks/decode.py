"""Times torchsmt beside Moses and Moses2 on one moses.ini, with one thread each.

    python benchmarks/decode.py --ini moses.ini --input test.de --moses PATH --moses2 PATH

Times are CPU seconds without loading: for a peer, a run on the input less a run on its first line.
The decoders take turns, and the median of the repeats is reported. Two more rows are ours: one call
for each sentence, and two threads, for which the seconds are those of the clock.
"""

import argparse
import resource
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch

import torchsmt
from torchsmt.report.tables import format_table
from torchsmt.settings import parse_assignments
from torchsmt.text.reading import read_lines

TOLERANCE = 0.002


def run_peer(
    binary: Path, ini: Path, pop_limit: int, lines: Sequence[str]
) -> tuple[float, list[str]]:
    command = [str(binary.resolve()), "-f", ini.name, "-threads", "1", "-v", "0"]
    command += ["-search-algorithm", "1", "-cube-pruning-pop-limit", str(pop_limit)]
    text = "".join(f"{line}\n" for line in lines).encode()
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, input=text, capture_output=True, cwd=ini.parent, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, [line.strip() for line in done.stdout.decode().split("\n")[:-1]]


def time_peer(
    binary: Path, ini: Path, pop_limit: int, lines: Sequence[str]
) -> tuple[float, list[str]]:
    seconds, output = run_peer(binary, ini, pop_limit, lines)
    return seconds - run_peer(binary, ini, pop_limit, lines[:1])[0], output


def time_ours(model: torchsmt.Model, lines: Sequence[str]) -> tuple[float, list[str]]:
    start = time.process_time()
    output = model.translate(lines, threads=1)
    return time.process_time() - start, output


def time_singly(model: torchsmt.Model, lines: Sequence[str]) -> tuple[float, list[str]]:
    runs = [time_ours(model, [line]) for line in lines]
    return sum(seconds for seconds, _ in runs), [output for _, (output,) in runs]


def time_two_threads(model: torchsmt.Model, lines: Sequence[str]) -> tuple[float, list[str]]:
    start = time.perf_counter()
    output = model.translate(lines, threads=2)
    return time.perf_counter() - start, output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ini", type=Path, required=True)
    parser.add_argument("--input", required=True, help="tokenised sentences")
    parser.add_argument("--moses", type=Path)
    parser.add_argument("--moses2", type=Path)
    parser.add_argument("--best", help="Moses' 1-best list from a wide search, to count errors")
    parser.add_argument("--pop-limit", type=int, default=400)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--set", action="append", default=[], metavar="key=value")
    options = parser.parse_args()

    torch.set_num_threads(1)
    lines = list(read_lines(options.input))
    model = torchsmt.load(options.ini, parse_assignments(options.set))
    model.translate(lines[:50])  # loads the kernels
    decoders: dict[str, Callable[[], tuple[float, list[str]]]] = {
        "torchsmt": partial(time_ours, model, lines),
        "torchsmt, two threads": partial(time_two_threads, model, lines),
        "torchsmt, a sentence a call": partial(time_singly, model, lines),
    }
    for name, binary in (("Moses", options.moses), ("Moses2", options.moses2)):
        if binary:
            decoders[name] = partial(time_peer, binary, options.ini, options.pop_limit, lines)
    turns = [{name: run() for name, run in decoders.items()} for _ in range(options.repeats)]
    seconds = {name: statistics.median(turn[name][0] for turn in turns) for name in decoders}

    best = [line.split("|||") for line in read_lines(options.best)] if options.best else []
    rows = []
    for name, (_, output) in turns[0].items():
        row = {
            "decoder": name,
            "seconds": seconds[name],
            "ratio": seconds[name] / seconds["torchsmt"],
        }
        if best:
            row["outputs unlike --best"] = sum(
                a != b[1].strip() for a, b in zip(output, best, strict=True)
            )
        rows.append(row)
    print(format_table(rows))
    if best:
        gaps = [h[0].score - float(b[3]) for h, b in zip(model.nbest(lines, 1), best, strict=True)]
        print(f"torchsmt scores below --best: {sum(gap < -TOLERANCE for gap in gaps)} sentences")
        print(
            f"torchsmt scores above --best: {[i for i, gap in enumerate(gaps) if gap > TOLERANCE]}"
        )


if __name__ == "__main__":
    main()
