"""A result's arrays have a checksum for each chunk, since Zarr reads a lost one as zeros."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.errors import JobError, storage_errors

METADATA_FILE = "zarr.json"


def checksums(values: np.ndarray, chunk_lines: int) -> list[int]:
    return [_crc(values[top : top + chunk_lines]) for top in range(0, len(values), chunk_lines)]


@dataclass(frozen=True)
class CheckedArray:
    array: Any  # of Zarr
    store: str  # for messages, as is the name
    name: str
    sums: list[int] | int  # Before format 3 there was one, for the whole array.

    def whole(self) -> np.ndarray:
        values = self.array[...]
        found = _crc(values) if isinstance(self.sums, int) else checksums(values, self._lines)
        self._check(found == self.sums)
        return values

    def chunk(self, index: int) -> np.ndarray:
        assert isinstance(self.sums, list)
        with storage_errors("read", self.store, JobError):
            values = self.array[index * self._lines : (index + 1) * self._lines]
        self._check(_crc(values) == self.sums[index], ", or was replaced since it was opened")
        return values

    @property
    def _lines(self) -> int:
        return self.array.chunks[0]

    def _check(self, is_whole: bool, otherwise: str = "") -> None:
        if not is_whole:
            raise JobError(f"{self.store} is damaged: {self.name} fails its checksum{otherwise}")


def _crc(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
