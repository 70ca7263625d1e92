"""CPU seconds of each system in several checkouts of torchsmt, side by side on one model.

python benchmarks/versions.py OLD . --model DIR --input F [--systems a,b] [--first 100]

Each checkout has a process of its own. They take turns, so that a drift of the machine hits all.
"""

import argparse
import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from torchsmt.console import positive
from torchsmt.report.tables import format_table
from torchsmt.text.reading import read_lines

# It uses only the public interface, which every release has.
TIMER = """
import json, sys, time, torch, torchsmt
torch.set_num_threads(1)
model = torchsmt.load(sys.argv[1])
for line in sys.stdin:
    system, sentences = json.loads(line)
    start = time.process_time()
    model.translate(sentences, system=system)
    print(time.process_time() - start, flush=True)
"""


def start_timer(checkout: Path, model: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", TIMER, str(model.resolve())],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def cpu_seconds(timer: subprocess.Popen[str], system: str, sentences: list[str]) -> float:
    print(json.dumps([system, sentences]), file=timer.stdin, flush=True)
    return float(timer.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkouts", nargs="+", type=Path)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("--input", required=True)
    parser.add_argument("--systems", default="phrase", metavar="a,b")
    parser.add_argument("--first", type=positive, default=100, metavar="N")
    parser.add_argument("--rounds", type=positive, default=3, metavar="N")
    options = parser.parse_args()
    sentences = list(read_lines(options.input))[: options.first]
    rows = []
    with ExitStack() as stack:
        timers = [stack.enter_context(start_timer(c, options.model)) for c in options.checkouts]
        for system in options.systems.split(","):
            for timer in timers:
                cpu_seconds(timer, system, sentences[:25])  # loads the system and its kernels
            rounds = [
                [cpu_seconds(timer, system, sentences) for timer in timers]
                for _ in range(options.rounds)
            ]
            best = [min(seconds) for seconds in zip(*rounds, strict=True)]
            times = dict(zip(map(str, options.checkouts), best, strict=True))
            rows.append({"system": system, **times, "last over first": best[-1] / best[0]})
    print(format_table(rows))


if __name__ == "__main__":
    main()
