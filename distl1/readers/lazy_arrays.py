"""Building blocks for arrays that are read from a file a box at a time."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import numpy as np

from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray

Box = tuple[slice, ...]

_BYTES_PER_READ = 2**24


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


def transposed(field: StoredArray) -> StoredArray:
    array = Transposed(field.array)
    return replace(field, array=array, layout=Layout(array.shape), unit=(field.unit or ())[::-1])
