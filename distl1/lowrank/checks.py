"""The checks of `rank`, `init` and `contiguous`, which need to know the input."""

import hashlib
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.io.inputs.source import Source
from distl1.lowrank.factors import Factors


def check_rank(settings: Settings, shape: tuple[int, int]) -> None:
    if settings.rank != "auto" and not 1 <= settings.rank <= min(shape):
        raise InputError(
            f"rank must be from 1 to {min(shape)} for a {shape[0]} x {shape[1]} matrix, "
            f"not {settings.rank}"
        )


def check_neighbours(settings: Settings, source: Source, time: TimeAxis | None = None) -> None:
    if settings.contiguous and source.sparse:
        raise InputError(
            "contiguous cannot go with a sparse input, whose entries have hardly any neighbours: "
            "pass it as a dense array, with NaN in the gaps"
        )
    if settings.contiguous and time:
        steps = np.diff(time.positions)
        if (steps > 0).any() and (steps < 0).any():
            raise InputError(
                f"contiguous needs the steps of time={settings.time!r} in order: sort them"
            )


def checked_start(init: Any, settings: Settings, shape: tuple[int, int]) -> Factors | None:
    """`init` is (U, V), or the factors of an earlier fit."""
    if init is None:
        return None
    if settings.rank == "auto":
        raise InputError("init has a rank of its own: give that number in place of rank='auto'")
    if settings.center == "auto":
        raise InputError("init was made for one way of centring: give that, not center='auto'")
    offsets = {}
    if isinstance(init, Factors):
        if init.center not in (None, settings.center):
            raise InputError(
                f"init was fitted with center={init.center!r}, not {settings.center!r}"
            )
        init, offsets = (init.U, init.V), init.offsets
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError("init must be a pair (U, V) or an earlier fit")
    U = _factor("U", init[0], (shape[0], settings.rank))
    V = _factor("V", init[1], (shape[1], settings.rank))
    return Factors.of(U, V, offsets)


def fingerprint(start: Factors | None) -> str | None:
    if start is None:
        return None
    digest = hashlib.sha256()
    for array in (start.U, start.V, *start.offsets.values()):
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _factor(name: str, values: Any, shape: tuple[int, int]) -> np.ndarray:
    factor = np.asarray(values)
    if factor.shape != shape:
        raise InputError(f"init's {name} must have shape {shape}, not {factor.shape}")
    if factor.dtype.kind not in "biuf" or not np.isfinite(factor).all():
        raise InputError(f"init's {name} must hold finite real numbers")
    return factor.astype(np.float64)
