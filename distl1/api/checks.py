"""The checks of `rank`, `init` and `time`, which need to know the input."""

import hashlib
from typing import Any

import numpy as np

from distl1.errors import InputError
from distl1.factors import Factors
from distl1.inputs.layout import Layout
from distl1.panels import Side
from distl1.records import Settings, TimeAxis


def check_rank(settings: Settings, shape: tuple[int, int]) -> None:
    if settings.rank != "auto" and not 1 <= settings.rank <= min(shape):
        raise InputError(
            f"rank must be from 1 to {min(shape)} for a {shape[0]} x {shape[1]} matrix, "
            f"not {settings.rank}"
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


def sides_by_name(layout: Layout) -> dict[str, tuple[Side, str]]:
    """Each name for a side of the matrix that is one dimension, with that side and dimension."""
    others = [dim for dim in layout.dims if dim != layout.sample_dim]
    others = [dim for dim in others if layout.sizes[dim] > 1] or others[:1]
    sides: dict[str, Side] = dict.fromkeys(others if len(others) == 1 else (), "rows")
    sides[layout.sample_dim] = "columns"
    dims = {str(side): dim for dim, side in sides.items()} | {dim: dim for dim in sides}
    for name, coord in layout.coords.items():  # A table's column of times, or a coordinate.
        if len(coord.dims) == 1 and coord.dims[0] in sides:
            dims.setdefault(str(coord.attrs.get("long_name", name)), coord.dims[0])
            dims.setdefault(name, coord.dims[0])
    return {name: (sides[dim], dim) for name, dim in dims.items()}


def time_axis(time: str | None, layout: Layout) -> TimeAxis | None:
    """The side of the matrix that the option `time` names, and where its steps lie."""
    if time is None:
        return None
    if time not in (sides := sides_by_name(layout)):
        advice = ", or pass it as sample_dim too" * (time in layout.dims)
        if layout.kind == "table" and time in (layout.line_labels("column") or ()):
            advice = ". It is a column of numbers: make it the index, or one of --label-columns"
        names = ", ".join(map(repr, list(sides)[:12]))
        raise InputError(f"time={time!r} is no side of the matrix: give one of {names}{advice}")
    side, dim = sides[time]
    positions = layout.positions(dim)
    if positions is not None and layout.time_coordinate(dim) is None:
        steps = np.diff(positions)  # Plain numbers in no order are names.
        positions = positions if (steps > 0).all() or (steps < 0).all() else None
    if positions is None or not np.isfinite(positions).all():
        positions = np.arange(layout.sizes[dim], dtype=float)
    return TimeAxis(side=side, positions=positions)


def _factor(name: str, values: Any, shape: tuple[int, int]) -> np.ndarray:
    factor = np.asarray(values)
    if factor.shape != shape:
        raise InputError(f"init's {name} must have shape {shape}, not {factor.shape}")
    if factor.dtype.kind not in "biuf" or not np.isfinite(factor).all():
        raise InputError(f"init's {name} must hold finite real numbers")
    return factor.astype(np.float64)
