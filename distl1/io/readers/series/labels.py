"""The labels and attributes of a whole series, from those of its files."""

from dataclasses import replace
from typing import Any

import numpy as np

from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import BOUNDS_KEYS, Layout, Series
from distl1.io.readers.series.member import Member
from distl1.io.readers.series.times import counted_as, dates_in
from distl1.storage.layout import plain_attrs


def joined_layout(
    whole: Layout, members: list[Member], dim: str, stacked: bool, timed: bool
) -> Layout:
    layouts = [member.stored.layout for member in members]
    first, coords, bounds = layouts[0], {}, dict(whole.metadata.bounds)
    for name, coord in first.coords.items():
        each = [layout.coords[name] for layout in layouts if name in layout.coords]
        if len(each) < len(layouts) or (coord.is_time and not timed):
            continue
        values = [counted_as(coord, own, own.values) for own in each]
        if not coord.dims and name != dim and all(np.array_equal(v, values[0]) for v in values):
            coords[name] = coord
            continue
        coords[name] = _concatenated(coord, values, layouts, dim)
        for key in first.metadata.bounds.keys() & map(coord.attrs.get, BOUNDS_KEYS):
            bounds.pop(key, None)
            if all(key in layout.metadata.bounds for layout in layouts):
                pairs = zip(each, (layout.metadata.bounds[key] for layout in layouts), strict=True)
                values = [counted_as(coord, own, cells.values) for own, cells in pairs]
                bounds[key] = _concatenated(first.metadata.bounds[key], values, layouts, dim)
    names = tuple(member.name for member in members)
    if not timed:
        coords[dim] = Coordinate(
            dims=(dim,), values=np.arange(whole.sizes[dim]), attrs={"axis": "T"}
        )
    elif stacked and dim not in coords:
        coords = {dim: Coordinate(dims=(dim,), values=np.array(names, object))} | coords
        coords = dates_in(names, dim) | coords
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
