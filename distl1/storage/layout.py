"""Keeping a layout in a Zarr group.

Pickles made by release 0.1 look for `Layout` and `Coordinate` in this module.
"""

import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from distl1.core.errors import refuse_newer
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import VERSION, Layout, Metadata, Series

if TYPE_CHECKING:
    import zarr


def write_layout(group: "zarr.Group", layout: Layout) -> None:
    """Keep a layout in the attribute and, if it has coordinates, the subgroup `layout`."""
    metadata = layout.metadata
    group.attrs["layout"] = {
        "version": layout.version,
        "shape": layout.shape,
        "sample_axis": layout.sample_axis,
        "dims": layout.dims,
        "coords": _write_coordinates(group, layout.coords, first=0),
        "attrs": plain_attrs(layout.attrs),
        "name": layout.name,
        "kind": layout.kind,
        "bounds": _write_coordinates(group, metadata.bounds, first=len(layout.coords)),
        "global_attrs": plain_attrs(metadata.attrs),
        "valid_range": metadata.valid_range,
        "series": asdict(layout.series) if layout.series else None,
    }


def read_layout(group: "zarr.Group") -> Layout:
    """The layout that `write_layout` kept in a group. Version 1 ends with `kind`."""
    kept: Any = group.attrs["layout"]
    refuse_newer("the layout", kept["version"], VERSION)
    metadata = Metadata(
        attrs=kept.get("global_attrs", {}),
        bounds=_read_coordinates(group, kept.get("bounds", []), first=len(kept["coords"])),
        valid_range=_frozen(kept.get("valid_range")),
    )
    series = kept.get("series")
    return Layout(
        shape=tuple(kept["shape"]),
        sample_axis=kept["sample_axis"],
        dims=tuple(kept["dims"]),
        coords=_read_coordinates(group, kept["coords"], first=0),
        attrs=kept["attrs"],
        name=kept["name"],
        kind=kept["kind"],
        metadata=metadata,
        series=series and Series(**{key: _frozen(item) for key, item in series.items()}),
        version=kept["version"],
    )


def _write_coordinates(group: "zarr.Group", coords: dict[str, Coordinate], first: int) -> list[Any]:
    """Each goes into an array with a number, as names may hold anything, slashes too."""
    described = []
    for number, (name, coord) in enumerate(coords.items(), first):
        values, dtype = _storable(coord.values)
        group.require_group("layout").create_array(
            str(number),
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
                "time_encoding": coord.time_encoding,
            }
        )
    return described


def _read_coordinates(group: Any, described: list[Any], first: int) -> dict[str, Coordinate]:
    return {
        kept["name"]: Coordinate(
            dims=tuple(kept["dims"]),
            values=_restored(group[f"layout/{number}"][...], kept["dtype"]).reshape(kept["shape"]),
            attrs=kept["attrs"],
            time_encoding=kept.get("time_encoding"),
        )
        for number, kept in enumerate(described, first)
    }


def _frozen(item: Any) -> Any:
    return tuple(item) if isinstance(item, list) else item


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
    return np.fromiter(map(_frozen, items), object, len(items))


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
