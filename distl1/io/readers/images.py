"""Folders and globs of images, and single files of one or many frames."""

import contextlib
import io
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs.encoding import Encoding
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Series
from distl1.io.inputs.stored_array import SourceFile, StoredArray
from distl1.io.readers import geotiff, hyperstacks, image_decoding
from distl1.io.readers.image_decoding import Header, picture_layout
from distl1.io.readers.input_file import InputFile, access_to
from distl1.io.readers.lazy_arrays import Box, RawArray
from distl1.storage import locations
from distl1.storage.locations import suffix

TIFF_SUFFIXES = {".tif", ".tiff", ".btf", ".tf8", ".gtiff", ".geotiff"}
SUFFIXES = TIFF_SUFFIXES | {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".jp2"}
SUFFIXES |= {".pgm", ".ppm", ".pbm", ".pnm"}


def open_many(files: dict[str, str]) -> StoredArray | None:
    """One column for each file, by name. None if they are stacks or GeoTIFFs, not pictures."""
    places, by_gdal = list(files.values()), geotiff.is_readable()
    if by_gdal and _needs_own_reader(places[0], _inspect(places[0])):
        return None
    headers = headers_of(places)
    if any(header.frames > 1 or (header.geo and by_gdal) for header in headers):
        return None
    if not by_gdal:
        pairs = zip(places, headers, strict=True)
        if located := [place for place, header in pairs if _needs_own_reader(place, header)]:
            if len({header.missing for header in headers}) > 1:  # Each has its own nodata.
                return None
            geotiff.accept_as_pictures(located, bands_as_columns=False)
    return open_pictures(files, headers)


def headers_of(places: list[str]) -> list[Header]:
    with ThreadPoolExecutor(16 if locations.is_url(places[0]) else 1) as pool:
        return list(pool.map(_inspect, places))


def open_pictures(files: dict[str, str], headers: list[Header]) -> StoredArray:
    """The first picture of each file as a column."""
    names, places = list(files), list(files.values())
    array = _Pictures(places, headers, _common(names, headers))
    coords = {"image": Coordinate(dims=("image",), values=np.array(names, object))}
    series = Series(dim="image", names=tuple(names), lengths=(1,) * len(names), stacked=True)
    return StoredArray(
        array=array,
        layout=replace(picture_layout(array.shape, array.dtype, "image", coords), series=series),
        access=access_to(places[0]),
        unit=(1, *array.shape[1:]),
        encoding=Encoding(missing=array.header.missing),
        locations=tuple(places),
        files=tuple(
            _file(place, it._replace(missing=array.header.missing))
            for place, it in zip(places, headers, strict=True)
        ),
    )


def _file(location: str, header: Header) -> SourceFile:
    details = {"pages": header.pages, "previews": header.previews}
    return SourceFile(location, None, header.format, Encoding(missing=header.missing), details)


def open_file(file: InputFile, *, in_series: bool) -> StoredArray:
    """The frames of a stack or an animation are the columns. A lone picture is the matrix."""
    with file.open() as stream:
        header, stack = image_decoding.inspect(stream), None
        if header.frames > 1 and suffix(file.location) in TIFF_SUFFIXES:
            stack = hyperstacks.inspect(stream, header)
    if header.frames == 1 and _needs_own_reader(file.location, header):
        if geotiff.is_readable():
            return geotiff.open_file(file, bands_last=in_series)
        bands = header.channels > 1 and not in_series
        geotiff.accept_as_pictures([file.location], bands_as_columns=bands)
    if header.frames == 1 and not in_series:
        return open_picture(file, header, "x" if header.channels in (1, 3) else "channel")
    stored = open_frames(file, header, stack.pages if stack else ())
    return hyperstacks.arranged(stored, stack) if stack else stored


def open_picture(file: InputFile, header: Header, sample_dim: str) -> StoredArray:
    frames = _Frames(file, header)
    picture = frames[tuple(slice(0, size) for size in frames.shape)][0]
    return replace(
        file.stored_array(picture),
        layout=picture_layout(picture.shape, picture.dtype, None, {}),
        access="memory",
        unit=None,
        encoding=Encoding(missing=header.missing),
        sample_dim=sample_dim,
        files=(_file(file.location, header),),
    )


def open_frames(file: InputFile, header: Header, pages: tuple[int, ...] = ()) -> StoredArray:
    """In the order of `pages`, or else in the file's own."""
    frames = _Frames(file, header._replace(pages=pages or header.pages))
    stored = file.stored_array((not pages and _contiguous_stack(file, frames)) or frames)
    layout = picture_layout(frames.shape, frames.dtype, "frame", {})
    files = (_file(file.location, frames.header),)
    return replace(stored, layout=layout, encoding=files[0].encoding, files=files)


def _needs_own_reader(location: str, header: Header) -> bool:
    tiff = suffix(location) in TIFF_SUFFIXES
    return header.geo or header.frames > 1 or (tiff and bool(geotiff.sidecars(location)))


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
        with image_decoding.open_tiff(stream) as tiff:
            series, *others = tiff.series
            if others or series.dataoffset is None or series.keyframe.axes not in ("YX", "YXS"):
                return None
            if image_decoding.needs_pillow(series.keyframe):
                return None
            dtype = frames.dtype.newbyteorder(tiff.byteorder)
            return RawArray(file.open, series.dataoffset, frames.shape, dtype)
