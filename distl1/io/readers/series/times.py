"""The times of a series' files, wherever they keep them and whatever they count from."""

import contextlib
import datetime
import itertools
import re
from dataclasses import replace

import numpy as np

from distl1.core.errors import InputError, require, warn
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.series.member import Member

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?=\D|\d{4,6}\D|$)")


def time_of_file(catalog: Catalog) -> Coordinate | None:
    """The file's times, which a variable need not refer to."""
    for name, entry in catalog.items():
        if len(entry.shape) <= 1 and entry.dtype.kind in "iuf" and "time" in name.lower():
            stored = entry.open()
            values = np.asarray(stored.box(tuple(slice(0, size) for size in entry.shape)))
            values = stored.encoding.values(values, np.dtype(float))
            time = Coordinate(dims=(), values=values.squeeze(), attrs=stored.layout.attrs)
            if time.is_time:
                return time
    return None


def with_time_of_file(stored: StoredArray, catalog: Catalog) -> StoredArray:
    """A variable without a time gets the file's one time, or else the start of its coverage."""
    layout = stored.layout
    if layout.time_dim or scalar_time(layout) or "time" in layout.coords:
        return stored
    time = time_of_file(catalog)
    if time is None:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            start = datetime.datetime.fromisoformat(layout.metadata.attrs["time_coverage_start"])
            start = start.replace(tzinfo=None) - (start.utcoffset() or datetime.timedelta())
            time = Coordinate(dims=(), values=np.array(start, "M8[s]"))
    if time is None or time.values.ndim:
        return stored
    return replace(stored, layout=replace(layout, coords=layout.coords | {"time": time}))


def scalar_time(layout: Layout) -> str | None:
    """Of several, the time that the values are for, rather than that of a forecast's start."""
    names = [
        name for name, c in layout.coords.items() if not c.dims and (c.is_time or name == "time")
    ]
    ranked = sorted(
        names, key=lambda n: (layout.coords[n].attrs.get("standard_name") != "time", n != "time")
    )
    return next(iter(ranked), None)


def in_order_of_time(members: list[Member], dim: str) -> tuple[list[Member], bool]:
    """Also whether their times tell the files apart. Each video's, for one, start again at 0."""
    first = members[0].stored.layout
    name = first.time_coordinate(dim) or (dim if dim == scalar_time(first) else None)
    if name is None or not all(name in member.stored.layout.coords for member in members):
        return members, True
    if first.coords[name].positions() is None and first.coords[name].values.dtype.kind in "OU":
        return members, True  # They are spelled in a way that gives no order.
    spans = []
    for member in members:
        coord = member.stored.layout.coords[name]
        times = replace(
            coord, values=counted_as(first.coords[name], coord, coord.values)
        ).positions()
        if times is None or not times.size:
            raise InputError(f"{member.name} has no times, or some that are missing")
        spans.append((times.min(), times.max()))
    if len(members) > 1 and len({start for start, _ in spans}) == 1:
        if first.coords[name].counts_from_a_date:
            note = "all files start at the same time, so they are taken in the order of their names"
            warn(note)
        return members, False
    order = sorted(range(len(members)), key=spans.__getitem__)
    for a, b in itertools.pairwise(order):
        if spans[b][0] <= spans[a][1]:
            raise InputError(
                f"the times of {members[b].name} overlap those of {members[a].name}: "
                "move one away, or choose the files with a glob in quotes"
            )
    return [members[index] for index in order], True


def counted_as(target: Coordinate, coord: Coordinate, values: np.ndarray) -> np.ndarray:
    """`values`, which are in the units of `coord`, in those of `target`."""
    if not coord.counts_from_a_date or coord.attrs["units"] == target.attrs["units"]:
        return values
    cftime, calendar = require("cftime", "netcdf"), str(target.attrs.get("calendar", "standard"))
    dates = cftime.num2date(values, coord.attrs["units"], calendar)
    return np.asarray(cftime.date2num(dates, target.attrs["units"], calendar), float)


def dates_in(names: tuple[str, ...], dim: str) -> dict[str, Coordinate]:
    """A time for files that have none inside, if each name holds a date of its own."""
    found = [_DATE_IN_NAME.search(name) for name in names]
    with contextlib.suppress(ValueError):
        dates = np.array([f"{m[1]}-{m[3]}-{m[4]}" for m in found if m], "M8[D]").astype("M8[s]")
        if len(np.unique(dates)) == len(names):
            return {"time": Coordinate(dims=(dim,), values=dates)}
    return {}
