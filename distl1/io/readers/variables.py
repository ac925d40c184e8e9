"""Which variables of a dataset a fill takes, and joining those that share their dimensions."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source, block_shape
from distl1.io.inputs.stored_array import Part, StoredArray
from distl1.io.inputs.tables import Level, table_layout
from distl1.io.readers import catalog
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.lazy_arrays import Box, Concatenated, Rearranged

_ENTRIES_READ = 2**22
_COLUMNS_SAMPLED, _ROWS_SAMPLED = 16, 2**14


def groups_to_fill(found: Catalog, options: ReadOptions, *, apart: bool) -> list[StoredArray]:
    """An array for each group of variables, the largest first. None if one matrix is to be read.

    `apart` is for what was said of one variable, such as its bounds or a mask. Then grids are not
    joined, and unless some are named, only that one is filled which `factorize` would take.
    """
    if options.variables:
        names = [catalog.find(found, name) for name in options.variables]
        if len(names) == 1 and sum(size > 1 for size in found[names[0]].shape) > 1:
            return []
        chosen = [_opened(found, name, options) for name in dict.fromkeys(names)]
        if len(chosen) == 1 and len(chosen[0].layout.shape) > 1:
            return []
    else:
        chosen = _with_gaps(found, options, apart)
    groups: dict[Any, list[StoredArray]] = {}
    for number, stored in enumerate(chosen):
        layout, dims = stored.layout, _long_dims(stored.layout)
        if stored.array.dtype.kind not in "biuf" or not dims or layout.kind == "table":
            raise InputError(f"{stored.variable} is no series or grid of numbers: name it alone")
        # Without a time, there is no telling along which axis two matrices may be joined.
        joins = len(dims) == 1 or (not apart and (len(dims) > 2 or layout.time_dim in dims))
        shared = layout.sizes.items(), str(stored.variable).rpartition("/")[0]
        named = layout.kind == "xarray"
        groups.setdefault(repr(shared) if joins and named else number, []).append(stored)
    return sorted(map(joined, groups.values()), key=lambda it: -math.prod(it.layout.shape))


def _long_dims(layout: Layout) -> list[str]:
    return [dim for dim, size in layout.sizes.items() if size > 1]


def _opened(found: Catalog, name: str, options: ReadOptions) -> StoredArray:
    stored = catalog.opened(found, name)
    if options.missing_numbers:
        stored = stored.with_missing(options.missing_numbers)
    layout, dim = stored.layout, options.sample_dim
    if not layout.shape:
        return stored
    if dim not in (*layout.dims, *range(len(layout.shape))):  # It may be another variable's.
        dim = stored.sample_dim
    return with_samples(replace(stored, layout=layout.along(dim)))


def with_samples(stored: StoredArray) -> StoredArray:
    """A lone time step is one column, which says nothing of its gaps: take depths for the columns.

    Of a single picture, take its own columns.
    """
    layout, dims = stored.layout, _long_dims(stored.layout)
    if len(layout.shape) < 3 or layout.sample_dim in dims or len(dims) < 2 or stored.imported:
        return stored
    dim = max(dims[:-2], key=layout.sizes.__getitem__, default=dims[-1])
    return replace(stored, layout=layout.along(dim))


def _with_gaps(found: Catalog, options: ReadOptions, apart: bool) -> list[StoredArray]:
    """The usual choice, and the other measurements that have gaps. None if that is one matrix."""
    names = [name for name, it in found.items() if it.measured and math.prod(it.shape) > 1]
    names, usual = [name for name in names if name != options.mask_variable], None
    with contextlib.suppress(InputError):
        usual = catalog.choose_data(found, None, options.mask_variable)
    if not names or names == [usual] or (usual and catalog.companion_mask(found, usual)):
        return []
    names.sort(key=lambda name: (name != usual, -math.prod(found[name].shape)))
    opened, left = [], {}
    for name in names:
        try:
            stored = _opened(found, name, options)
            opened.append((stored, name == usual or _has_gaps(stored)))
        except InputError as error:
            if name == names[0]:
                raise
            left[name] = str(error)
    first = opened[0][0]
    chosen = [first] if first.variable == usual else []
    for stored, has_gaps in opened[len(chosen) :]:
        if has_gaps and (reason := _reason_to_leave(stored, first)):
            left[str(stored.variable)] = reason
        elif has_gaps and apart and usual:
            left[str(stored.variable)] = f"the options or the output are for {usual} alone"
        elif has_gaps:
            chosen.append(stored)
    for name, reason in left.items():
        warn(f"the variable {name} is not filled: {reason}")
    if [stored.variable for stored in chosen] == [usual]:
        return []
    chosen = chosen or [stored for stored, _ in opened if stored.layout.dims == first.layout.dims]
    # A complete series tells of the others, as any column of a table does.
    tables = {stored.layout.dims for stored in chosen if len(_long_dims(stored.layout)) == 1}
    beside = [it for it, gaps in opened if gaps is False and it.layout.dims in tables]
    return sorted({*chosen, *beside}, key=lambda it: list(found).index(str(it.variable)))


def _reason_to_leave(stored: StoredArray, first: StoredArray) -> str | None:
    """Why a variable's gaps are not to be filled unless it is named. `first` is the largest."""
    layout, grid, dims = stored.layout, first.layout, _long_dims(stored.layout)
    if (layout.series and layout.series.names) != (grid.series and grid.series.names):
        return "it does not vary from file to file as the others do"
    if len(dims) == 1 and layout.time_dim not in dims and len(_long_dims(grid)) > 1:
        return None if grid.sample_dim in dims and len(grid.shape) > 2 else "it is no time series"
    if len(layout.shape) > 1 and layout.dims == tuple(d for d in grid.dims if d != grid.sample_dim):
        gaps = np.isnan(_Decoded(stored).whole()).ravel()
        if all(np.isnan(column[gaps]).all() for column in _some_columns(first)):
            return f"it is a map whose gaps lie where {first.variable} has no values either"
    return None


def _has_gaps(stored: StoredArray) -> bool | None:
    """None if it has nothing but gaps."""
    gaps = values = False
    for block in _blocks(stored):
        missing = np.isnan(block)
        gaps, values = gaps or bool(missing.any()), values or not missing.all()
        if gaps and values:
            break
    return gaps if values else None


def _blocks(stored: StoredArray) -> Iterator[np.ndarray]:
    if len(stored.layout.shape) == 1:
        yield _Decoded(stored).whole()
        return
    source = Source(stored)
    height, width = block_shape(source.shape, source.chunks, _ENTRIES_READ)
    for left in range(0, source.shape[1], width):
        for top in range(0, source.shape[0], height):
            yield source.read(slice(top, top + height), slice(left, left + width))[0]


def _some_columns(stored: StoredArray) -> Iterator[np.ndarray]:
    source = Source(stored)
    for column in np.unique(np.linspace(0, source.shape[1] - 1, _COLUMNS_SAMPLED).astype(int)):
        yield source.read(slice(None), slice(column, column + 1))[0][:, 0]


def _level(stored: StoredArray) -> tuple[float, float]:
    """A variable's median, and its mean distance from that without the farthest hundredth."""
    seen = (column[~np.isnan(column)] for column in _some_columns(stored))
    sample = np.concatenate([it[:: 1 + len(it) // _ROWS_SAMPLED] for it in seen], dtype=float)
    if not sample.size:
        blocks = (block[~np.isnan(block)] for block in _blocks(stored))
        sample = next((block for block in blocks if block.size), np.zeros(1)).astype(float)
    distances = np.sort(abs(sample - (centre := float(np.median(sample)))))
    spread = distances[: math.ceil(0.99 * len(distances))].mean() or distances.mean()
    return centre, float(spread or 1)


def excerpts(members: list[StoredArray], entries: int) -> list[StoredArray]:
    """The same box from the middle of each, in memory. The longest sides are cut first."""
    layout, shape = members[0].layout, list(members[0].layout.shape)
    while math.prod(shape) > entries:
        longest = shape.index(max(shape))
        shape[longest] = shape[longest] * 4 // 5
    starts = ((size - kept) // 2 for size, kept in zip(layout.shape, shape, strict=True))
    box = {d: slice(at, at + n) for d, at, n in zip(layout.dims, starts, shape, strict=True)}
    coords = {
        name: replace(it, values=it.values[tuple(map(box.__getitem__, it.dims))])
        for name, it in layout.coords.items()
        if it.dims
    }
    layout = replace(layout, shape=tuple(shape), coords=coords, series=None)
    return [StoredArray(_Decoded(it)[tuple(box.values())], layout) for it in members]


def joined(members: list[StoredArray]) -> StoredArray:
    """Series become a table's columns, matrices lie side by side, and grids become planes.

    The model gives each column of a table its own unit. The others come in standard units.
    """
    first, count = members[0], len(members)
    own, dims = first.layout, _long_dims(first.layout)
    if count == 1 and len(dims) > 1:
        return first
    names = [str(member.layout.name) for member in members]
    axes: list[int | None] = [own.dims.index(dim) for dim in dims]
    if len(dims) == 1:
        axis, axes, size = 1, [*axes, None], own.sizes[dims[0]]
        times = own.coords.get(name := own.time_coordinate(dims[0]) or dims[0])
        attrs = {"axis": "T"} if own.time_dim == dims[0] or count == 1 else {}
        attrs |= (times.attrs if times else {}) | {"long_name": name}
        index = Level(times.values if times else np.arange(size), attrs)
        layout = table_layout((size, count), [index], [Level(np.array(names, object), {})])
    elif len(dims) == 2:
        axis = 1 - dims.index(str(own.time_dim))
        shape = tuple(own.sizes[dim] * (1 if dim == own.time_dim else count) for dim in dims)
        coords = {key: it for key, it in own.coords.items() if it.dims == (own.time_dim,)}
        layout = Layout(shape, dims=tuple(dims), coords=coords, kind="xarray")
    else:
        axis, axes = 0, [None, *range(len(own.shape))]
        layout = Layout(
            shape=(count, *own.shape),
            sample_axis=own.sample_axis + 1,
            dims=("variable" + "_" * ("variable" in own.dims), *own.dims),
            coords=own.coords,
            kind="xarray",
        )
    parts = [Part(it, axis, *(_level(it) if len(dims) > 1 else ())) for it in members]
    shape = tuple(1 if each is None else own.shape[each] for each in axes)
    kinds = {member.access for member in members}
    access: Any = kinds.pop() if len(kinds) == 1 else "dask" if "dask" in kinds else "driver"
    decoded = [_Decoded(part.stored, part.centre or 0, part.unit) for part in parts]
    array: Any
    if access in ("memory", "dask"):
        whole = _Decoded.whole if access == "memory" else _Decoded.lazy
        array = np.concatenate([whole(it).reshape(shape) for it in decoded], axis)
    else:
        arrays = (Rearranged(it, axes, shape) for it in decoded)
        places = first.locations or ("the dataset",)
        array = Concatenated([StoredArray(it, layout, locations=places) for it in arrays], axis)
    unit = first.unit and tuple(1 if each is None else first.unit[each] for each in axes)
    return StoredArray(
        array=array,
        layout=replace(layout, name=", ".join(names)),
        access=access,
        unit=unit,
        locations=tuple(dict.fromkeys(place for it in members for place in it.locations)),
        parts=tuple(parts),
    )


class _Decoded:
    """A variable's values as (x - centre) / unit, in its own shape."""

    def __init__(self, stored: StoredArray, centre: float = 0, unit: float = 1) -> None:
        self.stored, self.centre, self.unit = stored, centre, unit
        self.shape, self.dtype = stored.layout.shape, np.dtype(float)

    def _values(self, numbers: np.ndarray) -> np.ndarray:
        return (self.stored.encoding.values(numbers, self.dtype) - self.centre) / self.unit

    def __getitem__(self, box: Box) -> np.ndarray:
        return self._values(self.stored.box(box))

    def whole(self) -> np.ndarray:
        return self[tuple(slice(0, size) for size in self.shape)]

    def lazy(self) -> Any:
        if self.stored.access != "dask":
            import dask.array as da

            return da.from_array(self.whole(), name=False)
        bare = _Decoded(replace(self.stored, array=None), self.centre, self.unit)
        return self.stored.array.map_blocks(bare._values, dtype=self.dtype, meta=np.empty(0))
