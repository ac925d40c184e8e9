"""The shape and labels that an input had before it became a d x n matrix."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs import labels
from distl1.io.inputs.labels import Coordinate

VERSION = 2  # of the stored form, and of the rules by which a file becomes a layout

BOUNDS_KEYS = ("bounds", "climatology")  # the attributes by which a coordinate names its bounds


@dataclass(frozen=True, eq=False, kw_only=True)
class Metadata:
    """What a file says beyond the variable's own attributes and coordinates."""

    attrs: dict[str, Any] = field(default_factory=dict)  # the file's global ones
    bounds: dict[str, Coordinate] = field(default_factory=dict)  # of the coordinates' cells
    valid_range: tuple[float | None, float | None] | None = None  # of the decoded values


NO_METADATA = Metadata()


@dataclass(frozen=True, kw_only=True)
class Series:
    """How an input is shared out among many files."""

    dim: str
    names: tuple[str, ...]  # from the folder that holds them all
    lengths: tuple[int, ...]  # along `dim`
    stacked: bool  # whether `dim` is new: each file is one index of it


@dataclass(frozen=True, eq=False)
class Layout:
    """Each index along `sample_axis` is a column. The other axes, in C order, are the rows."""

    shape: tuple[int, ...]
    sample_axis: int = 1
    dims: tuple[str, ...] = ()  # dim_0, dim_1, ... unless given
    coords: dict[str, Coordinate] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    name: str | None = None
    kind: Literal["array", "xarray", "table"] = "array"  # what `label` gives
    # Pickles from release 0.1 lack these, and fall back on the class's defaults.
    metadata: Metadata = NO_METADATA
    series: Series | None = None
    version: int = VERSION

    def __post_init__(self) -> None:
        if not self.dims:
            object.__setattr__(self, "dims", tuple(f"dim_{i}" for i in range(len(self.shape))))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def sample_dim(self) -> str:
        return self.dims[self.sample_axis]

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of one column, before it was flattened."""
        return self.shape[: self.sample_axis] + self.shape[self.sample_axis + 1 :]

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return math.prod(self.sample_shape), self.shape[self.sample_axis]

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        """(height, width) or (height, width, channels) if a column is a picture."""
        shape = tuple(size for size in self.sample_shape if size > 1)
        return shape if len(shape) == 2 or shape[2:] in ((3,), (4,)) else None

    @property
    def time_dim(self) -> str | None:
        """The dimension that is labelled as time. Of several, one with more than one step."""
        found = [dim for dim in self.dims if dim.lower() == "time"]
        found += [dim for dim in self.dims if dim in self.coords and self.coords[dim].is_time]
        found += [dim for dim in self.dims if self.time_coordinate(dim)]
        return min(found, key=lambda dim: self.sizes[dim] == 1, default=None)

    def time_coordinate(self, dim: str) -> str | None:
        """The name of the times along a dimension."""
        along = self._coords_along(dim)
        names = sorted(along, key=lambda name: name != dim)
        return next((name for name in names if name.lower() == "time" or along[name].is_time), None)

    def positions(self, dim: str) -> np.ndarray | None:
        """Where each index of a dimension lies, by its times or else by its own numbers."""
        coord = self.coords.get(self.time_coordinate(dim) or dim)
        return coord.positions() if coord and coord.dims == (dim,) else None

    def _coords_along(self, dim: str) -> dict[str, Coordinate]:
        return {name: coord for name, coord in self.coords.items() if coord.dims == (dim,)}

    def along(self, sample_dim: str | int | None) -> "Layout":
        """The same data with one column for each index of a named or numbered dimension."""
        ndim = len(self.shape)
        if sample_dim is None:
            axis = 1 if ndim == 2 else self.dims.index(self.time_dim or self.dims[0])
        elif sample_dim in self.dims:
            axis = self.dims.index(sample_dim)
        elif str(sample_dim) in map(str, range(-ndim, ndim)):
            axis = int(sample_dim) % ndim
        else:
            raise InputError(
                f"there is no sample dimension {sample_dim!r}: give one of "
                f"{', '.join(self.dims)}, or a number from 0 to {ndim - 1}"
            )
        return self if axis == self.sample_axis else replace(self, sample_axis=axis)

    def fold(self, matrix: Any) -> Any:
        """A d x n NumPy or Dask array in the original shape."""
        if len(self.shape) != 2:
            if hasattr(matrix, "dask"):
                matrix = matrix.rechunk({0: self._whole_slabs(max(matrix.chunks[0]))})
            matrix = matrix.reshape((*self.sample_shape, matrix.shape[1]))
        last = matrix.ndim - 1
        return matrix if self.sample_axis == last else np.moveaxis(matrix, last, self.sample_axis)

    def _whole_slabs(self, rows: int) -> int:
        """About `rows` rows that Dask can reshape without merging chunks."""
        slab = math.prod(self.sample_shape[1:])
        return max(1, rows // slab) * slab

    def unfold(self, array: Any) -> Any:
        """A NumPy or Dask array of the original shape as d x n: the inverse of `fold`."""
        return np.moveaxis(array, self.sample_axis, -1).reshape(self.matrix_shape)

    def label(self, folded: Any) -> Any:
        """A DataArray (lazy if `folded` is) or a DataFrame, if the input had labels."""
        if self.kind == "table":
            return labels.to_frame(folded, self.dims, self.coords)
        if self.kind == "array":
            return folded
        array = labels.to_data_array(folded, self.dims, self.coords)
        array.name, array.attrs = self.name, dict(self.attrs)
        for coord in array.coords.values():  # A DataArray has no room for the bounds.
            for key in BOUNDS_KEYS:
                if coord.attrs.get(key) in self.metadata.bounds:
                    del coord.attrs[key]
        return array

    def levels(self, dim: str) -> list[tuple[str, np.ndarray]]:
        """The name and the labels of each level of a dimension, with times as text."""
        along = self._coords_along(dim)
        if self.kind == "table":
            return [(str(c.attrs.get("long_name", "")), labels.shown(c)) for c in along.values()]
        if dim in along:
            along = {dim: along[dim]}
        return [(name, labels.shown(coord)) for name, coord in along.items()]

    def line_labels(self, dim: str) -> list[str] | None:
        """A text for each index of a dimension, or None if it has no labels."""
        levels = [map(str, values) for _, values in self.levels(dim)]
        return [" / ".join(parts) for parts in zip(*levels, strict=True)] if levels else None
