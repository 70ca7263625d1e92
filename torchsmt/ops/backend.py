"""Chooses between a primitive's torch form and its Numba kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba
import numpy.typing as npt
import torch
from torch import Tensor

Array = npt.NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

_kernels_allowed = ContextVar("kernels_allowed", default=True)


def _compile(function: F, **more: Any) -> F:
    options = {"nogil": True, "error_model": "numpy", **more}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, so compile in every process
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first call, with arithmetic that rounds exactly as the torch forms do."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered for SIMD. For finite, host-only arithmetic."""
    return _compile(function, fastmath=True)


def use_kernel(tensor: Tensor) -> bool:
    return tensor.is_cpu and _kernels_allowed.get()


@contextmanager
def torch_forms() -> Iterator[None]:
    """Take the path that a GPU takes, on any device."""
    token = _kernels_allowed.set(False)
    try:
        yield
    finally:
        _kernels_allowed.reset(token)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel on CPU tensors. Arrays come back as tensors, and no data is copied."""
    result = function(
        *(a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments)
    )
    if isinstance(result, tuple):
        return tuple(torch.from_numpy(array) for array in result)
    return torch.from_numpy(result)
