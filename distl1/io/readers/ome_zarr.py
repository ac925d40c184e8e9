"""OME-Zarr: images at several resolutions, whose axes are named in their group's attributes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout, Metadata
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.catalog import Catalog, Entry

_AXIS_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def _described(group: Any) -> dict[str, Any]:
    """Version 0.5 has the description under "ome", and earlier ones as the attributes."""
    attrs = dict(group.attrs)
    ome = attrs.get("ome", attrs)
    return ome if isinstance(ome, dict) and ome.get("multiscales") else {}


def paths(group: Any) -> list[str]:
    scales = _described(group).get("multiscales", [])
    return [level["path"] for scale in scales for level in scale["datasets"]]


def images_in(group: Any) -> dict[str, dict[str, Any]]:
    """The description of each image, by its folder. A converted file or a plate holds several."""
    if ome := _described(group):
        return {"": ome}
    if not {"ome", "bioformats2raw.layout", "plate", "well"} & set(group.attrs):
        return {}
    groups = (item for item in group.members(max_depth=None) if isinstance(item[1], zarr.Group))
    found = {f"{name}/": _described(member) for name, member in groups if "labels/" not in name}
    return {folder: ome for folder, ome in found.items() if ome}


def catalog(
    images: dict[str, dict[str, Any]], arrays: dict[str, Any], bare: Callable[[Any], StoredArray]
) -> Catalog:
    """Only an image's full resolution is chosen without being named."""
    found = {
        name: Entry(shape=a.shape, dtype=a.dtype, open=partial(bare, a), auxiliary=True)
        for name, a in arrays.items()
    }
    for folder, ome in images.items():
        for number, level in enumerate(ome["multiscales"][0]["datasets"]):
            if entry := found.get(path := folder + level["path"]):
                opener = partial(_open_level, entry, ome, level, path)
                found[path] = entry._replace(open=opener, auxiliary=number > 0)
    return found


def _open_level(entry: Entry, ome: dict[str, Any], level: dict[str, Any], path: str) -> StoredArray:
    scale, shape = ome["multiscales"][0], entry.shape
    # Before version 0.4 the axes were bare names, and before 0.3 always these five.
    named = scale.get("axes") or list(_AXIS_TYPES)[-len(shape) :]
    axes: list[Any] = [
        {"name": a, "type": _AXIS_TYPES.get(a)} if isinstance(a, str) else a for a in named
    ]
    steps = level.get("coordinateTransformations") or [{"type": "scale", "scale": [1] * len(shape)}]
    coords = {}
    for number, (axis, size) in enumerate(zip(axes, shape, strict=True)):
        values = np.arange(size, dtype=float)
        for step in (*steps, *scale.get("coordinateTransformations", [])):
            values *= step["scale"][number] if "scale" in step else 1
            values += step["translation"][number] if "translation" in step else 0
        attrs = {"units": axis["unit"]} if axis.get("unit") else {}
        attrs |= {"axis": "T"} if axis.get("type") == "time" else {}
        coords[axis["name"]] = Coordinate(dims=(axis["name"],), values=values, attrs=attrs)
    # What describes this level by itself, for an export.
    alone = {key: scale[key] for key in ("name", "coordinateTransformations") if key in scale}
    alone |= {"axes": axes, "datasets": [{"path": path, "coordinateTransformations": steps}]}
    described = {"version": "0.5", "multiscales": [alone]}
    described |= {"omero": ome["omero"]} if "omero" in ome else {}
    layout = Layout(
        shape=shape,
        dims=tuple(coords),
        coords=coords,
        kind="xarray",
        metadata=Metadata(attrs={"ome": described}),
    )
    stored, folder = entry.open(), path.removesuffix(level["path"])
    coarser = [
        folder + it["path"] for it in scale["datasets"][scale["datasets"].index(level) + 1 :]
    ]
    store = stored.store and stored.store._replace(details={"levels": {path: coarser}})
    # The planes of a single time point are its samples.
    planes = layout.sizes.get(str(layout.time_dim), 1) == 1 and layout.sizes.get("z", 1) > 1
    return replace(
        stored, layout=layout, variable=path, store=store, sample_dim="z" if planes else None
    )
