"""Chooses between a primitive's torch form and its Numba kernel.

Numba is imported, and a kernel compiled or read from its cache, only when the kernel is first
called. That takes from one second to many, so the first small jobs of a process do without.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from functools import update_wrapper
from typing import Any, TypeVar, cast

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

Array = npt.NDArray[Any]
# One kernel gives another NumPy's numbers. A literal would compile it again for that value.
Integer = int | np.int64
Real = float | np.floating
F = TypeVar("F", bound=Callable[..., Any])

# The torch forms decode about so many words in the time that cached kernels take to load.
SMALL_JOB_WORDS = 200


class _Forms(Enum):
    KERNELS = auto()
    TORCH = auto()  # as on a GPU, where code that has no torch form is still compiled
    UNCOMPILED = auto()  # the torch forms, and plain Python for a `portable_kernel`


_forms = ContextVar("forms", default=_Forms.KERNELS)
_compiling = threading.RLock()
_words_without_kernels = 0  # that this process has decoded so far


class _Kernel:
    """Stands in for a Numba function until that is needed."""

    def __init__(self, function: Callable[..., Any], portable: bool, **options: Any) -> None:
        update_wrapper(self, function)
        self._function = function
        self._portable = portable
        self._options = {"nogil": True, "error_model": "numpy", **options}
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._portable and _forms.get() is _Forms.UNCOMPILED:
            return self._function(*arguments)
        return self._dispatcher()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when one kernel calls another."""
        return self._dispatcher()._numba_type_

    def _dispatcher(self) -> Any:
        if self._compiled is None:
            with _compiling:
                self._compiled = self._compiled or _jit(self._function, self._options)
        return self._compiled


def _jit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba

    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, so compile in every process
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile on first call, with arithmetic that rounds exactly as the torch forms do."""
    return cast(F, _Kernel(function, portable=False))


def portable_kernel(function: F) -> F:
    """A kernel without a torch form that gives the same result as plain Python, which is how a
    small job runs it. It must not count on integers that wrap around."""
    return cast(F, _Kernel(function, portable=True))


def vector_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered for SIMD. For finite, host-only arithmetic."""
    return cast(F, _Kernel(function, portable=False, fastmath=True))


def use_kernel(tensor: Tensor) -> bool:
    return tensor.is_cpu and _forms.get() is _Forms.KERNELS


def is_small_job() -> bool:
    """Whether too little is decoded to pay for building any table that only saves time."""
    return _forms.get() is _Forms.UNCOMPILED


@contextmanager
def _using(forms: _Forms) -> Iterator[None]:
    token = _forms.set(forms)
    try:
        yield
    finally:
        _forms.reset(token)


@contextmanager
def torch_forms() -> Iterator[None]:
    """Take the path that a GPU takes, on any device."""
    with _using(_Forms.TORCH):
        yield


@contextmanager
def without_kernels() -> Iterator[None]:
    """Around a little work that must not wait for a kernel to compile."""
    with _using(_Forms.UNCOMPILED):
        yield


@contextmanager
def job_of(words: int) -> Iterator[None]:
    """Around the decoding of so many words. It does without kernels as long as all the jobs of
    this process together are small."""
    global _words_without_kernels
    _words_without_kernels += words
    is_small = _words_without_kernels <= SMALL_JOB_WORDS
    with _using(_Forms.UNCOMPILED if is_small else _forms.get()):
        yield


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel on CPU tensors. Arrays come back as tensors, and no data is copied."""
    result = function(*map(as_array, arguments))
    if isinstance(result, tuple):
        return tuple(torch.from_numpy(array) for array in result)
    return torch.from_numpy(result)


def as_array(argument: Any) -> Any:
    """Returns a CPU tensor as kernels take it, and anything else as it is."""
    return argument.detach().contiguous().numpy() if isinstance(argument, Tensor) else argument
