"""A file at a path or a URL, and the arrays that are read from it piece by piece."""

import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from distl1.storage import locations
from distl1.storage.field import Access, Field
from distl1.storage.layout import Layout

Box = tuple[slice, ...]

_BYTES_PER_READ = 2**24


class File:
    """`location` is what the user named. `path` is where it is read, perhaps a temporary copy."""

    def __init__(self, location: str) -> None:
        self.location = self.path = location
        self.access = access_to(location)
        self._stamp = self._current_stamp()

    @classmethod
    def scratch(cls, location: str) -> "File":
        """An empty local stand-in for `location`, which is deleted along with this object."""
        handle, path = tempfile.mkstemp(prefix="distl1-")
        os.close(handle)
        file = cls(path)
        file.location, file.access, file._stamp = location, "driver", None
        weakref.finalize(file, Path(path).unlink, missing_ok=True)
        return file

    @property
    def suffix(self) -> str:
        return suffix(self.location)

    def open(self) -> IO[bytes]:
        if not locations.is_url(self.path):
            return Path(self.unchanged_path()).open("rb")
        fs, path = locations.filesystem(self.path)
        return fs.open(path, "rb", block_size=2**20)

    def unchanged_path(self) -> str:
        if self._stamp not in (None, self._current_stamp()):
            raise OSError("the file has changed since it was opened")
        return self.path

    def local(self) -> "File":
        """This file, or a downloaded copy, for a library that takes only paths."""
        if not locations.is_url(self.path):
            return self
        copy, (fs, path) = File.scratch(self.location), locations.filesystem(self.path)
        options = {"block_size": 0} if self.path.startswith("http") else {}  # Needs no ranges.
        with fs.open(path, "rb", **options) as remote, Path(copy.path).open("wb") as target:
            shutil.copyfileobj(remote, target, _BYTES_PER_READ)
        return copy

    def seekable(self) -> "File":
        """This file, or a copy if its web server cannot send parts of it."""
        if not self.path.startswith("http"):
            return self
        fs, path = locations.filesystem(self.path)
        try:
            with fs.open(path, "rb", cache_type="none") as remote:
                remote.seek(1)
                remote.read(1)
        except ValueError:
            return self.local()
        return self

    def field(self, array: Any, unit: tuple[int, ...] | None = None) -> Field:
        """By default the unit is one index of the first axis."""
        unit = unit or (1, *array.shape[1:])
        return Field(array, Layout(array.shape), self.access, unit, locations=(self.location,))

    def _current_stamp(self) -> tuple[int, int] | None:
        if locations.is_url(self.path):
            return None
        status = Path(self.path).stat()
        return status.st_size, status.st_mtime_ns


def access_to(location: str) -> Access:
    return "driver" if "memory://" in location else "shared"


def suffix(location: str) -> str:
    return Path(locations.redact(location).partition("::")[0]).suffix.lower()


class RawArray:
    """An array in C order, from some offset of a stream on."""

    def __init__(
        self, opener: Callable[[], IO[bytes]], offset: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.opener, self.offset, self.shape, self.dtype = opener, offset, shape, dtype
        self.stored_shape = shape  # `shape` may be cut down afterwards.

    def __getitem__(self, box: Box) -> np.ndarray:
        with self.opener() as stream:
            return self._read(stream, box)

    def _read(self, stream: IO[bytes], box: Box) -> np.ndarray:
        block = np.empty([s.stop - s.start for s in box], self.dtype)
        _, length, *rest = self.stored_shape
        item = math.prod(rest) * self.dtype.itemsize
        # Leap over what is not wanted only where that saves more than a read costs.
        leap = (length - block.shape[1]) * item > 2**20
        span = box[1] if leap else slice(0, length)
        step = 1 if leap else max(1, _BYTES_PER_READ // (length * item))
        for done in range(0, len(block), step):
            part = block[done : done + step]
            stream.seek(self.offset + ((box[0].start + done) * length + span.start) * item)
            content = stream.read(size := len(part) * (span.stop - span.start) * item)
            if len(content) < size:
                raise EOFError("the file is cut short")
            stored = np.frombuffer(content, self.dtype).reshape(len(part), -1, *rest)
            part[...] = stored[:, slice(None) if leap else box[1], *box[2:]]
        return block


class Stateful:
    """Keeps a decoder between reads, for one thread at a time. A copy starts without it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.decoder: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"lock": None, "decoder": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"lock": threading.Lock()}


class Transposed:
    """An array that is stored in Fortran order."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape[::-1], array.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.array[box[::-1]].T


def transposed(field: Field) -> Field:
    array = Transposed(field.array)
    return replace(field, array=array, layout=Layout(array.shape), unit=(field.unit or ())[::-1])
