"""The shape and labels that an input had before it became a d x n matrix."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distl1.errors import InputError

if TYPE_CHECKING:
    import zarr

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels along some dimensions. Times may be CF numbers, with their units in `attrs`."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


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

    def __post_init__(self) -> None:
        if not self.dims:
            object.__setattr__(self, "dims", tuple(f"dim_{i}" for i in range(len(self.shape))))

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

    def along(self, sample_dim: str | int | None) -> "Layout":
        """The same data with one column for each index of a named or numbered dimension."""
        ndim = len(self.shape)
        if sample_dim is None:
            times = [i for i, dim in enumerate(self.dims) if dim.lower() == "time"]
            axis = 1 if ndim == 2 else (times or [0])[0]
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
        if len(self.shape) > 2:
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
        from distl1.storage import labels

        if self.kind == "table":
            return labels.to_frame(self, folded)
        return labels.to_data_array(self, folded) if self.kind == "xarray" else folded

    def line_labels(self, dim: str) -> list[str] | None:
        """A text for each index of a dimension, or None if it has no labels."""
        from distl1.storage import labels

        levels = [map(str, values) for _, values in labels.levels(self, dim)]
        return [" / ".join(parts) for parts in zip(*levels, strict=True)] if levels else None


def write_layout(group: "zarr.Group", layout: Layout) -> None:
    """Keep a layout in the attribute and, if it has coordinates, the subgroup `layout`."""
    described: list[Any] = []
    holder = group.require_group("layout") if layout.coords else group
    for number, (name, coord) in enumerate(layout.coords.items()):
        values, dtype = _storable(coord.values)
        holder.create_array(
            str(number),  # Names may hold anything, slashes too.
            data=values,
            chunks=tuple(min(size, 2 ** (20 // values.ndim)) or 1 for size in values.shape),
            dimension_names=[f"{number}_{axis}" for axis in range(values.ndim)],
            overwrite=True,
        )
        described.append(
            {
                "name": name,
                "dims": coord.dims,
                "shape": coord.values.shape,
                "dtype": dtype,
                "attrs": plain_attrs(coord.attrs),
            }
        )
    group.attrs["layout"] = {
        "version": FORMAT_VERSION,
        "shape": layout.shape,
        "sample_axis": layout.sample_axis,
        "dims": layout.dims,
        "coords": described,
        "attrs": plain_attrs(layout.attrs),
        "name": layout.name,
        "kind": layout.kind,
    }


def read_layout(group: "zarr.Group") -> Layout:
    """The layout that `write_layout` kept in a group."""
    kept: Any = group.attrs["layout"]
    if kept["version"] > FORMAT_VERSION:
        raise InputError(f"the labels are in format {kept['version']}: upgrade distl1 to read them")
    coords = {}
    for number, coord in enumerate(kept["coords"]):
        stored: Any = group[f"layout/{number}"]
        values = _restored(stored[...], coord["dtype"]).reshape(coord["shape"])
        coords[coord["name"]] = Coordinate(tuple(coord["dims"]), values, coord["attrs"])
    shape, dims = tuple(kept["shape"]), tuple(kept["dims"])
    return Layout(
        shape, kept["sample_axis"], dims, coords, kept["attrs"], kept["name"], kept["kind"]
    )


def _storable(values: np.ndarray) -> tuple[np.ndarray, str]:
    """`values` in a type that every Zarr library reads, and the name of its own type."""
    values = np.atleast_1d(values)
    if values.dtype.kind in "biuf":
        return values, values.dtype.name
    if values.dtype.kind in "mM":
        return values.view(np.int64), values.dtype.name
    items = [item.decode(errors="replace") if type(item) is bytes else item for item in values.flat]
    text = json.dumps(items, default=lambda item: item.item() if _is_number(item) else str(item))
    return np.frombuffer(text.encode(), np.uint8), "json"


def _restored(stored: np.ndarray, dtype: str) -> np.ndarray:
    if dtype != "json":
        return stored.view(dtype) if dtype.startswith(("datetime", "timedelta")) else stored
    items = json.loads(stored.tobytes())
    return np.fromiter((tuple(i) if type(i) is list else i for i in items), object, len(items))


def _is_number(item: Any) -> bool:
    return isinstance(item, np.generic) and item.dtype.kind in "biuf"


def plain_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as strict JSON. What JSON cannot hold becomes text."""

    def plain(value: Any) -> Any:
        if _is_number(value) or isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, dict):
            return plain_attrs(value)
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        finite = isinstance(value, float) and math.isfinite(value)
        return value if finite or value is None or isinstance(value, int) else str(value)

    return {str(key): plain(value) for key, value in attrs.items()}
