"""GeoTIFF, read by GDAL through rasterio. Its grid is described as CF and rioxarray do."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from distl1.core.errors import InputError, MissingExtra, require, warn
from distl1.io.inputs.encoding import Encoding
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout, Metadata
from distl1.io.inputs.stored_array import SourceFile, StoredArray
from distl1.io.readers.image_decoding import TIFF_MAGIC, needs_pillow, open_tiff, picture_attrs
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import Box, Concatenated, Rearranged
from distl1.storage import locations

# The files beside a TIFF that GDAL may read: after its whole name, and in place of its ending.
_ADDED_ENDINGS = (".aux.xml", ".msk")
_WORLD_ENDINGS = (".tfw", ".tifw", ".wld")
SIDECAR_ENDINGS = (*_ADDED_ENDINGS, *_WORLD_ENDINGS, ".ovr", ".prj")
_NAME = "/input/image.tif"
# As GDAL writes them into a TIFF's tag, and into an .aux.xml.
_BAND_NUMBER = re.compile(r'(?:role="|<)(scale|offset|nodatavalues?)\b[^>]*>([^<]+)<', re.I)


def sidecars(location: str) -> dict[str, str]:
    """Those that exist, by their endings."""
    if locations.is_url(location) and "?" in location:  # A signed URL names one file.
        return {}
    stem = location[: len(location) - len(locations.suffix(location))]
    names = {ending: location + ending for ending in _ADDED_ENDINGS}
    names |= {ending: stem + ending for ending in _WORLD_ENDINGS}
    options = locations.options_of(location)
    found = {ending: locations.with_options(name, options) for ending, name in names.items()}
    return {ending: name for ending, name in found.items() if locations.exists(name)}


def is_readable() -> bool:
    return find_spec("rasterio") is not None


def accept_as_pictures(places: list[str], *, bands_as_columns: bool) -> None:
    """Without rasterio, pass the files whose pixels are their values, and say what is lost."""
    for place in places:
        if feature := "several bands" if bands_as_columns else _feature_for_gdal(place):
            raise MissingExtra(
                f"{locations.redact(place)} is a GeoTIFF with {feature}, which needs rasterio: "
                "install distl1 with its 'geo' extra (in a clone: pip install '.[geo]')"
            )
    note = (
        "without distl1's 'geo' extra a GeoTIFF is read as a plain picture: its projection and "
        "coordinates are lost, and the grids of several files are not compared"
    )
    warn(note)


def _feature_for_gdal(location: str) -> str | None:
    """What makes the values differ from the pixels of a picture, if anything does."""
    beside = sidecars(location)
    with InputFile(location).open() as stream, open_tiff(stream) as tiff:
        if ".msk" in beside or any(page.keyframe.is_mask for page in tiff.pages):
            return "a mask"
        if needs_pillow(tiff.pages[0]):
            return "a palette or CMYK colours"
        described = str(tiff.pages[0].tags.valueof("GDAL_METADATA", ""))
    if ".aux.xml" in beside:
        with InputFile(beside[".aux.xml"]).open() as stream:
            described += stream.read().decode(errors="replace")
    for name, number in _BAND_NUMBER.findall(described):
        neutral = {"scale": 1, "offset": 0}.get(name.lower())
        if neutral is None:
            return "a nodata value in its .aux.xml"
        if float(number) != neutral:
            return "a scale or an offset"
    return None


def open_file(file: InputFile, *, bands_last: bool = False) -> StoredArray:
    """One band is the matrix. Several are its columns, unless they are a picture's channels."""
    folder = _Folder(file)
    with folder.opened() as dataset:
        bands = [i for i in dataset.indexes if dataset.colorinterp[i - 1].name != "alpha"]
        for alpha in set(dataset.indexes) - set(bands):
            _warn_if_measured(dataset, alpha)
        stored = _stored_bands(file, folder, dataset, bands)
        world = folder.world_transform() if dataset.transform.is_identity else None
        details = _for_a_copy(dataset, list(folder.sidecars), world)
        layout = _layout(dataset, bands, stored, world)
    axes = (1, 2) if len(bands) == 1 else (1, 2, 0) if bands_last else (0, 1, 2)
    band_dim = "channel" if bands_last else "band"
    coords = {
        band_dim if name == "band" else name: replace(c, dims=(band_dim,))
        if "band" in c.dims
        else c
        for name, c in layout.coords.items()
        if len(bands) > 1 or "band" not in c.dims
    }
    shape = tuple(layout.shape[axis] for axis in axes)
    dims = tuple((band_dim, "y", "x")[axis] for axis in axes)
    return replace(
        stored,
        array=Rearranged(stored.array, axes, shape),
        layout=replace(layout, shape=shape, dims=dims, coords=coords),
        unit=stored.unit and tuple(stored.unit[axis] for axis in axes),
        sample_dim=band_dim if len(bands) > 1 else None,
        locations=(file.location, *(sidecar.location for sidecar in folder.sidecars.values())),
        files=(SourceFile(file.location, None, "geotiff", stored.encoding, details),),
    )


def _for_a_copy(dataset: Any, sidecars: list[str], world: Any) -> dict[str, Any]:
    """A copy has no sidecars, so it is told what they say."""
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    lossy = structure.get("COMPRESSION", "").endswith(("JPEG", "WEBP", "JXL"))
    lossy = lossy or float(structure.get("MAX_Z_ERROR", 0)) > 0
    tags = [dataset.tags(band) for band in (0, *dataset.indexes)]
    details = {
        "sidecars": sidecars,
        "lossy": lossy and structure["COMPRESSION"],
        "statistics": any("STATISTICS_MEAN" in each for each in tags),
    }
    if not sidecars:
        return details
    names = "crs", "nodata", "scales", "offsets", "descriptions", "units"
    said = {name: getattr(dataset, name) for name in names}
    said |= {"gcps": dataset.gcps} if dataset.gcps[0] else {"transform": world or dataset.transform}
    return details | {"properties": said, "tags": tags}


def _warn_if_measured(dataset: Any, alpha: int) -> None:
    """GDAL marks the fourth of four 8-bit bands as alpha by default, also near infrared."""
    middle = tuple((max(size // 2 - 32, 0), min(size // 2 + 32, size)) for size in dataset.shape)
    if len(np.unique(dataset.read(alpha, window=middle))) > 2:
        note = (
            f"band {alpha} of the GeoTIFF is marked as alpha, so it is left out and its zeros are "
            "gaps. If it holds data, set its colour interpretation to undefined"
        )
        warn(note)


def _stored_bands(
    file: InputFile, folder: "_Folder", dataset: Any, bands: list[int]
) -> StoredArray:
    encodings = [
        Encoding(
            missing=() if nodata is None or np.isnan(nodata) else (nodata,),
            scale=dataset.scales[band - 1],
            offset=dataset.offsets[band - 1],
        )
        for band in bands
        for nodata in [dataset.nodatavals[band - 1]]
    ]
    together = dataset.profile.get("interleave") == "pixel"
    unit = (len(bands) if together else 1, *dataset.block_shapes[0])
    if len(set(encodings)) == 1:
        stored = file.stored_array(_Bands(folder, dataset, bands), unit)
        return replace(stored, encoding=encodings[0])
    parts = [
        replace(file.stored_array(_Bands(folder, dataset, [band])), encoding=encoding)
        for band, encoding in zip(bands, encodings, strict=True)
    ]
    return file.stored_array(Concatenated(parts, axis=0), unit)


def _layout(dataset: Any, bands: list[int], stored: StoredArray, world: Any) -> Layout:
    """As band, y, x."""
    coords = {"band": Coordinate(dims=("band",), values=np.array(bands))}
    attrs = {} if stored.encoding.packed else picture_attrs(stored.array.dtype)
    descriptions = [dataset.descriptions[band - 1] or "" for band in bands]
    if len(bands) > 1 and any(descriptions):
        coords["description"] = Coordinate(dims=("band",), values=np.array(descriptions, object))
    elif descriptions[0]:
        attrs["long_name"] = descriptions[0]
    if len(units := {dataset.units[band - 1] for band in bands}) == 1 and all(units):
        attrs["units"] = units.pop()
    if grid := _grid(dataset, world or dataset.transform):
        coords |= grid
        attrs["grid_mapping"] = "spatial_ref"
    return Layout(
        shape=stored.array.shape,
        dims=("band", "y", "x"),
        coords=coords,
        attrs=attrs,
        kind="xarray",
        metadata=Metadata(attrs=dataset.tags()),
    )


def _grid(dataset: Any, transform: Any) -> dict[str, Coordinate]:
    """The projection, and the pixels' centres unless the grid is turned."""
    points, points_crs = dataset.gcps
    crs, rpcs = dataset.crs or points_crs, dataset.tags(ns="RPC")
    if transform.is_identity and not (crs or points or rpcs):
        return {}
    attrs = {"GeoTransform": " ".join(map(repr, transform.to_gdal()))}
    attrs |= {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()} if crs else {}
    mapping: dict[str, Any] = dict(attrs)
    if points:
        mapping["control_points"] = [[p.row, p.col, p.x, p.y, p.z] for p in points]
    if rpcs:
        mapping["rational_polynomials"] = rpcs
    coords = {"spatial_ref": Coordinate(dims=(), values=np.array(0, np.int32), attrs=mapping)}
    if transform.b or transform.d or transform.is_identity:
        return coords
    for dim, size, origin, step, angle, direction in (
        ("y", dataset.height, transform.f, transform.e, "latitude", "north"),
        ("x", dataset.width, transform.c, transform.a, "longitude", "east"),
    ):
        attrs = {"axis": dim.upper()}
        if crs and crs.is_geographic:
            attrs |= {"standard_name": angle, "units": f"degrees_{direction}"}
        elif crs:
            attrs |= {"standard_name": f"projection_{dim}_coordinate", "units": crs.linear_units}
        centres = origin + step * (np.arange(size) + 0.5)
        coords[dim] = Coordinate(dims=(dim,), values=centres, attrs=attrs)
    return coords


class _Bands:
    """Opens its file for each read, so it can be sent to a worker and holds nothing open."""

    def __init__(self, folder: "_Folder", dataset: Any, bands: list[int]) -> None:
        self.folder, self.bands, self.shape = folder, bands, (len(bands), *dataset.shape)
        kind = dataset.dtypes[0]
        self.dtype = np.dtype(complex if kind.startswith("complex") else kind)
        flags = {flag.name for band in bands for flag in dataset.mask_flag_enums[band - 1]}
        self.masked = bool(flags - {"all_valid", "nodata"}) or not flags

    def __getitem__(self, box: Box) -> np.ndarray:
        bands, window = self.bands[box[0]], tuple((span.start, span.stop) for span in box[1:])
        with self.folder.opened() as dataset:
            try:
                return dataset.read(bands, window=window, masked=self.masked)
            except OSError as error:  # Its own message only points to its cause.
                raise OSError(str(error.__cause__ or error)) from error


class _Folder:
    """All that GDAL gets to see: one TIFF and its sidecars.

    Left to itself it would open whatever lies under such names, also a VRT, which can name any
    file or host. It would also need credentials of its own.
    """

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self.sidecars = {end: InputFile(name) for end, name in sidecars(file.location).items()}
        if mask := self.sidecars.get(".msk"):
            with mask.open() as stream:
                if not stream.read(4).startswith(TIFF_MAGIC):
                    raise InputError(f"{locations.redact(mask.location)} is no TIFF mask")

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        rasterio = require("rasterio", "geo")
        self.file.unchanged_path()  # GDAL would hide the cause.
        warnings.filterwarnings("ignore", "Dataset has no geotransform", module="rasterio")
        with rasterio.open(_NAME, driver="GTiff", opener=self) as dataset:
            yield dataset

    def world_transform(self) -> Any:
        """That of the world file, if any. GDAL cannot read one through an opener."""
        for ending in filter(self.sidecars.__contains__, _WORLD_ENDINGS):
            with self.sidecars[ending].open() as stream:
                return require("affine", "geo").loadsw(stream.read().decode())
        return None

    def _files(self) -> dict[str, InputFile]:
        added = (ending for ending in _ADDED_ENDINGS if ending in self.sidecars)
        return {_NAME: self.file} | {_NAME + ending: self.sidecars[ending] for ending in added}

    # The part of fsspec's interface that rasterio calls.

    def open(self, path: str, mode: str = "rb") -> Any:
        if not self.isfile(path) or "r" not in mode or "+" in mode:
            raise FileNotFoundError(path)
        return self._files()[path].open()

    def isfile(self, path: str) -> bool:
        return path in self._files()

    def isdir(self, path: str) -> bool:
        return path.rstrip("/") == _NAME.rpartition("/")[0]

    def ls(self, path: str) -> list[str]:
        return list(self._files()) if self.isdir(path) else []

    def size(self, path: str) -> int:
        if not self.isfile(path):
            return 0
        with self.open(path) as stream:
            return int(stream.seek(0, io.SEEK_END))

    def modified(self, path: str) -> int:
        return 0
