"""GeoTIFF, for data that lies on a regular grid with a known place on Earth."""

import math
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from distl1.core.errors import require, warn
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.writers.streaming import blocks

_MOST_BANDS = 2**16 - 1
_GEOGRAPHIC = {"x": ("lon", "longitude", "degrees_east"), "y": ("lat", "latitude", "degrees_north")}
_METRES = {"km": 1000, "kilometer": 1000, "kilometre": 1000, "kilometers": 1000}


@dataclass(frozen=True, kw_only=True)
class Grid:
    axes: tuple[int, int]  # of y and x. All the others become bands.
    transform: tuple[float, ...]  # in GDAL's order
    projection: dict[str, Any]  # the attributes of a grid mapping


def grid_of(layout: Layout) -> Grid | None:
    """None if a GeoTIFF could not say where the data is."""
    y, x = (_axis(layout, name) for name in "yx")
    projection = next((c.attrs for c in layout.coords.values() if c.is_grid_mapping), None)
    if (
        y is None
        or x is None
        or math.prod(layout.shape) > _MOST_BANDS * layout.shape[y] * layout.shape[x]
    ):
        return None
    rows, columns = (layout.coords.get(layout.dims[axis]) for axis in (y, x))
    if projection is None:
        if not (_is_geographic(layout, y, "y") and _is_geographic(layout, x, "x")):
            return None
        projection = {"crs_wkt": "EPSG:4326"}
    stated = tuple(map(float, str(projection.get("GeoTransform", "")).split()))
    if rows is not None and columns is not None:
        # What is stated is exact, but stale if the array was cut after reading.
        across = _edge_and_step(columns, *stated[0:2])
        down = _edge_and_step(rows, *stated[3::2])
        stated = (*across, 0, down[0], 0, down[1]) if across and down else ()
    if len(stated) != 6:
        return None
    if not find_spec("rasterio"):
        note = "the TIFF has no projection: that needs distl1's 'geo' extra"
        warn(note)
        return None
    return Grid(axes=(y, x), transform=stated, projection=projection)


def _axis(layout: Layout, name: str) -> int | None:
    for axis, dim in enumerate(layout.dims):
        attrs = layout.coords[dim].attrs if dim in layout.coords else {}
        marks = (dim.lower(), str(attrs.get("axis")).lower(), str(attrs.get("standard_name")))
        if {name, f"projection_{name}_coordinate"} & set(marks) or _is_geographic(
            layout, axis, name
        ):
            return axis
    return None


def _is_geographic(layout: Layout, axis: int, name: str) -> bool:
    dim = layout.dims[axis]
    attrs = layout.coords[dim].attrs if dim in layout.coords else {}
    marks = (dim.lower(), str(attrs.get("standard_name")), str(attrs.get("units")))
    return not set(marks).isdisjoint(_GEOGRAPHIC[name])


def _edge_and_step(centres: Coordinate, *stated: float) -> tuple[float, float] | None:
    """None unless the centres are evenly spaced."""
    if centres.values.dtype.kind not in "iuf":
        return None
    values = centres.values.astype(float) * _METRES.get(str(centres.attrs.get("units")), 1)
    step = (
        np.ptp(values) / (len(values) - 1) * np.sign(values[-1] - values[0])
        if len(values) > 1
        else 0
    )
    for edge, size in [stated] * (len(stated) == 2) + [(values[0] - step / 2, step)]:
        expected = edge + size * (np.arange(len(values)) + 0.5)
        if size and np.allclose(values, expected, 0, abs(size) / 100):
            return float(edge), float(size)
    return None


def write(matrix: Any, layout: Layout, path: str, grid: Grid) -> None:
    rasterio = require("rasterio", "geo")
    folded = np.moveaxis(layout.fold(matrix), grid.axes, (-2, -1))
    *leading, height, width = folded.shape
    numbers = np.arange(math.prod(leading)).reshape(leading) + 1
    flags = matrix.dtype == np.bool_
    profile = {
        "driver": "GTiff",
        "count": numbers.size,
        "height": height,
        "width": width,
        "dtype": "uint8" if flags else matrix.dtype.name,
        "nodata": None if flags else np.nan,
        "interleave": "band",
        "photometric": "minisblack",
        "crs": _crs(grid.projection),
    }
    if points := grid.projection.get("control_points"):
        profile["gcps"] = [rasterio.control.GroundControlPoint(*point) for point in points]
    else:
        profile["transform"] = rasterio.Affine.from_gdal(*grid.transform)
    warnings.filterwarnings("ignore", "The given matrix is equal to", module="rasterio")
    # A sidecar would be left behind under the draft's name.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.open(path, "w", **profile) as file:
        _describe(file, layout, grid)
        for (*bands, rows, columns), block in blocks(folded):
            pixels = block.reshape(-1, *block.shape[-2:])
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            indexes = np.ravel(numbers[tuple(bands)]).tolist()
            file.write(pixels * np.uint8(255) if flags else pixels, indexes, window=window)


def _crs(projection: dict[str, Any]) -> Any:
    crs = require("rasterio.crs", "geo").CRS
    if (text := projection.get("crs_wkt") or projection.get("spatial_ref")) == "EPSG:4326":
        return crs.from_epsg(4326)
    if text or "grid_mapping_name" not in projection:
        return text and crs.from_wkt(text)
    pyproj = require("pyproj", "geo")
    try:
        return crs.from_wkt(pyproj.CRS.from_cf(projection).to_wkt())
    except (KeyError, pyproj.exceptions.CRSError) as error:
        note = f"the TIFF has no projection, as the input's is incomplete: {error}"
        warn(note)
        return None


def _describe(file: Any, layout: Layout, grid: Grid) -> None:
    tags = {key: value for key, value in layout.metadata.attrs.items() if key not in ("ns", "bidx")}
    file.update_tags(**tags)
    if polynomials := grid.projection.get("rational_polynomials"):
        file.update_tags(ns="RPC", **polynomials)
    if "units" in layout.attrs:
        file.units = [str(layout.attrs["units"])] * file.count
    others = [dim for axis, dim in enumerate(layout.dims) if axis not in grid.axes]
    if "description" in layout.coords and layout.coords["description"].values.size == file.count:
        file.descriptions = list(map(str, layout.coords["description"].values.flat))
    elif len(others) == 1 and others[0] not in ("band", "channel"):
        file.descriptions = layout.line_labels(others[0]) or [None] * file.count
    elif not others and "long_name" in layout.attrs:
        file.descriptions = [str(layout.attrs["long_name"])]
