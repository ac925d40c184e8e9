"""GeoTIFF, for data that lies on a regular grid with a known place on Earth."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require, warn
from distl1.io.inputs.encoding import PACKING_KEYS, RANGE_KEYS, Encoding
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.writers.patches import Patch
from distl1.io.writers.streaming import blocks
from distl1.storage import atomic

_MOST_BANDS = 2**16 - 1
_GEOGRAPHIC = {"x": ("lon", "longitude", "degrees_east"), "y": ("lat", "latitude", "degrees_north")}
_METRES = {"m": 1, "meter": 1, "metre": 1, "km": 1000, "kilometer": 1000, "kilometre": 1000}
_METRES |= {"100km": 10**5, "100 km": 10**5}
_FEET = {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us survey foot": 1200 / 3937}
_RADIANS = {"rad": 1, "radian": 1, "microrad": 1e-6, "microradian": 1e-6}
# As tags these would be false of unpacked floats. The last two are rasterio's own arguments.
_NO_TAGS = (*PACKING_KEYS, *RANGE_KEYS, "ns", "bidx")
# GDAL must neither read nor write any file beside the draft.
_ALONE = {"GDAL_PAM_ENABLED": "NO", "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
_ALONE |= {"GDAL_TIFF_INTERNAL_MASK": "YES"}


@dataclass(frozen=True, kw_only=True)
class Grid:
    axes: tuple[int, int]  # of y and x. All the others become bands.
    transform: tuple[float, ...]  # in GDAL's order
    projection: dict[str, Any]  # the attributes of a grid mapping
    crs: Any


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
    if not find_spec("rasterio"):
        warn("the TIFF has no projection: that needs distl1's 'geo' extra")
        return None
    crs = _crs(projection)
    stated = tuple(map(float, str(projection.get("GeoTransform", "")).split()))
    if rows is not None and columns is not None:
        # What is stated is exact, but stale if the array was cut after reading.
        across = _edge_and_step(columns, _unit(columns, projection, crs), *stated[0:2])
        down = _edge_and_step(rows, _unit(rows, projection, crs), *stated[3::2])
        stated = (*across, 0, down[0], 0, down[1]) if across and down else ()
    if len(stated) != 6:
        return None
    if crs and not _can_be_stored(crs):
        name = projection.get("grid_mapping_name", "of this grid")
        raise InputError(f"a GeoTIFF cannot hold the projection {name}: write .nc or .zarr instead")
    return Grid(axes=(y, x), transform=stated, projection=projection, crs=crs)


def _unit(centres: Coordinate, projection: dict[str, Any], crs: Any) -> float:
    """The unit of a coordinate, in that of the projection."""
    if not (crs and crs.is_projected):
        return 1.0
    name, own = (
        str(centres.attrs.get("units")).lower().replace("_", " "),
        crs.linear_units_factor[1],
    )
    lengths = _METRES | _FEET
    if height := projection.get("perspective_point_height"):  # A satellite's scanning angles
        lengths |= {angle: radians * float(height) for angle, radians in _RADIANS.items()}
    return float(lengths.get(name.removesuffix("s"), own) / own)


def _can_be_stored(crs: Any) -> bool:
    """GDAL would leave one that has no GeoTIFF keys, such as a rotated pole, to a sidecar."""
    rasterio = require("rasterio", "geo")
    pixel = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        memory.open(driver="GTiff", crs=crs, transform=rasterio.Affine.scale(2), **pixel).close()
        with memory.open() as file:
            return bool(file.crs) and file.crs.to_dict().get("proj") == crs.to_dict().get("proj")


def _axis(layout: Layout, name: str) -> int | None:
    for axis, dim in enumerate(layout.dims):
        attrs = layout.coords[dim].attrs if dim in layout.coords else {}
        marks = (dim.lower(), str(attrs.get("axis")).lower(), str(attrs.get("standard_name")))
        standard = {f"projection_{name}_coordinate", f"projection_{name}_angular_coordinate"}
        if {name, *standard, f"grid_{_GEOGRAPHIC[name][1]}"} & set(marks) or _is_geographic(
            layout, axis, name
        ):
            return axis
    return None


def _is_geographic(layout: Layout, axis: int, name: str) -> bool:
    dim = layout.dims[axis]
    attrs = layout.coords[dim].attrs if dim in layout.coords else {}
    marks = (dim.lower(), str(attrs.get("standard_name")), str(attrs.get("units")))
    return not set(marks).isdisjoint(_GEOGRAPHIC[name])


def _edge_and_step(centres: Coordinate, unit: float, *stated: float) -> tuple[float, float] | None:
    """None unless the centres are evenly spaced."""
    if centres.values.dtype.kind not in "iuf":
        return None
    values = centres.values.astype(float) * unit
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
        "crs": grid.crs,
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
    tags = {key: value for key, value in layout.metadata.attrs.items() if key not in _NO_TAGS}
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


def edit(path: str, patch: Patch) -> None:
    rasterio, lossy = require("rasterio", "geo"), patch.details["lossy"]
    # Only the file's own overviews are touched: its tags could name any other file for them.
    with require("tifffile", "images").TiffFile(path) as tiff:
        has_overviews = any(page.keyframe.is_reduced for page in tiff.pages)
    updating = partial(rasterio.open, path, "r+", driver="GTiff", IGNORE_COG_LAYOUT_BREAK="YES")
    with rasterio.Env(**_ALONE), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as file:
            structure, (height, width) = file.tags(ns="IMAGE_STRUCTURE"), file.block_shapes[0]
            overviews = has_overviews and (file.overviews(1), _resampling(file))
            same = {"tiled": True, "blockxsize": width} if file.profile["tiled"] else {}
        compression = "DEFLATE" if lossy else structure.get("COMPRESSION", "NONE")
        same |= {"blockysize": height, "interleave": structure.get("INTERLEAVE", "PIXEL")}
        same |= {"compress": compression, "predictor": structure.get("PREDICTOR", "1")}
        is_cog = structure.get("LAYOUT") == "COG"
        if lossy:
            _recode(path, "GTiff", **same)
        with updating() as file:
            for name, value in patch.details.get("properties", {}).items():
                if value is not None and value != getattr(file, name):
                    setattr(file, name, value)
            for band, tags in enumerate(patch.details.get("tags", ())):
                file.update_tags(band, **{k: v for k, v in tags.items() if k not in ("ns", "bidx")})
            changed = _update_bands(file, patch)
        if changed and compression != "NONE" and not is_cog:  # Grown tiles leave their room empty.
            _recode(path, "GTiff", if_alike=True, **same)
        if overviews and (changed or lossy):
            with updating() as file:
                file.build_overviews(*overviews)
        if is_cog:  # Its tiles must lie in order again.
            options = {"predictor": "NO" if same["predictor"] == "1" else "YES", "blocksize": width}
            options["overviews"] = "FORCE_USE_EXISTING" if overviews else "NONE"
            _recode(path, "COG", compress=compression, **options)


def _recode(path: str, driver: str, *, if_alike: bool = False, **options: Any) -> None:
    """`if_alike` leaves the file as it is where GDAL's copy would lack a tag."""
    with atomic.replacing(Path(path)) as draft:
        options |= {"bigtiff": "IF_SAFER", "copy_src_mdd": "YES"}
        require("rasterio.shutil", "geo").copy(path, draft, driver, **options)
        if if_alike and not _tags(path) <= _tags(draft):
            Path(path).replace(draft)


def _tags(path: str | Path) -> set[tuple[str, str]]:
    """Line by line, as GDAL's metadata is one tag whose order may change."""
    with require("tifffile", "images").TiffFile(path) as tiff:
        tags = (tag for tag in tiff.pages[0].tags if not tag.name.endswith(("Offsets", "Counts")))
        return {(tag.name, line) for tag in tags for line in str(tag.value).splitlines()}


def _update_bands(file: Any, patch: Patch) -> bool:
    """A run of rows at a time, in all bands, so that a tile is compressed only once."""
    dims, changed = patch.layout.dims, False
    folded = np.moveaxis(
        patch.layout.fold(patch.matrix), (dims.index("y"), dims.index("x")), (0, 1)
    )
    alphas = [band for band in file.indexes if file.colorinterp[band - 1].name == "alpha"]
    bands = [band for band in file.indexes if band not in alphas]
    flags = {flag.name for flag in file.mask_flag_enums[0]}
    has_mask = ".msk" in patch.details["sidecars"] or flags == {"per_dataset"}
    encodings = [
        Encoding(
            missing=tuple(it for it in (nodata, *patch.file.encoding.missing) if it is not None),
            scale=scale,
            offset=offset,
        )
        for nodata, scale, offset in zip(file.nodatavals, file.scales, file.offsets, strict=True)
    ]
    clipped = False
    for rows, values in patch.of(folded.reshape(*file.shape, -1)).slabs(file.block_shapes[0][0]):
        window = (rows.start, rows.stop), (0, file.width)
        pixels, valid = file.read(window=window), ~np.isnan(values).all(axis=-1)
        before = pixels.tobytes()
        for band, own in zip(bands, np.moveaxis(values, -1, 0), strict=True):
            stored, encoding = pixels[band - 1], encodings[band - 1]
            if has_mask or alphas:  # What stays hidden keeps its numbers.
                own = np.where(valid, own, encoding.values(stored, np.dtype(float)))
            clipped |= encoding.overflows(own, stored.dtype)
            patch.update(stored, own, encoding)
        for alpha in (pixels[band - 1] for band in alphas if "alpha" in flags):
            alpha[valid & (alpha == 0)] = np.iinfo(alpha.dtype).max
        if pixels.tobytes() != before:
            file.write(pixels, window=window)
            changed = True
        if has_mask:
            file.write_mask(valid, window=window)
    if clipped:
        warn("some fills lie beyond what the GeoTIFF's type holds at its scale, and are clipped")
    return changed or has_mask


def _resampling(file: Any) -> Any:
    """That of the overviews, if the file records it. Else the nearest pixel, as in GDAL."""
    methods = require("rasterio.enums", "geo").Resampling
    recorded = file.tags(ns="rio_overview").get("resampling")
    name = str(recorded or file.tags(ns="IMAGE_STRUCTURE").get("OVERVIEW_RESAMPLING")).lower()
    return methods.__members__.get(name, methods.nearest)
