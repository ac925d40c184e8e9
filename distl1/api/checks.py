"""The checks of `rank` and `init`, which need the matrix's shape."""

import hashlib
from typing import Any

import numpy as np

from distl1.errors import InputError
from distl1.records import Settings, Solution, Start


def check_rank(settings: Settings, shape: tuple[int, int]) -> None:
    if settings.rank != "auto" and not 1 <= settings.rank <= min(shape):
        raise InputError(
            f"rank must be from 1 to {min(shape)} for a {shape[0]} x {shape[1]} matrix, "
            f"not {settings.rank}"
        )


def checked_start(init: Any, settings: Settings, shape: tuple[int, int]) -> Start | None:
    """`init` is (U, V) or the solution of an earlier fit, paired with how that was centred."""
    if init is None:
        return None
    if settings.rank == "auto":
        raise InputError("init has a rank of its own: give that number in place of rank='auto'")
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError("init must be a pair (U, V) or an earlier fit")
    offset = None
    if isinstance(init[0], Solution):
        earlier, center = init
        if center not in (None, settings.center):
            raise InputError(f"init was fitted with center={center!r}, not {settings.center!r}")
        init, offset = (earlier.U, earlier.V), earlier.offset
    U = _factor("U", init[0], (shape[0], settings.rank))
    V = _factor("V", init[1], (shape[1], settings.rank))
    return U, V, offset


def fingerprint(start: Start | None) -> str | None:
    if start is None:
        return None
    digest = hashlib.sha256()
    for array in start:
        digest.update(b"" if array is None else np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _factor(name: str, values: Any, shape: tuple[int, int]) -> np.ndarray:
    factor = np.asarray(values)
    if factor.shape != shape:
        raise InputError(f"init's {name} must have shape {shape}, not {factor.shape}")
    if factor.dtype.kind not in "biuf" or not np.isfinite(factor).all():
        raise InputError(f"init's {name} must hold finite real numbers")
    return factor.astype(np.float64)
