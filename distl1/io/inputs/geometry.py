"""The geometry of a matrix, as its layout gives it."""

import math

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import Geometry, Picture, TimeAxis
from distl1.core.panels import Side
from distl1.io.inputs.layout import Layout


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
        if time.lstrip("-").isdigit() and len(layout.shape) > 2:
            advice = f". For the axis of that number, give sample_dim={time} and time='columns'"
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
    elif (coord := layout.coords.get(layout.time_coordinate(dim) or dim)) is not None:
        seconds = coord.seconds()
        return TimeAxis(side, positions if seconds is None else seconds, seconds is not None)
    return TimeAxis(side=side, positions=positions)


def picture_of(layout: Layout) -> Picture | None:
    """The last two axes of a column, or the two before its colours. None if it has fewer."""
    sizes = layout.sizes
    dims = [dim for dim in layout.dims if dim != layout.sample_dim and sizes[dim] > 1]
    channels = sizes[dims.pop()] if len(dims) > 2 and sizes[dims[-1]] in (3, 4) else 1
    if len(dims) < 2 or layout.kind == "table":
        return None
    *planes, y, x = dims
    count = math.prod(sizes[dim] for dim in planes)
    return Picture(sizes[y], sizes[x], channels, count, _spacing(layout, y, x))


def _spacing(layout: Layout, y: str, x: str) -> tuple[float, float]:
    """A degree of longitude is shorter than one of latitude, by the cosine of the latitude."""
    places = {dim: layout.positions(dim) for dim in (y, x)}
    steps = {}
    for dim, along in places.items():
        if along is None or not (step := float(np.median(np.abs(np.diff(along))))) > 0:
            return 1.0, 1.0
        steps[dim] = step
    for north, east in ((y, x), (x, y)):
        if north.lower() in ("lat", "latitude") and (latitudes := places[north]) is not None:
            steps[east] *= float(np.mean(np.abs(np.cos(np.radians(latitudes)))))
    return steps[y], steps[x]


def geometry_of(layout: Layout, time: str | None) -> Geometry:
    return Geometry(time=time_axis(time, layout), picture=picture_of(layout))
