"""A scratch copy of the matrix from which whole rows or whole columns are cheap to read.

The matrix is cut into a grid of blocks. Each block is one file for each staged side, so it has one
writer and can be written twice. A file holds the block's lines, raw, in pieces of a fixed number
of lines, each followed by a checksum. Weights, where a block has any, are a second such file.
Nothing has a default: what is absent or damaged is an error.
"""

import contextlib
import io
import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from distl1.core.alignment import contiguous
from distl1.core.errors import JobError, refuse_newer, storage_errors
from distl1.core.panels import SIDES, Side
from distl1.storage import locations
from distl1.storage.atomic import replacing
from distl1.storage.grid import Grid, overlapping

STAGING_FOLDER = ".staging"

FORMAT = 1
PIECE_BYTES = 2**17
UPLOAD_BYTES = 2**23
_TRAILER = struct.Struct("<QQ")  # the checksum; whether the block has weights
_MANIFEST = "staging.json"

Cell = tuple[int, int]


class ScratchError(JobError):
    """The scratch copy cannot be written or trusted."""


class _File(NamedTuple):
    """One block as seen from one side."""

    name: str
    lines: range
    entries: slice
    line_bytes: int

    @property
    def step(self) -> int:
        return max(1, PIECE_BYTES // self.line_bytes)

    def offset(self, line: int) -> int:
        """Where the piece starts that begins with this line, or where the file ends."""
        before = line - self.lines.start
        return before * self.line_bytes + -(-before // self.step) * _TRAILER.size

    def pieces(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The bounds of the pieces that hold any of these lines."""
        every = self.lines[:: self.step]
        first = max(start - self.lines.start, 0) // self.step
        tops = range(every[first], min(stop, self.lines.stop), self.step)
        return [(top, min(top + self.step, self.lines.stop)) for top in tops]

    def checksum(self, data: Any, top: int, weighted: int) -> int:
        return xxh3_64_intdigest(data, xxh3_64_intdigest(f"{self.name} {top} {weighted}".encode()))

    def of_weights(self) -> "_File":
        return self._replace(name=self.name + ".weights")


@dataclass(frozen=True)
class Stage:
    location: str
    dtype: np.dtype
    grid: Grid
    sides: tuple[Side, ...]

    def prepare(self, stamp: str | None) -> list[Cell]:
        """Make the folder and return the blocks still to write.

        Blocks that are already there count only if they were staged under the same `stamp`.
        """
        manifest = {"format": FORMAT, "dtype": self.dtype.str, "grid": self.grid, "stamp": stamp}
        content, marker = json.dumps(manifest).encode(), locations.join(self.location, _MANIFEST)
        with self._failing("write"):
            earlier = locations.read_bytes(marker)
            if stamp is None or earlier != content:
                if earlier is not None:
                    locations.remove(self.location)
                locations.write_bytes(marker, content)
                sizes = {}
            else:
                sizes = stored_sizes(self.location)
        cells = product(range(len(self.grid[0]) - 1), range(len(self.grid[1]) - 1))
        return [
            cell
            for cell in cells
            for files in [[self._file(side, cell) for side in self.sides]]
            if any(sizes.get(file.name) != file.offset(file.lines.stop) for file in files)
        ]

    def check_visible(self) -> None:
        if not locations.exists(locations.join(self.location, _MANIFEST)):
            raise FileNotFoundError("it is not there")

    def bounds(self, cell: Cell) -> tuple[slice, slice]:
        rows, columns = (slice(*edges[i : i + 2]) for edges, i in zip(self.grid, cell, strict=True))
        return rows, columns

    def write(self, cell: Cell, values: np.ndarray, weights: np.ndarray | None) -> None:
        with self._failing("write"):
            for side in self.sides:
                file = self._file(side, cell)
                if weights is not None:  # First, as the values' file marks the block finished.
                    self._write(file.of_weights(), weights if side == "rows" else weights.T, True)
                self._write(file, values if side == "rows" else values.T, weights is not None)

    def read(self, side: Side, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The values and the weights of these lines, as lines x length."""
        along, across = self.grid if side == "rows" else self.grid[::-1]
        files = [
            self._file(side, (i, j) if side == "rows" else (j, i))
            for i, _, _ in overlapping(along, start, stop)
            for j in range(len(across) - 1)
        ]
        values, weights = np.empty((stop - start, across[-1]), self.dtype), None
        with self._failing("read"):
            if weighted := self._read(files, values, start):
                weights = np.ones_like(values)
                self._read([file.of_weights() for file in weighted], weights, start)
        return values, weights

    def _file(self, side: Side, cell: Cell) -> _File:
        axis = SIDES.index(side)
        lines, entries = self.bounds(cell)[axis], self.bounds(cell)[1 - axis]
        line_bytes = (entries.stop - entries.start) * self.dtype.itemsize
        name = f"{side}-{cell[0]}-{cell[1]}"
        return _File(
            name=name, lines=range(lines.start, lines.stop), entries=entries, line_bytes=line_bytes
        )

    def _write(self, file: _File, lines: np.ndarray, weighted: bool) -> None:
        first, slab_lines = file.lines.start, file.step * 16
        with created(locations.join(self.location, file.name)) as stream:
            for start in range(0, len(lines), slab_lines):
                slab = contiguous(lines[start : start + slab_lines].astype(self.dtype, copy=False))
                for top in range(0, len(slab), file.step):
                    data = slab[top : top + file.step].data.cast("B")
                    checksum = file.checksum(data, first + start + top, int(weighted))
                    stream.write(data)
                    stream.write(_TRAILER.pack(checksum, weighted))

    def _read(self, files: list[_File], out: np.ndarray, start: int) -> list[_File]:
        """Fill `out` from the files, and return those whose blocks have weights."""
        stop, with_weights = start + len(out), []
        pieces = [file.pieces(start, stop) for file in files]
        spans = [
            (file.name, file.offset(own[0][0]), file.offset(own[-1][1]))
            for file, own in zip(files, pieces, strict=True)
        ]
        largest = max(min(file.step, len(file.lines)) * file.line_bytes for file in files)
        buffer = np.empty(largest + _TRAILER.size, np.uint8)
        with contextlib.closing(_opened(self.location, spans)) as streams:
            for file, own, stream in zip(files, pieces, streams, strict=True):
                for top, bottom in own:
                    size = (bottom - top) * file.line_bytes
                    got = stream.readinto(buffer[: size + _TRAILER.size].data)
                    checksum, weighted = _TRAILER.unpack_from(buffer.data, size)
                    data = buffer[:size]
                    if got < size + _TRAILER.size or checksum != file.checksum(data, top, weighted):
                        raise OSError(f"{file.name} is corrupt")
                    piece = data.view(self.dtype).reshape(bottom - top, -1)
                    a, b = max(top, start), min(bottom, stop)
                    out[a - start : b - start, file.entries] = piece[a - top : b - top]
                if weighted:
                    with_weights.append(file)
        return with_weights

    def _failing(self, verb: str) -> contextlib.AbstractContextManager[None]:
        return storage_errors(f"{verb} the scratch copy in", self.location, ScratchError)


def stored_sizes(location: str) -> dict[str, int]:
    """The size of each file that a stage holds so far."""
    fs, path = locations.filesystem(location)
    listing = fs.ls(path, detail=True) if fs.isdir(path) else []
    return {entry["name"].rpartition("/")[2]: entry["size"] for entry in listing}


def refuse_newer_stage(location: str) -> None:
    try:
        manifest = locations.read_bytes(locations.join(location, _MANIFEST))
        version = int(json.loads(manifest or b"")["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return
    refuse_newer(f"the scratch copy in {location}", version, FORMAT)


@contextlib.contextmanager
def created(location: str) -> Iterator[IO[bytes]]:
    """A file that appears when it is closed. The folder is never made: it may just have gone."""
    if locations.is_url(location):
        fs, path = locations.filesystem(location)
        with fs.open(path, "wb", block_size=UPLOAD_BYTES) as stream:
            yield stream
        return
    with replacing(Path(location)) as draft, draft.open("wb") as stream:
        yield stream


def _opened(location: str, spans: list[tuple[str, int, int]]) -> Any:
    """Yield a stream at the start of each (file name, start, stop)."""
    if not locations.is_url(location):
        for name, start, _ in spans:
            with Path(location, name).open("rb", buffering=0) as stream:
                stream.seek(start)
                yield stream
        return
    fs, path = locations.filesystem(location)
    names, starts, stops = map(list, zip(*spans, strict=True))
    for content in fs.cat_ranges([f"{path}/{name}" for name in names], starts, stops):
        if isinstance(content, Exception):
            raise content
        yield io.BytesIO(content)
