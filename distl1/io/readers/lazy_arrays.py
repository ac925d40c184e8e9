"""Building blocks for arrays that are read from a file a box at a time."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import IO, Any

import numpy as np

from distl1.core.errors import JobError, explained
from distl1.io.inputs.encoding import PLAIN
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.storage.grid import overlapping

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


class Concatenated:
    """Arrays end to end along an axis. If their encodings differ, each is decoded as it is read."""

    def __init__(self, parts: Sequence[StoredArray], axis: int) -> None:
        self.parts, self.axis, first = parts, axis, parts[0]
        self.edges = tuple(accumulate((part.array.shape[axis] for part in parts), initial=0))
        self.shape = (*first.array.shape[:axis], self.edges[-1], *first.array.shape[axis + 1 :])
        kinds = {(part.encoding, part.array.dtype.newbyteorder("=")) for part in parts}
        self.decodes = len(kinds) > 1 or any(getattr(p.array, "decodes", False) for p in parts)
        self.encoding = PLAIN if self.decodes else first.encoding
        self.masked = not self.decodes and any(part.masked for part in parts)
        decoded = np.result_type(*(encoding.dtype(dtype) for encoding, dtype in kinds))
        self.dtype = decoded if self.decodes else kinds.pop()[1]

    def with_missing(self, sentinels: tuple[float, ...]) -> "Concatenated":
        return Concatenated([part.with_missing(sentinels) for part in self.parts], self.axis)

    def __getitem__(self, box: Box) -> np.ndarray:
        shape, span = [s.stop - s.start for s in box], box[self.axis]
        block = np.ma.masked_all(shape, self.dtype) if self.masked else np.empty(shape, self.dtype)
        before, after = box[: self.axis], box[self.axis + 1 :]
        for index, start, stop in overlapping(self.edges, span.start, span.stop):
            part, edge = self.parts[index], self.edges[index]
            with explained(f"the input is corrupt or gone in {part.locations[0]}", JobError):
                numbers = part.array[*before, slice(start - edge, stop - edge), *after]
            place = (*[slice(None)] * self.axis, slice(start - span.start, stop - span.start))
            block[place] = part.encoding.values(numbers, self.dtype) if self.decodes else numbers
        return block


class Unflattened:
    """An array whose first axis stands for several, in C order."""

    def __init__(self, array: Any, leading: tuple[int, ...]) -> None:
        self.array, self.leading, self.dtype = array, leading, array.dtype
        self.shape, self.masked = (*leading, *array.shape[1:]), getattr(array, "masked", False)

    def __getitem__(self, box: Box) -> np.ndarray:
        outer, inner = box[: len(self.leading)], box[len(self.leading) :]
        wanted = np.ravel_multi_index(np.mgrid[outer], self.leading).ravel()
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        blocks = [self.array[slice(int(run[0]), int(run[-1]) + 1), *inner] for run in runs]
        block = np.ma.concatenate(blocks) if self.masked else np.concatenate(blocks)
        return block.reshape([s.stop - s.start for s in box])


class Rearranged:
    """An array with its axes in another order, repeated along those that it lacks.

    `axes` has, for each axis of `shape`, the array's own axis or None. Any others have one index.
    """

    def __init__(self, array: Any, axes: Sequence[int | None], shape: tuple[int, ...]) -> None:
        self.array, self.axes, self.shape, self.dtype = array, axes, shape, array.dtype
        self.masked = np.ma.isMaskedArray(array) or getattr(array, "masked", False)
        self.decodes = getattr(array, "decodes", False)

    def with_missing(self, sentinels: tuple[float, ...]) -> "Rearranged":
        return Rearranged(self.array.with_missing(sentinels), self.axes, self.shape)

    def __getitem__(self, box: Box) -> np.ndarray:
        own = [slice(0, 1)] * len(self.array.shape)
        for axis, span in zip(self.axes, box, strict=True):
            if axis is not None:
                own[axis] = span
        return rearrange(self.array[tuple(own)], self.axes, tuple(s.stop - s.start for s in box))


def rearrange(array: Any, axes: Sequence[int | None], shape: tuple[int, ...]) -> Any:
    """What `Rearranged` stands for, of a NumPy or Dask array."""
    if np.ma.isMaskedArray(array):
        data, mask = (rearrange(a, axes, shape) for a in (array.data, np.ma.getmaskarray(array)))
        return np.ma.MaskedArray(data, mask)
    kept = [axis for axis in axes if axis is not None]
    array = array.transpose(*kept, *(axis for axis in range(array.ndim) if axis not in kept))
    array = array.reshape([1 if axis is None else n for axis, n in zip(axes, shape, strict=True)])
    return array if array.shape == shape else np.broadcast_to(array, shape)


def transposed(stored: StoredArray, axes: Sequence[int] | None = None) -> StoredArray:
    """By default all axes are reversed, for an array that is stored in Fortran order."""
    order = range(len(stored.array.shape))[::-1] if axes is None else axes
    shape = tuple(stored.array.shape[axis] for axis in order)
    unit = stored.unit and tuple(stored.unit[axis] for axis in order)
    array = Rearranged(stored.array, order, shape)
    return replace(stored, array=array, layout=Layout(shape), unit=unit)
