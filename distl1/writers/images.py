"""Pictures: a folder with one for each column, a TIFF stack, or a matrix as one picture."""

import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from distl1.contiguity import contiguous
from distl1.errors import InputError, InputWarning, require
from distl1.inputs.layout import Layout
from distl1.storage import locations
from distl1.writers.publish import Kind
from distl1.writers.streaming import bands, blocks

_SUFFIXES = {"png": ".png", "tiff": ".tif"}


def _holds_only_pictures(location: str) -> bool:
    fs, path = locations.filesystem(location)
    files = (PurePosixPath(file) for file in fs.find(path))
    ours = (file.suffix in _SUFFIXES.values() or file.name == ".DS_Store" for file in files)
    return fs.isdir(path) and all(ours)


FOLDER = Kind("folder of exported images", _holds_only_pictures)


def check_shape(layout: Layout, format: str, single_file: bool) -> None:
    if _is_one_picture(layout):
        return
    if layout.image_shape is None:
        raise InputError(f"a column of shape {layout.sample_shape} is no picture: try .npy or .nc")
    if format == "png" and single_file:
        raise InputError("a PNG file holds one picture: name a folder, or a .tif file for a stack")


def write_folder(matrix: Any, layout: Layout, location: str, name: str, *, format: str) -> None:
    encode = _png_encoder(matrix, layout, name) if format == "png" else _encode_tiff
    for stem, picture in zip(_stems(layout), _pictures(matrix, layout, location), strict=False):
        locations.write_bytes(locations.join(location, stem + _SUFFIXES[format]), encode(picture))


def write_file(matrix: Any, layout: Layout, path: str, name: str, *, format: str) -> None:
    pictures = _pictures(matrix, layout, path)
    if format == "png":
        Path(path).write_bytes(_png_encoder(matrix, layout, name)(next(pictures)))
        return
    with require("tifffile", "images").TiffWriter(path, bigtiff=matrix.nbytes > 2**31) as tiff:
        for picture in pictures:
            tiff.write(**_tiff_page(picture), contiguous=True)


def _is_one_picture(layout: Layout) -> bool:
    return len(layout.shape) == 2 or layout.dims == ("y", "x", "channel")


def _pictures(matrix: Any, layout: Layout, near: str) -> Iterator[np.ndarray]:
    if _is_one_picture(layout):
        yield layout.fold(np.concatenate(list(bands(matrix, near))))
        return
    for band in bands(matrix.T, near):
        yield from band.reshape(-1, *layout.image_shape or ())


def _stems(layout: Layout) -> list[str]:
    """The names that the images were read from, if those are safe and distinct, or numbers."""
    count = layout.matrix_shape[1]
    if layout.sample_dim == "image" and (names := layout.line_labels("image")):
        stems = [name.rpartition(".")[0] or name for name in names]
        parts = [part for stem in stems for part in stem.replace("\\", "/").split("/")]
        safe = all(part and part[0] != "." and part.isprintable() for part in parts)
        if safe and len(set(map(str.casefold, stems))) == count:
            return stems
    return [f"{number:0{max(4, len(str(count)))}}" for number in range(count)]


def _tiff_page(picture: np.ndarray) -> dict[str, Any]:
    data = picture * np.uint8(255) if picture.dtype == np.bool_ else picture.astype(np.float32)
    return {"data": data, "photometric": "rgb" if picture.ndim == 3 else "minisblack"}


def _encode_tiff(picture: np.ndarray) -> bytes:
    content = io.BytesIO()
    require("tifffile", "images").imwrite(content, **_tiff_page(picture))
    return content.getvalue()


def _png_encoder(matrix: Any, layout: Layout, name: str) -> Callable[[np.ndarray], bytes]:
    """All pictures share one scale: that of the input's pixels, where it had any."""
    codecs = require("imagecodecs", "images")
    deep = layout.attrs.get("bits_per_sample") == 16 and matrix.dtype != np.bool_
    white = 65535 if deep else 255
    dtype = np.min_scalar_type(white)
    if matrix.dtype == np.bool_:
        low, high = 0.0, 1.0
    elif "bits_per_sample" in layout.attrs:
        low, high = -white if name == "residual" else 0, white
    else:
        ends = [(np.fmin.reduce(b, None), np.fmax.reduce(b, None)) for _, b in blocks(matrix)]
        low, high = (float(np.nan_to_num(f.reduce(ends, None))) for f in (np.fmin, np.fmax))
        if name == "residual":
            low, high = min(low, -high), max(high, -low)
        note = (
            f"in the PNG output black is {low:.6g} and white is {high:.6g}: TIFF keeps the values"
        )
        warnings.warn(note, InputWarning, stacklevel=2)

    def encode(picture: np.ndarray) -> bytes:
        picture = np.atleast_3d(picture).astype(float)
        scaled = np.nan_to_num((picture - low) * (white / (high - low or 1)))
        pixels = np.clip(np.rint(scaled), 0, white).astype(dtype)
        if (gaps := np.isnan(picture).any(axis=2, keepdims=True)).any():  # become transparent
            opacity = pixels[..., 3:] if pixels.shape[2] == 4 else dtype.type(white)
            pixels = np.concatenate([pixels[..., :3], opacity * ~gaps], axis=2)
        return bytes(codecs.png_encode(contiguous(pixels)))

    return encode
