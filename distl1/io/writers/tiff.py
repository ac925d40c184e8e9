"""TIFF files: a GeoTIFF, a hyperstack, or else a page for each column."""

from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.layout import Layout
from distl1.io.writers import geotiff, images
from distl1.io.writers.streaming import slabs

_LETTERS = {"time": "T", "t": "T", "z": "Z", "channel": "C", "c": "C", "y": "Y", "x": "X"}
_LETTERS |= {"sample": "S"}
_MOST_CLASSIC_BYTES = 2**31


def check_shape(layout: Layout) -> None:
    if not (geotiff.grid_of(layout) or _hyperstack(layout)):
        images.check_shape(layout, single_picture=False)


def write(matrix: Any, layout: Layout, path: str, name: str) -> None:
    if grid := geotiff.grid_of(layout):
        geotiff.write(matrix, layout, path, grid)
    elif options := _hyperstack(layout):
        _write_hyperstack(matrix, layout, path, options)
    else:
        big = matrix.nbytes > _MOST_CLASSIC_BYTES
        with require("tifffile", "images").TiffWriter(path, bigtiff=big) as tiff:
            for picture in images.pictures(matrix, layout, path):
                tiff.write(**images.tiff_page(picture), contiguous=True)


def _hyperstack(layout: Layout) -> dict[str, Any] | None:
    """tifffile's options for a stack that came with axes, or whose dimensions name them."""
    described = layout.metadata.attrs.get("tiff")
    options = dict(described) if isinstance(described, dict) else {}
    axes = options.pop("axes", "")
    if len(axes) != len(layout.dims):
        axes = "".join(_LETTERS.get(dim.lower(), "?") for dim in layout.dims)
        if "?" in axes or not axes.rstrip("S").endswith("YX") or len(axes.rstrip("S")) < 4:
            return None
        options = {"ome": True}
    if options.get("imagej") and "S" in axes:  # ImageJ has no floats in colour.
        options = {"ome": True}
    return options | {"metadata": options.get("metadata", {}) | {"axes": axes}}


def _write_hyperstack(matrix: Any, layout: Layout, path: str, options: dict[str, Any]) -> None:
    colour = options["metadata"]["axes"].endswith("S")
    plane = layout.shape[-2 - colour :]
    flags = matrix.dtype == np.bool_
    dtype = np.uint8 if flags else np.float32 if options.get("imagej") else matrix.dtype
    planes = (
        pixels * np.uint8(255) if flags else pixels.astype(dtype)
        for slab in slabs(matrix, layout, path)
        for pixels in slab.reshape(-1, *plane)
    )
    require("tifffile", "images").imwrite(
        path,
        planes,
        shape=layout.shape,
        dtype=dtype,
        photometric="rgb" if colour else "minisblack",
        bigtiff=matrix.nbytes > _MOST_CLASSIC_BYTES and not options.get("imagej"),
        **{
            key: options[key]
            for key in ("imagej", "ome", "metadata", "resolution")
            if key in options
        },
    )
