"""CPU time of one sentence through `translate`, against that of importing torch.

python benchmarks/start.py [--model de-en] [--runs 7]
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
from tempfile import TemporaryDirectory

from torchsmt.console import positive
from torchsmt.report.tables import format_table


def cpu_seconds(arguments: list[str], sentence: str, empty_cache: bool) -> float:
    with TemporaryDirectory() as folder:
        environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if empty_cache else {})
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, *arguments]
        subprocess.check_output(command, input=sentence.encode(), env=environment)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="de-en")
    parser.add_argument("--sentence", default="Ein Hund läuft über die Wiese.")
    parser.add_argument("--runs", type=positive, default=7)
    options = parser.parse_args()
    translate = ["-m", "torchsmt", "translate", "--model", options.model]
    commands = {
        "import torch": (["-c", "import torch"], False),
        "translate": (translate, False),
        "translate, empty kernel cache": (translate, True),
    }
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(options.runs):  # by turns, so that a drift of the machine hits all alike
        for name, (arguments, empty_cache) in commands.items():
            times[name].append(cpu_seconds(arguments, options.sentence, empty_cache))
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    rows = [
        {"command": name, "CPU seconds": seconds, "ratio": seconds / medians["import torch"]}
        for name, seconds in medians.items()
    ]
    print(format_table(rows))


if __name__ == "__main__":
    main()
