"""One file of a series, and which of its labels may differ from the next file's."""

from dataclasses import replace
from typing import NamedTuple

from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import BOUNDS_KEYS
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.lazy_arrays import Rearranged


class Member(NamedTuple):
    name: str
    stored: StoredArray  # Its layout has only the labels that may differ from file to file.


def may_vary(coord: Coordinate, dim: str) -> bool:
    return dim in coord.dims or not (coord.dims or coord.is_grid_mapping)


def as_part(stored: StoredArray, dim: str, stacked: bool) -> StoredArray:
    """The file's part of the series, with only those labels that may differ from file to file."""
    layout, unit = stored.layout, stored.unit or stored.layout.shape
    coords = {name: coord for name, coord in layout.coords.items() if may_vary(coord, dim)}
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
