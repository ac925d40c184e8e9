"""Many files as one array: end to end along their time, or stacked along a new dimension."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distl1.core.errors import InputError, require, storage_errors, warn
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import BOUNDS_KEYS, Layout, Series
from distl1.io.inputs.stored_array import SourceFile, StoredArray
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.lazy_arrays import Concatenated, Rearranged, Stateful
from distl1.storage.layout import plain_attrs

Opener = Callable[[str], StoredArray | Catalog]
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_PROSE_KEYS = ("long_name", "comment", "spatial_ref", "history")  # of a projection
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?=\D|\d{4,6}\D|$)")


class Member(NamedTuple):
    name: str
    stored: StoredArray  # Its layout has only the labels that may differ from file to file.


def _may_vary(coord: Coordinate, dim: str) -> bool:
    return dim in coord.dims or not (coord.dims or coord.is_grid_mapping)


def _as_part(stored: StoredArray, dim: str, stacked: bool) -> StoredArray:
    """The file's part of the series, with only those labels that may differ from file to file."""
    layout, unit = stored.layout, stored.unit or stored.layout.shape
    coords = {name: coord for name, coord in layout.coords.items() if _may_vary(coord, dim)}
    named = {coord.attrs.get(key) for coord in coords.values() for key in BOUNDS_KEYS}
    bounds = {name: coord for name, coord in layout.metadata.bounds.items() if name in named}
    layout = replace(layout, coords=coords, metadata=replace(layout.metadata, bounds=bounds))
    if not stacked:
        return replace(stored, layout=layout, unit=unit)
    shape = (1, *layout.shape)
    return replace(
        stored,
        array=Rearranged(stored.array, (None, *range(len(layout.shape))), shape),
        layout=replace(layout, shape=shape, dims=(dim, *layout.dims)),
        unit=(1, *unit),
    )


def open_series(files: dict[str, str], opener: Opener) -> StoredArray | Catalog:
    """`files` are locations by name, in the order that holds unless they have times."""
    first = _opened(opener, next(iter(files.values())))
    if isinstance(first, StoredArray):
        return _joined(_members(files, opener, None))
    return {
        name: entry._replace(open=partial(_joined_variable, files, opener, first, name))
        for name, entry in first.items()
    }


def _opened(opener: Opener, location: str) -> StoredArray | Catalog:
    with storage_errors("read", location, InputError):
        return opener(location)


def _joined_variable(
    files: dict[str, str], opener: Opener, first: Catalog, name: str
) -> StoredArray:
    stored = first[name].open()
    if not stored.layout.time_dim and (time := _time_of_file(first)) and time.values.size > 1:
        return stored  # It is the same at all times, as a land mask is.
    return _joined(_members(files, opener, name))


def _members(files: dict[str, str], opener: Opener, variable: str | None) -> Iterator[Member]:
    for name, location in files.items():
        found = _opened(opener, location)
        if isinstance(found, StoredArray) != (variable is None):
            raise InputError(f"{name} is another kind of file than {next(iter(files))}")
        if isinstance(found, StoredArray):
            stored = found
        elif variable not in found:
            raise InputError(f"{name} has no variable {variable!r}, which {next(iter(files))} has")
        else:
            with storage_errors("read", location, InputError):
                stored = _with_time_of_file(found[variable].open(), found)
        if stored.layout.kind == "table" or stored.imported or isinstance(stored.array, Stateful):
            raise InputError(f"{name} is of a kind that cannot be joined to others: name one file")
        yield Member(name, stored)


def _joined(found: Iterator[Member]) -> StoredArray:
    """Each file is compared with the first as it comes, so that only one grid is ever held."""
    start = list(itertools.islice(found, 2))
    dim, stacked = _joining_dim(start[0].stored, start[-1].stored.layout)
    members, first = [], start[0]
    for member in itertools.chain(start, found):
        if odd := _difference(member.stored.layout, first.stored.layout, dim):
            raise InputError(
                f"{member.name} does not match {first.name}: {odd}. "
                "Move the odd one away, or choose the files with a glob in quotes"
            )
        members.append(member._replace(stored=_as_part(member.stored, dim, stacked)))
    own = first.stored.layout
    whole = replace(
        own,
        shape=members[0].stored.layout.shape,
        dims=members[0].stored.layout.dims,
        coords={name: c for name, c in own.coords.items() if not _may_vary(c, dim)},
    )
    members, timed = _in_order_of_time(members, dim)
    parts = [member.stored for member in members]
    array = Concatenated(
        [replace(p, layout=Layout(p.array.shape)) for p in parts], whole.dims.index(dim)
    )
    layout = _joined_layout(replace(whole, shape=array.shape), members, dim, stacked, timed)
    return StoredArray(
        array=array,
        layout=layout,
        access="shared" if all(part.access == "shared" for part in parts) else "driver",
        unit=parts[0].unit,
        encoding=array.encoding,
        locations=tuple(location for part in parts for location in part.locations),
        sample_dim=dim if len(array.shape) > 2 else None,
        variable=first.stored.variable,
        files=tuple(file for part in parts for file in _files(part, layout.metadata.attrs)),
    )


def _files(part: StoredArray, shared: dict[str, Any]) -> list[SourceFile]:
    own = {key: value for key, value in part.layout.metadata.attrs.items() if key not in shared}
    return [file._replace(attrs=own) for file in part.files]


def _joining_dim(first: StoredArray, second: Layout) -> tuple[str, bool]:
    """The dimension along which the files follow each other, and whether it is a new one."""
    layout = first.layout
    if layout.time_dim:
        return layout.time_dim, False
    if time := _scalar_time(layout):
        return time, True
    if len(layout.shape) > 2 and first.sample_dim != "channel":
        dim = layout.along(first.sample_dim).sample_dim
        ours, theirs = layout.coords.get(dim), second.coords.get(dim)
        if ours and theirs:  # Depths are the same in each file, and steps go on.
            continues = not ours.agrees_with(theirs)
        else:
            continues = dim == "frame" or dim.startswith("dim_") or layout.sizes[dim] == 1
        if continues:
            return dim, False
    return "image" if layout.dims[:2] == ("y", "x") and not first.variable else "file", True


def _difference(layout: Layout, first: Layout, dim: str) -> str | None:
    def extent(it: Layout) -> str:
        return " x ".join(d if d == dim else f"{d} {size}" for d, size in it.sizes.items())

    if extent(layout) != extent(first):
        return f"it is {extent(layout)}, not {extent(first)}"
    if (units := str(layout.attrs.get("units"))) != str(first.attrs.get("units")):
        return f"its units are {units}, not {first.attrs.get('units')}"
    for name in dict.fromkeys([*first.coords, *layout.coords]):
        ours, theirs = layout.coords.get(name), first.coords.get(name)
        if ours is None or theirs is None:
            either = ours or theirs
            if name in (dim, *first.dims) or (either and either.is_grid_mapping):
                return f"only one of them has {name!r}"
        elif theirs.is_grid_mapping:
            if _projection(ours, layout) != _projection(theirs, first):
                return "its projection differs"
        elif _may_vary(theirs, dim):
            if ours.dims != theirs.dims or _scale_of(ours) != _scale_of(theirs):
                return f"its {name!r} has other dimensions, units or another calendar"
        elif not ours.agrees_with(theirs):
            return f"its coordinate {name!r} differs"
    return None


def _projection(mapping: Coordinate, layout: Layout) -> dict[str, Any]:
    """The transform is left to the coordinates, if there are any, as they allow for rounding."""
    skipped = (*_PROSE_KEYS, *["GeoTransform"] * ("x" in layout.coords))
    return {key: value for key, value in plain_attrs(mapping.attrs).items() if key not in skipped}


def _scale_of(coord: Coordinate) -> str:
    """Equal for labels that can be put end to end, once they count from the same date."""
    if not coord.counts_from_a_date:
        return str(coord.attrs.get("units"))
    calendar = str(coord.attrs.get("calendar", "standard")).lower()
    return "standard" if calendar in _USUAL_CALENDARS else calendar


def _time_of_file(catalog: Catalog) -> Coordinate | None:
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


def _with_time_of_file(stored: StoredArray, catalog: Catalog) -> StoredArray:
    """A variable without a time gets the file's one time, or else the start of its coverage."""
    layout = stored.layout
    if layout.time_dim or _scalar_time(layout) or "time" in layout.coords:
        return stored
    time = _time_of_file(catalog)
    if time is None:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            start = datetime.datetime.fromisoformat(layout.metadata.attrs["time_coverage_start"])
            start = start.replace(tzinfo=None) - (start.utcoffset() or datetime.timedelta())
            time = Coordinate(dims=(), values=np.array(start, "M8[s]"))
    if time is None or time.values.ndim:
        return stored
    return replace(stored, layout=replace(layout, coords=layout.coords | {"time": time}))


def _scalar_time(layout: Layout) -> str | None:
    """Of several, the time that the values are for, rather than that of a forecast's start."""
    names = [
        name for name, c in layout.coords.items() if not c.dims and (c.is_time or name == "time")
    ]
    ranked = sorted(
        names, key=lambda n: (layout.coords[n].attrs.get("standard_name") != "time", n != "time")
    )
    return next(iter(ranked), None)


def _in_order_of_time(members: list[Member], dim: str) -> tuple[list[Member], bool]:
    """Also whether their times tell the files apart. Each video's, for one, start again at 0."""
    first = members[0].stored.layout
    name = first.time_coordinate(dim) or (dim if dim == _scalar_time(first) else None)
    if name is None or not all(name in member.stored.layout.coords for member in members):
        return members, True
    if first.coords[name].positions() is None and first.coords[name].values.dtype.kind in "OU":
        return members, True  # They are spelled in a way that gives no order.
    spans = []
    for member in members:
        coord = member.stored.layout.coords[name]
        times = replace(
            coord, values=_counted_as(first.coords[name], coord, coord.values)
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


def _counted_as(target: Coordinate, coord: Coordinate, values: np.ndarray) -> np.ndarray:
    """`values`, which are in the units of `coord`, in those of `target`."""
    if not coord.counts_from_a_date or coord.attrs["units"] == target.attrs["units"]:
        return values
    cftime, calendar = require("cftime", "netcdf"), str(target.attrs.get("calendar", "standard"))
    dates = cftime.num2date(values, coord.attrs["units"], calendar)
    return np.asarray(cftime.date2num(dates, target.attrs["units"], calendar), float)


def _dates_in(names: tuple[str, ...], dim: str) -> dict[str, Coordinate]:
    """A time for files that have none inside, if each name holds a date of its own."""
    found = [_DATE_IN_NAME.search(name) for name in names]
    with contextlib.suppress(ValueError):
        dates = np.array([f"{m[1]}-{m[3]}-{m[4]}" for m in found if m], "M8[D]").astype("M8[s]")
        if len(np.unique(dates)) == len(names):
            return {"time": Coordinate(dims=(dim,), values=dates)}
    return {}


def _joined_layout(
    whole: Layout, members: list[Member], dim: str, stacked: bool, timed: bool
) -> Layout:
    layouts = [member.stored.layout for member in members]
    first, coords, bounds = layouts[0], {}, dict(whole.metadata.bounds)
    for name, coord in first.coords.items():
        each = [layout.coords[name] for layout in layouts if name in layout.coords]
        if len(each) < len(layouts) or (coord.is_time and not timed):
            continue
        values = [_counted_as(coord, own, own.values) for own in each]
        if not coord.dims and name != dim and all(np.array_equal(v, values[0]) for v in values):
            coords[name] = coord
            continue
        coords[name] = _concatenated(coord, values, layouts, dim)
        for key in first.metadata.bounds.keys() & map(coord.attrs.get, BOUNDS_KEYS):
            bounds.pop(key, None)
            if all(key in layout.metadata.bounds for layout in layouts):
                pairs = zip(each, (layout.metadata.bounds[key] for layout in layouts), strict=True)
                values = [_counted_as(coord, own, cells.values) for own, cells in pairs]
                bounds[key] = _concatenated(first.metadata.bounds[key], values, layouts, dim)
    names = tuple(member.name for member in members)
    if not timed:
        coords[dim] = Coordinate(
            dims=(dim,), values=np.arange(whole.sizes[dim]), attrs={"axis": "T"}
        )
    elif stacked and dim not in coords:
        coords = {dim: Coordinate(dims=(dim,), values=np.array(names, object))} | coords
        coords = _dates_in(names, dim) | coords
    coords = whole.coords | coords
    named = {coord.attrs.get(key) for coord in coords.values() for key in BOUNDS_KEYS}
    ranges = {layout.metadata.valid_range for layout in layouts}
    metadata = replace(
        whole.metadata,
        attrs=_shared([layout.metadata.attrs for layout in layouts]),
        bounds={key: cells for key, cells in bounds.items() if key in named},
        valid_range=ranges.pop() if len(ranges) == 1 else None,
    )
    lengths = tuple(layout.sizes[dim] for layout in layouts)
    return replace(
        whole,
        coords=coords,
        attrs=_shared([layout.attrs for layout in layouts]),
        metadata=metadata,
        series=Series(dim=dim, names=names, lengths=lengths, stacked=stacked),
    )


def _concatenated(
    coord: Coordinate, values: list[np.ndarray], layouts: list[Layout], dim: str
) -> Coordinate:
    """Labels that a file has for all its steps at once are repeated for each."""
    if dim in coord.dims:
        return replace(coord, values=np.concatenate(values, coord.dims.index(dim)))
    repeated = np.repeat(values, [layout.sizes[dim] for layout in layouts], axis=0)
    return replace(coord, dims=(dim, *coord.dims), values=repeated)


def _shared(each: list[dict[str, Any]]) -> dict[str, Any]:
    """The attributes on which all files agree."""
    plain = list(map(plain_attrs, each))
    agreed = [key for key, value in plain[0].items() if all(p.get(key) == value for p in plain)]
    return {key: each[0][key] for key in agreed}
