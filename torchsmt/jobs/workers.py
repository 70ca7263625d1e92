"""Where tasks run: in this process, in a pool of local ones, or on a Dask cluster."""

import io
import operator
import os
import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchsmt.console import DEFAULT_MEMORY
from torchsmt.errors import InputError
from torchsmt.jobs.memory import GIGABYTE, as_task, parse_memory, task_share
from torchsmt.progress import log
from torchsmt.storage.files import Bundle, replacing

R = TypeVar("R")
Tasks = Iterable[tuple[Any, ...]]  # the arguments of each call

_IDLE_SECONDS = 15  # after which a local worker exits, as it must if its parent was killed
_CONNECT_SECONDS = 20
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # loky would take the tables that a worker maps for a leak, and restart it after every task.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
    # Each task takes its memory from the system afresh, which is quicker in huge pages.
    "GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1"),
}


def peeked(items: Iterable[R]) -> tuple[bool, Iterator[R]]:
    """Whether there are several, and all of them. None is held once it has been passed on."""
    items = iter(items)
    first = list(islice(items, 2))
    return len(first) > 1, chain((first.pop(0) for _ in range(len(first))), items)


class Workers:
    """`memory` is for the whole of this machine, or with a `scheduler` for each of its workers."""

    def __init__(
        self, threads: int = 1, memory: str = DEFAULT_MEMORY, scheduler: str | None = None
    ) -> None:
        self.threads = threads
        self.scheduler = scheduler
        self.memory = parse_memory(memory)
        self.processes = 1 if scheduler else max(min(threads, self.memory // GIGABYTE), 1)
        self.task_memory = task_share(self.memory, self.processes)
        self.cpu_seconds = 0.0  # spent in other processes
        self._client = _connect(scheduler) if scheduler else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._client.close()

    @property
    def count(self) -> int:
        """Of the tasks that can run at once."""
        if not self._client:
            return self.processes
        with self._cluster_faults():
            return max(int(sum(self._client.nthreads().values())), 1)

    def map(self, function: Callable[..., R], tasks: Tasks, folder: Path | None) -> Iterator[R]:
        """The results in order. Only a few tasks are drawn ahead, and they travel through `folder`.

        A task may run twice if its worker dies. Without a folder, all run in this process.
        """
        several, tasks = peeked(tasks)
        if folder is None or not (self._client or (several and self.processes > 1)):
            for arguments in tasks:
                with as_task():
                    result = function(*arguments)
                yield result
            return
        pending: deque[tuple[Any, Path]] = deque()
        try:
            for arguments in tasks:
                path = folder.resolve() / f"task-{secrets.token_hex(8)}"
                with replacing(path, durable=False) as scratch:
                    scratch.write_bytes(_pickled((function, *arguments)))
                pending.append((self._submit(path), path))
                while len(pending) > 2 * self.count:
                    yield self._result(*pending.popleft())
            while pending:
                yield self._result(*pending.popleft())
        except BrokenExecutor:
            raise InputError("A worker process died. If memory ran out, lower --memory.") from None
        finally:
            for future, _ in pending:
                future.cancel()

    def _submit(self, path: Path) -> Any:
        if self._client:
            with self._cluster_faults():
                return self._client.submit(_run, path, key=path.name)
        from loky import get_reusable_executor  # which, unlike multiprocessing, reruns no script

        pool = get_reusable_executor(self.processes, timeout=_IDLE_SECONDS, env=_ENVIRONMENT)
        return pool.submit(_run, path)

    def _result(self, future: Any, path: Path) -> Any:
        with self._cluster_faults():
            result, seconds = pickle.loads(future.result())
        self.cpu_seconds += seconds
        path.unlink()
        return result

    @contextmanager
    def _cluster_faults(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            is_dasks = type(error).__module__.startswith("distributed")
            if not self._client or not (is_dasks or isinstance(error, CancelledError | OSError)):
                raise
            cause = f"{type(error).__name__} {error}".partition("\n")[0].strip()
            failed = f"The cluster at {self.scheduler} failed ({cause})."
            raise InputError(f"{failed} The same command resumes.") from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install torchsmt with the extra `cluster`."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}.") from None
    if not client.nthreads():
        log.warning("The scheduler at %s has no workers yet. Waiting for one.", address)
    return client


def _run(path: Path) -> bytes:
    start = time.process_time()
    torch.set_num_threads(1)
    try:
        task = path.read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"A worker cannot see {path.parent}. It must be shared, under that same path."
        ) from None
    with as_task():
        result = operator.call(*pickle.loads(task))
    return _pickled((result, time.process_time() - start))


class _Pickler(pickle.Pickler):
    """A bundle that is on disk travels as its path, and a view without the rest of its storage."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, Bundle) and item.path:
            return Bundle.load, (item.path,)
        if type(item) is Tensor:
            return torch.from_numpy, (item.detach().cpu().contiguous().numpy(),)
        return NotImplemented


def _pickled(item: Any) -> bytes:
    _Pickler(stream := io.BytesIO(), protocol=4).dump(item)
    return stream.getvalue()
