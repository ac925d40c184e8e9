"""TIFF files: a GeoTIFF, a hyperstack, or else a page for each column; and changed copies."""

import io
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.layout import Layout
from distl1.io.writers import geotiff, images
from distl1.io.writers.patches import Patch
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


def edit(path: str, patch: Patch) -> None:
    """Replace the pixels of the pages that changed. No tag but their places is touched."""
    alone = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
    with require("tifffile", "images").TiffFile(path, mode="r+", **alone) as tiff:
        first, order = tiff.pages[0], patch.details["pages"]
        alpha = any(kind in (1, 2) for kind in first.extrasamples)
        dtype, listed = first.dtype.newbyteorder(tiff.byteorder), len(tiff.pages)
        for number, values in enumerate(images.frames(patch, first.imagelength, first.imagewidth)):
            number = order[number] if order else number
            page = tiff.pages[number].aspage() if number < listed else first
            if page.is_final or (page.is_contiguous and page.predictor == 1):
                # ImageJ lists only the first page of a large stack, and the others follow it.
                offset = page.dataoffsets[0] + number * page.nbytes * (number >= listed)
                stored = np.memmap(path, dtype, "r+", offset, page.shape)
            else:
                stored = page.asarray()
            pixels = np.moveaxis(stored, 0, -1) if page.axes[0] == "S" else np.atleast_3d(stored)
            changed = images.update_picture(patch, pixels, values, alpha)
            if changed and not isinstance(stored, np.memmap):
                _replace_segments(tiff, page, stored)


def _replace_segments(tiff: Any, page: Any, stored: np.ndarray) -> None:
    """Encode the strips or tiles as they were. One that has grown goes to the end of the file."""
    tifffile, file = require("tifffile", "images"), tiff.filehandle
    tifffile.imwrite(
        scratch := io.BytesIO(),
        stored,
        byteorder=tiff.byteorder,
        photometric="minisblack",
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None,
        compression=page.compression,
        predictor=page.predictor,
        tile=page.tile,
        rowsperstrip=page.rowsperstrip or None,
    )
    scratch.seek(0)
    with tifffile.TiffFile(scratch) as encoded:
        starts, counts = encoded.pages[0].dataoffsets, encoded.pages[0].databytecounts
    offsets = []
    for start, count, place, room in zip(
        starts, counts, page.dataoffsets, page.databytecounts, strict=True
    ):
        file.seek(*((place, 0) if count <= room else (0, 2)))
        offsets.append(file.tell())
        file.write(scratch.getbuffer()[start : start + count].tobytes())
    kind = "Tile" if page.is_tiled else "Strip"
    for name, numbers in (("Offsets", offsets), ("ByteCounts", counts)):
        page.tags[kind + name].overwrite(list(numbers), dtype="Q" if tiff.is_bigtiff else "I")
