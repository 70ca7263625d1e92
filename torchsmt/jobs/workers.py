"""Where tasks run: in this process, in a pool of local ones, or on a Dask cluster."""

import io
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
from typing import Any, NamedTuple, Self, TypeVar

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


def peek_several(items: Iterable[R]) -> tuple[bool, Iterator[R]]:
    """Returns whether there are several items, and an iterator over all of them.

    No item is held once it has been passed on.
    """
    items = iter(items)
    peeked = list(islice(items, 2))
    has_several = len(peeked) > 1
    replayed = (peeked.pop(0) for _ in range(len(peeked)))
    return has_several, chain(replayed, items)


class _PendingTask(NamedTuple):
    """A task that was sent to another process."""

    future: Any  # loky's or Dask's
    path: Path  # of the pickled function and arguments


class Workers:
    """Runs tasks within a memory budget.

    `memory` is for the whole of this machine, or with a `scheduler` for each of its workers.
    """

    def __init__(
        self, threads: int = 1, memory: str = DEFAULT_MEMORY, scheduler: str | None = None
    ) -> None:
        self.threads = threads
        self.scheduler = scheduler
        self.memory = parse_memory(memory)
        if scheduler:
            self.processes = 1
        else:
            affordable_processes = self.memory // GIGABYTE
            self.processes = max(min(threads, affordable_processes), 1)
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
        """Returns the number of tasks that can run at once."""
        if not self._client:
            return self.processes
        with self._cluster_faults():
            threads_by_worker = self._client.nthreads()
            return max(int(sum(threads_by_worker.values())), 1)

    def map(self, function: Callable[..., R], tasks: Tasks, folder: Path | None) -> Iterator[R]:
        """Yields the results of the tasks, in order.

        Only a few tasks are drawn ahead, and they travel through `folder`. A task may run twice if
        its worker dies. Without a folder, all run in this process.
        """
        has_several, tasks = peek_several(tasks)
        use_pool = has_several and self.processes > 1
        if folder is not None and (self._client or use_pool):
            yield from self._map_in_other_processes(function, tasks, folder)
            return
        for arguments in tasks:
            with as_task():
                result = function(*arguments)
            yield result

    def _map_in_other_processes(
        self, function: Callable[..., R], tasks: Tasks, folder: Path
    ) -> Iterator[R]:
        """Yields the results in order, and keeps about two tasks pending for each worker."""
        pending: deque[_PendingTask] = deque()
        try:
            for arguments in tasks:
                path = folder.resolve() / f"task-{secrets.token_hex(8)}"
                with replacing(path, durable=False) as partial:
                    partial.write_bytes(_pickled((function, *arguments)))
                pending.append(_PendingTask(self._submit(path), path))
                while len(pending) > 2 * self.count:
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())
        except BrokenExecutor:
            raise InputError("A worker process died. If memory ran out, lower --memory.") from None
        finally:
            for task in pending:
                task.future.cancel()

    def _submit(self, path: Path) -> Any:
        """Returns the future of the task in this file, on the cluster or in the local pool."""
        if self._client:
            with self._cluster_faults():
                return self._client.submit(_run, path, key=path.name)
        from loky import get_reusable_executor  # which, unlike multiprocessing, reruns no script

        pool = get_reusable_executor(self.processes, timeout=_IDLE_SECONDS, env=_ENVIRONMENT)
        return pool.submit(_run, path)

    def _result(self, task: _PendingTask) -> Any:
        """Returns the task's result once it is there, counts its CPU time, and deletes its file."""
        with self._cluster_faults():
            result, cpu_seconds = pickle.loads(task.future.result())
        self.cpu_seconds += cpu_seconds
        task.path.unlink()
        return result

    @contextmanager
    def _cluster_faults(self) -> Iterator[None]:
        """Turns a failure of the cluster into an `InputError`, and lets other errors through."""
        try:
            yield
        except Exception as error:
            is_from_dask = type(error).__module__.startswith("distributed")
            is_cluster_fault = is_from_dask or isinstance(error, CancelledError | OSError)
            if not self._client or not is_cluster_fault:
                raise
            cause = f"{type(error).__name__} {error}".partition("\n")[0].strip()
            raise InputError(
                f"The cluster at {self.scheduler} failed ({cause}). The same command resumes."
            ) from None


def _connect(address: str) -> Any:
    """Returns a Dask client of the scheduler at this address."""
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
    """Runs the task in this file, in a worker. Returns its result and CPU seconds, pickled."""
    start = time.process_time()
    torch.set_num_threads(1)
    try:
        task = path.read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"A worker cannot see {path.parent}. It must be shared, under that same path."
        ) from None
    with as_task():
        function, *arguments = pickle.loads(task)
        result = function(*arguments)
        del function, arguments  # before `as_task` releases the memory that is free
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
    stream = io.BytesIO()
    _Pickler(stream, protocol=4).dump(item)
    return stream.getvalue()
