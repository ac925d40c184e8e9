"""Decoding one image file at its full depth."""

import itertools
import re
from typing import IO, Any, NamedTuple

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_DEEP_MODES = {"1": "?", "I": "i4", "F": "f4", "I;16": "u2", "I;16L": "u2", "I;16B": "u2"}
_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\n]*\n)+(\d+)" * 3 + rb"\s")
_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)  # none, LZW, deflate, PackBits, LZMA, Zstandard
_ORIENTATION = 0x0112
_GEO_TAGS = ("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag", "GDAL_METADATA")


class Header(NamedTuple):
    size: tuple[int, ...]  # height, width
    channels: int  # without alpha
    dtype: np.dtype
    alpha: bool = False
    frames: int = 1
    pages: tuple[int, ...] = ()  # of a TIFF that has previews between its frames
    missing: tuple[float, ...] = ()
    geo: bool = False  # a TIFF that only GDAL reads in full
    format: str | None = None  # as in `SourceFile`
    previews: bool = False


def picture_layout(
    shape: tuple[int, ...], dtype: np.dtype, dim: str | None, coords: dict[str, Coordinate]
) -> Layout:
    """For pictures along `dim`, or for a single one."""
    dims = (*filter(None, [dim]), "y", "x", "channel")[: len(shape)]
    return Layout(shape=shape, dims=dims, coords=coords, attrs=picture_attrs(dtype), kind="xarray")


def picture_attrs(dtype: np.dtype) -> dict[str, Any]:
    """What an export to PNG takes its scale from."""
    return {"bits_per_sample": 8 * dtype.itemsize} if dtype in (np.uint8, np.uint16) else {}


def inspect(stream: IO[bytes]) -> Header:
    """What `decode` will give, without decoding."""
    head, geo = _head(stream), False
    if head.startswith(TIFF_MAGIC):
        with open_tiff(stream) as tiff:
            if not needs_pillow(tiff.pages[0]):
                return _inspect_tiff(tiff)._replace(geo=_is_geotiff(tiff))
            geo = _is_geotiff(tiff)
    if match := _NETPBM.match(head):
        kind, width, height, largest = map(int, match.groups())
        return Header(
            size=(height, width),
            channels=1 if kind in (2, 5) else 3,
            dtype=np.min_scalar_type(largest),
        )
    with _pillow(stream) as image:
        size = image.size[::-1]
        if image.format in ("JPEG", "MPO", "WEBP") and image.getexif().get(_ORIENTATION, 1) > 4:
            size = image.size
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        plain = image.mode != "P" and head[24:25] >= b"\x08" and "transparency" not in image.info
        format = "png" if image.format == "PNG" and frames == 1 and plain else None
        if _is_deep_png(head):
            alpha = bool(head[25] & 4) or "transparency" in image.info
            return Header(
                size=size,
                channels=3 if head[25] & 2 else 1,
                dtype=np.dtype("u2"),
                alpha=alpha,
                frames=frames,
                format=format,
            )
        grey = image.mode in ("L", "LA", *_DEEP_MODES)
        if image.mode == "P" and frames == 1:
            grey = not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()
        dtype = np.dtype(_DEEP_MODES.get(image.mode, "u1"))
        alpha = image.has_transparency_data and image.mode not in _DEEP_MODES
        return Header(
            size=size,
            channels=1 if grey else 3,
            dtype=dtype,
            alpha=alpha,
            frames=frames,
            geo=geo,
            format=format,
        )


def _is_geotiff(tiff: Any) -> bool:
    """GDAL reads one page, with its mask and its previews. Further pages make it a stack."""
    first, others = tiff.pages[0], itertools.islice(tiff.pages, 1, None)
    marked = first.is_geotiff or any(tag in first.tags for tag in _GEO_TAGS)
    marked = marked or (len(tiff.pages) > 1 and tiff.pages[1].keyframe.is_mask)
    return marked and not any(map(_is_frame, others))


def _is_frame(page: Any) -> bool:
    return not (page.keyframe.is_reduced or page.keyframe.is_mask)


def _inspect_tiff(tiff: Any) -> Header:
    page = tiff.pages[0]
    alpha = any(kind in (1, 2) for kind in page.extrasamples)
    frames, pages = tiff.series[0].size // page.size, []
    if len(tiff.pages) > frames:
        pages = [other for other in tiff.pages if _is_frame(other)]
        if any((other.shape, other.dtype) != (page.shape, page.dtype) for other in pages):
            raise ValueError("its pages differ in size or bit depth")
    nodata = float(page.tags.valueof("GDAL_NODATA", "nan"))  # of a GeoTIFF
    return Header(
        size=(page.imagelength, page.imagewidth),
        channels=page.samplesperpixel - alpha,
        dtype=page.dtype,
        alpha=alpha,
        frames=len(pages) or frames,
        pages=tuple(other.index for other in pages),
        missing=() if np.isnan(nodata) else (nodata,),
        format="tiff" if _is_lossless(page) else None,
        previews=bool(page.subifds) or 0 < len(pages) < len(tiff.pages),
    )


def _is_lossless(page: Any) -> bool:
    """Whether encoding its pixels again gives the same numbers, in the same form."""
    plain = page.bitspersample == 8 * page.dtype.itemsize and page.fillorder == 1
    return plain and page.compression in _LOSSLESS and page.photometric.name != "YCBCR"


def decode(stream: IO[bytes], header: Header, frames: range) -> list[np.ndarray]:
    """Frames as height x width x channels, masked where they are fully transparent."""
    pictures = []
    for pixels in _decode(stream, header, frames):
        pixels = pixels.reshape(*header.size, header.channels + header.alpha)
        if header.alpha:
            clear = np.repeat(pixels[..., -1:] == 0, header.channels, axis=-1)
            pixels = np.ma.MaskedArray(pixels[..., :-1], clear)
        pictures.append(pixels)
    return pictures


def _decode(stream: IO[bytes], header: Header, frames: range) -> list[np.ndarray]:
    head = _head(stream)
    if head.startswith(TIFF_MAGIC):
        with open_tiff(stream) as tiff:
            if not needs_pillow(tiff.pages[0]):
                pages = [tiff.pages[header.pages[n] if header.pages else n] for n in frames]
                return [np.moveaxis(p.asarray(), 0, -1 if p.axes[0] == "S" else 0) for p in pages]
    # Pillow would stretch or cut these to 8 bits.
    if match := _NETPBM.match(head):
        if match[1] in b"23":  # in decimal digits
            digits = re.sub(rb"#.*", b"", stream.read()[match.end() :])
            return [np.array(digits.split()).astype(header.dtype)]
        count = header.size[0] * header.size[1] * header.channels
        return [np.frombuffer(stream.read(), header.dtype.newbyteorder(">"), count, match.end())]
    if _is_deep_png(head):
        return [require("imagecodecs", "images").png_decode(stream.read())]
    pictures = []
    with _pillow(stream) as image:
        for number in frames:
            image.seek(number)
            frame = image
            if image.format in ("JPEG", "MPO", "WEBP"):
                frame = require("PIL.ImageOps", "images").exif_transpose(image)
            if frame.mode not in _DEEP_MODES:
                frame = frame.convert(("L" if header.channels == 1 else "RGB") + "A" * header.alpha)
            pictures.append(np.asarray(frame) != 0 if frame.mode == "1" else np.asarray(frame))
    return pictures


def open_tiff(stream: IO[bytes], ome_xml: str | None = None) -> Any:
    """This file alone: its own OME and Micro-Manager metadata can point to others."""
    tifffile = require("tifffile", "images")
    stream.seek(0)
    ome = {"omexml": ome_xml} if ome_xml else {"is_ome": False}
    return tifffile.TiffFile(stream, is_mmstack=False, is_ndtiff=False, **ome)


def _head(stream: IO[bytes]) -> bytes:
    head = stream.read(4096)
    stream.seek(0)
    return head


def _pillow(stream: IO[bytes]) -> Any:
    stream.seek(0)
    formats = ("PNG", "JPEG", "PPM", "BMP", "GIF", "TIFF", "WEBP", "JPEG2000")
    try:
        return require("PIL.Image", "images").open(stream, formats=formats)
    except OSError:
        raise OSError("it is not an image, or it is damaged") from None


def needs_pillow(page: Any) -> bool:
    """CMYK, or numbers into a palette. ImageJ's palette only tints the measured values."""
    indexed = page.photometric.name == "PALETTE" and page.bitspersample <= 8
    return page.photometric.name == "SEPARATED" or (indexed and not page.parent.is_imagej)


def _is_deep_png(head: bytes) -> bool:
    return head.startswith(b"\x89PNG") and head[24:25] == b"\x10"
