"""Keeping a layout in a Zarr group.

Pickles made by release 0.1 look for `Layout` and `Coordinate` in this module.
"""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from distl1.errors import refuse_newer
from distl1.inputs.labels import Coordinate
from distl1.inputs.layout import Layout

if TYPE_CHECKING:
    import zarr

FORMAT_VERSION = 1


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
    refuse_newer("the layout", kept["version"], FORMAT_VERSION)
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
