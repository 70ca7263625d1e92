"""How every entry point behaves in a terminal: shared flags, logging, and errors as one message."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Callable

from torchsmt.errors import InputError

DEFAULT_MEMORY = "4G"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not '{text}'")
    return int(text)


def add_threads(parser: argparse.ArgumentParser) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    about = "threads or processes at work; by default one a core"
    parser.add_argument("--threads", type=positive, default=cores or 1, metavar="N", help=about)


def add_budget(parser: argparse.ArgumentParser) -> None:
    add_threads(parser)
    about = "what the command may use, or each worker of a cluster; by default 4G"
    parser.add_argument("--memory", default=DEFAULT_MEMORY, metavar="SIZE", help=about)


def add_workers(parser: argparse.ArgumentParser) -> None:
    add_budget(parser)
    about = "run on the Dask cluster at this address, which shares the output folder"
    parser.add_argument("--scheduler", metavar="ADDRESS", help=about)


def add_settings(parser: argparse.ArgumentParser) -> None:
    about = "any setting, such as lm.order=4"
    parser.add_argument("--set", action="append", default=[], metavar="key=value", help=about)


def guarded(command: Callable[[], object]) -> int:
    """Run a command and return its exit status. A user's fault gives no traceback."""
    # Our tensors are small, so threads pay off across batches and not within an operation.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    log = logging.getLogger("torchsmt")
    handler = _AboveBars()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        command()
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        print(f"torchsmt: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 0


class _AboveBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)
