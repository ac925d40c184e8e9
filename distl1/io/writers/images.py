"""Pictures: a folder with one for each column, a matrix as one picture, or a changed PNG."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.errors import InputError, require, warn
from distl1.io.inputs.layout import Layout
from distl1.io.writers.patches import Patch
from distl1.io.writers.publish import Kind, is_safe_name
from distl1.io.writers.streaming import bands, blocks
from distl1.storage import locations

_SUFFIXES = {"png": ".png", "tiff": ".tif"}
_NETPBM = (".pgm", ".ppm", ".pnm")
_PILLOW_FORMATS = {".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".gif": "GIF", ".pbm": "PPM"}
_PILLOW_FORMATS |= {".webp": "WEBP", ".jp2": "JPEG2000"}
OTHER_SUFFIXES = (*_NETPBM, *_PILLOW_FORMATS)


def _holds_only_pictures(location: str) -> bool:
    fs, path = locations.filesystem(location)
    files = (PurePosixPath(file) for file in fs.find(path))
    ours = (file.suffix in _SUFFIXES.values() or file.name == ".DS_Store" for file in files)
    return fs.isdir(path) and all(ours)


FOLDER = Kind(name="folder of exported images", is_at=_holds_only_pictures)


def check_shape(layout: Layout, *, single_picture: bool) -> None:
    if _is_one_picture(layout):
        return
    if layout.image_shape is None:
        raise InputError(f"a column of shape {layout.sample_shape} is no picture: try .npy or .nc")
    if single_picture:
        raise InputError("such a file holds one picture: name a folder, or a .tif file for a stack")


def write_folder(matrix: Any, layout: Layout, location: str, name: str, *, format: str) -> None:
    rounded = _rounder(matrix, layout, name) if format == "png" else None
    for stem, picture in zip(stems(layout), pictures(matrix, layout, location), strict=False):
        content = _encode(rounded(picture), ".png") if rounded else _encode_tiff(picture)
        locations.write_bytes(locations.join(location, stem + _SUFFIXES[format]), content)


def write_picture(matrix: Any, layout: Layout, path: str, name: str, *, suffix: str) -> None:
    picture = next(pictures(matrix, layout, path))
    picture = np.moveaxis(picture, 0, -1) if layout.dims[0] == "band" else picture
    Path(path).write_bytes(_encode(_rounder(matrix, layout, name)(picture), suffix))


def _is_one_picture(layout: Layout) -> bool:
    colour = layout.dims == ("band", "y", "x") and layout.shape[0] == 3
    return len(layout.shape) == 2 or layout.dims == ("y", "x", "channel") or colour


def pictures(matrix: Any, layout: Layout, near: str) -> Iterator[np.ndarray]:
    if _is_one_picture(layout):
        yield layout.fold(np.concatenate(list(bands(matrix, near))))
        return
    for band in bands(matrix.T, near):
        yield from band.reshape(-1, *layout.image_shape or ())


def stems(layout: Layout) -> list[str]:
    """The names that the images were read from, if those are safe and distinct, or numbers."""
    count = layout.matrix_shape[1]
    if layout.sample_dim == "image" and (names := layout.line_labels("image")):
        found = [name.rpartition(".")[0] or name for name in names]
        if all(map(is_safe_name, found)) and len(set(map(str.casefold, found))) == count:
            return found
    return [f"{number:0{max(4, len(str(count)))}}" for number in range(count)]


def tiff_page(picture: np.ndarray) -> dict[str, Any]:
    data = picture * np.uint8(255) if picture.dtype == np.bool_ else picture
    colour = picture.shape[2:] in ((3,), (4,))
    planar = {"planarconfig": "contig"} if picture.ndim == 3 else {}
    return {"data": data, "photometric": "rgb" if colour else "minisblack"} | planar


def _encode_tiff(picture: np.ndarray) -> bytes:
    content = io.BytesIO()
    require("tifffile", "images").imwrite(content, **tiff_page(picture))
    return content.getvalue()


def _rounder(matrix: Any, layout: Layout, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """All pictures share one scale: that of the input's pixels, where it had any."""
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
        warn(note)

    def rounded(picture: np.ndarray) -> np.ndarray:
        picture = np.atleast_3d(picture).astype(float)
        scaled = np.nan_to_num((picture - low) * (white / (high - low or 1)))
        pixels = np.clip(np.rint(scaled), 0, white).astype(dtype)
        if (gaps := np.isnan(picture).any(axis=2, keepdims=True)).any():  # become transparent
            opacity = pixels[..., 3:] if pixels.shape[2] == 4 else dtype.type(white)
            pixels = np.concatenate([pixels[..., :3], opacity * ~gaps], axis=2)
        return contiguous(pixels)

    return rounded


def _encode(pixels: np.ndarray, suffix: str) -> bytes:
    """Height x width x channels. Only a PNG keeps transparency."""
    if suffix == ".png":
        return bytes(require("imagecodecs", "images").png_encode(pixels))
    height, width, channels = pixels.shape
    pixels = pixels[..., :3] if channels >= 3 else pixels[..., 0]
    if suffix in _NETPBM:  # Pillow writes no 16-bit colour.
        header = f"P{3 + pixels.ndim}\n{width} {height}\n{np.iinfo(pixels.dtype).max}\n"
        return header.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()
    image, content = require("PIL.Image", "images").fromarray(pixels), io.BytesIO()
    image = image.convert("1", dither=0) if suffix == ".pbm" else image
    image.save(content, _PILLOW_FORMATS[suffix], quality=100, subsampling=0, lossless=True)
    return content.getvalue()


def frames(patch: Patch, height: int, width: int) -> Iterator[np.ndarray]:
    """Each picture of a file, as height x width x channels."""
    slabs = (slab for _, slab in patch.slabs())
    if patch.layout.dims[0] == "y":
        yield np.concatenate(list(slabs)).reshape(height, width, -1)
        return
    channels = 1 if patch.layout.dims[-1] == "x" else patch.layout.shape[-1]
    for slab in slabs:
        yield from slab.reshape(-1, height, width, channels)


def update_picture(patch: Patch, pixels: np.ndarray, values: np.ndarray, alpha: bool) -> bool:
    """As `Patch.update`. A transparent pixel that is filled becomes opaque."""
    colours = pixels[..., : pixels.shape[-1] - alpha]
    if colours.shape[-1] < values.shape[-1]:  # A grey picture among coloured ones was read as one.
        values = values.mean(axis=-1, keepdims=True, dtype=float)
    if not alpha:
        return patch.update(colours, values)
    shown = (pixels[..., -1] == 0) & ~np.isnan(values).any(axis=-1)
    pixels[shown, -1] = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    return patch.update(colours, np.where(np.isnan(values), colours, values)) or bool(shown.any())


def edit_png(path: str, patch: Patch) -> None:
    """The header and the pixels are encoded again, and every other chunk stays."""
    codecs, content = require("imagecodecs", "images"), Path(path).read_bytes()
    pixels = np.atleast_3d(codecs.png_decode(content)).copy()
    (values,) = frames(patch, *pixels.shape[:2])
    if not update_picture(patch, pixels, values, alpha=pixels.shape[-1] in (2, 4)):
        return
    new, kept = _chunks(bytes(codecs.png_encode(pixels))), [content[:8]]
    for kind, chunk in _chunks(content):
        if kind in (b"IHDR", b"IDAT"):
            kept += [each for own, each in new if own == kind]
            new = [(own, each) for own, each in new if own != kind]
        else:
            kept.append(chunk)
    Path(path).write_bytes(b"".join(kept))


def _chunks(png: bytes) -> list[tuple[bytes, bytes]]:
    found, start = [], 8
    while start < len(png):
        end = start + 12 + int.from_bytes(png[start : start + 4])
        found.append((png[start + 4 : start + 8], png[start:end]))
        start = end
    return found
