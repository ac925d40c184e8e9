"""Folders and globs of images, and single files of one or many frames."""

import contextlib
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from os.path import commonpath
from pathlib import Path
from typing import IO

import numpy as np

from distl1.errors import InputError, InputWarning
from distl1.inputs.encoding import Encoding
from distl1.inputs.labels import Coordinate
from distl1.inputs.stored_array import StoredArray
from distl1.readers import image_decoding
from distl1.readers.image_decoding import Header, picture_layout
from distl1.readers.input_file import InputFile, access_to, suffix
from distl1.readers.lazy_arrays import Box, RawArray
from distl1.storage import locations

SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".jp2"}
SUFFIXES |= {".pgm", ".ppm", ".pbm", ".pnm"}


def open_many(location: str, files: list[str], root: str | None) -> StoredArray:
    """One column for each image among `files`, which lie under `root` if a folder was named."""
    base = root or commonpath([file.rpartition("/")[0] for file in files])
    # `commonpath` drops one slash of a URL's "//", so names are counted in parts.
    depth = len([part for part in base.split("/") if part])
    named = {"/".join([part for part in file.split("/") if part][depth:]): file for file in files}
    names = sorted(filter(_is_image, named), key=natural_order)
    skipped = sorted(named.keys() - set(names), key=natural_order)
    if not names:
        found = f", only {_some(skipped)}: name one file" if skipped else ""
        raise InputError(f"{locations.redact(location)} is no Zarr store and has no images{found}")
    if skipped:
        note = (
            f"skipped {len(skipped)} of {len(named)} files, which are no images: {_some(skipped)}"
        )
        warnings.warn(note, InputWarning, stacklevel=2)
    files = [named[name] for name in names]
    with ThreadPoolExecutor(16 if locations.is_url(location) else 1) as pool:
        headers = list(pool.map(_inspect, files))
    array = _Pictures(files, headers, _common(names, headers))
    coords = {"image": Coordinate(("image",), np.array(names, object))}
    layout = picture_layout(array.shape, array.dtype, "image", coords)
    # A link may lead out of the folder, to where an output could replace its target.
    places = (root, *(file for file in files if Path(file).is_symlink())) if root else tuple(files)
    unit = (1, *array.shape[1:])
    return StoredArray(
        array, layout, access_to(location), unit, Encoding(array.header.missing), places
    )


def open_file(file: InputFile) -> StoredArray:
    """The frames of a stack or an animation are the columns. A lone picture is the matrix."""
    with file.open() as stream:
        header = image_decoding.inspect(stream)
    frames, encoding = _Frames(file, header), Encoding(header.missing)
    if header.frames == 1:
        picture = frames[tuple(slice(0, size) for size in frames.shape)][0]
        layout = picture_layout(picture.shape, picture.dtype, None, {})
        return StoredArray(
            picture, layout, encoding=encoding, locations=(file.location,), sample_dim="x"
        )
    layout = picture_layout(frames.shape, frames.dtype, "frame", {})
    field = file.stored_array(_contiguous_stack(file, frames) or frames)
    return replace(field, layout=layout, encoding=encoding)


def natural_order(name: str) -> tuple[list[list[str | int]], str]:
    """A sort key that puts frame2 before frame10."""
    parts = (re.split(r"([0-9]+)", part) for part in name.casefold().split("/"))
    return [[int(run) if i % 2 else run for i, run in enumerate(runs)] for runs in parts], name


def _is_image(name: str) -> bool:
    return suffix(name) in SUFFIXES


def _some(names: list[str]) -> str:
    return ", ".join(names[:3] + ["..."] * (len(names) > 3))


@contextlib.contextmanager
def _opened(location: str) -> Iterator[IO[bytes]]:
    """The whole file in one request, with its name in any error."""
    try:
        if locations.is_url(location):
            fs, path = locations.filesystem(location)
            yield io.BytesIO(fs.cat_file(path))
        else:
            with Path(location).open("rb") as stream:
                yield stream
    except (OSError, ValueError, RuntimeError, SyntaxError, IndexError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OSError(locations.redact(f"{location}: {cause}")) from error


def _inspect(location: str) -> Header:
    with _opened(location) as stream:
        return image_decoding.inspect(stream)


def _common(names: list[str], headers: list[Header]) -> Header:
    """What all the images are read as. Grey ones among colour ones become colour."""

    def kind(header: Header) -> str:
        bands = "" if header.channels in (1, 3) else f" in {header.channels} bands"
        return f"{header.size[1]} x {header.size[0]} pixels of {header.dtype.name}{bands}"

    usual, count = Counter(map(kind, headers)).most_common(1)[0]
    for name, header in zip(names, headers, strict=True):
        if header.frames > 1:
            raise InputError(f"{name} holds {header.frames} frames: name that file by itself")
        if kind(header) != usual:
            raise InputError(
                f"{name} has {kind(header)}, but {count} of the {len(names)} images have {usual}: "
                "move it away, or choose the images with a glob in quotes"
            )
    return headers[0]._replace(
        channels=max(header.channels for header in headers),
        alpha=any(header.alpha for header in headers),
        missing=tuple(sorted({number for header in headers for number in header.missing})),
    )


class _Stack:
    def __init__(self, count: int, header: Header) -> None:
        self.header, self.dtype, self.masked = header, header.dtype, header.alpha
        self.shape = (count, *header.size, header.channels)[: 3 + (header.channels > 1)]

    def _decode(self, numbers: range) -> Iterator[np.ndarray]:
        raise NotImplementedError

    def __getitem__(self, box: Box) -> np.ndarray:
        shape = [s.stop - s.start for s in box]
        block = np.ma.masked_all(shape, self.dtype) if self.masked else np.empty(shape, self.dtype)
        for i, picture in enumerate(self._decode(range(box[0].start, box[0].stop))):
            if self.header.channels == 1:
                picture = picture[..., 0]
            elif picture.shape[-1] == 1:
                picture = picture.repeat(self.header.channels, axis=-1)
            block[i] = picture[box[1:]]
        return block


class _Pictures(_Stack):
    def __init__(self, files: list[str], headers: list[Header], common: Header) -> None:
        super().__init__(len(files), common)
        kinds = {header: header for header in headers}  # Shared, so that they pickle small.
        self.files, self.headers = files, [kinds[header] for header in headers]

    def _decode(self, numbers: range) -> Iterator[np.ndarray]:
        for number in numbers:
            with _opened(self.files[number]) as stream:
                (picture,) = image_decoding.decode(stream, self.headers[number], range(1))
            yield picture


class _Frames(_Stack):
    def __init__(self, file: InputFile, header: Header) -> None:
        super().__init__(header.frames, header)
        self.file = file

    def _decode(self, numbers: range) -> Iterator[np.ndarray]:
        with self.file.open() as stream:
            yield from image_decoding.decode(stream, self.header, numbers)


def _contiguous_stack(file: InputFile, frames: _Frames) -> RawArray | None:
    """ImageJ lists only the first page of a large stack, and the others follow it unmarked."""
    with file.open() as stream:
        if not stream.read(4).startswith(image_decoding.TIFF_MAGIC) or frames.masked:
            return None
        stream.seek(0)
        with image_decoding.open_tiff(stream) as tiff:
            series, *others = tiff.series
            if others or series.dataoffset is None or series.keyframe.axes not in ("YX", "YXS"):
                return None
            if image_decoding.needs_pillow(series.keyframe):
                return None
            dtype = frames.dtype.newbyteorder(tiff.byteorder)
            return RawArray(file.open, series.dataoffset, frames.shape, dtype)
