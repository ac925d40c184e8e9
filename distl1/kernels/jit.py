"""Numba's settings, in one place."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from distl1.core.alignment import contiguous

# Sums may be reordered so that they vectorise. NaN marks a gap, so no flag may rule it out.
_FASTMATH = {"reassoc", "contract"}


def compiled(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile on first use: serial and GIL-free, so that threads or Dask run calls side by side."""
    settings: dict[str, Any] = {
        "nogil": True,
        "fastmath": _FASTMATH,
        "error_model": "numpy",
        **options,
    }
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**settings)(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only compiled code calls and that allocates nothing.

    Counting references to its arrays would cost more than the work on a short line.
    """
    return compiled(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def unmanaged(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for one that Python calls, and that is handed its workspace."""
    return compiled(function, _nrt=False)


@compiled
def aligned(rows: int, length: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line: a vector load across two lines costs double."""
    memory: np.ndarray = np.zeros(rows * length + 16, dtype)
    skip = (-np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[skip : skip + rows * length].reshape((rows, length))


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only, aligned, C-ordered view, so that Numba compiles one version for each dtype."""
    view = contiguous(array, writeable=False).view()
    view.flags.writeable = False
    return view


def entries(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A panel as compiled code takes it: weights with no rows stand for all ones."""
    return frozen(values), frozen(
        values[:0] if weights is None else weights.astype(values.dtype, copy=False)
    )
