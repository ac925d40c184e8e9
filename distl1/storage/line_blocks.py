"""A long factor while it is fitted: a file for each block, and a folder for each version of it.

A file holds the block as raw float64, then a checksum and its number of lines. A task that runs
twice writes the same file twice, and no version is changed once it is whole.
"""

import os
import struct
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from xxhash import xxh3_64_intdigest

from distl1.core.alignment import contiguous
from distl1.core.errors import JobError, storage_errors
from distl1.storage import locations
from distl1.storage.staging import created

LINES_FOLDER = ".lines"
_TRAILER = struct.Struct("<QQ")


@dataclass(frozen=True)
class BlockFiles:
    """Calling it reads a block."""

    folder: str
    keeper: Any = field(default=None, compare=False)  # A temporary folder lasts as long as this.

    @classmethod
    def new(cls, parent: str, keeper: Any = None) -> Self:
        """Only this makes the folder: a task that outlives its job must not bring it back."""
        folder = locations.join(parent, uuid.uuid4().hex[:16])
        if not locations.is_url(folder):
            with storage_errors("write to", parent):
                Path(folder).mkdir()
        return cls(folder, keeper)

    def write(self, index: int, block: np.ndarray) -> None:
        data = contiguous(block.astype("<f8", copy=False)).ravel().view(np.uint8).data
        with (
            storage_errors("write the long factor to", self.folder, JobError),
            created(locations.join(self.folder, str(index))) as file,
        ):
            file.write(data)
            file.write(_TRAILER.pack(xxh3_64_intdigest(data, index), block.shape[1]))
            if self.keeper is None and not locations.is_url(self.folder):
                file.flush()  # In a power cut, a checkpoint must not outlive its blocks.
                os.fsync(file.fileno())

    def __call__(self, index: int) -> np.ndarray:
        remedy = "" if self.keeper else "; start again with --overwrite alone"
        with storage_errors("read the long factor in", self.folder, JobError):
            content = locations.read_bytes(locations.join(self.folder, str(index))) or b""
            data, trailer = memoryview(content)[: -_TRAILER.size], content[-_TRAILER.size :]
            if len(trailer) < _TRAILER.size:
                raise OSError(f"block {index} is gone{remedy}")
            checksum, lines = _TRAILER.unpack(trailer)
            if checksum != xxh3_64_intdigest(data, index):
                raise OSError(f"block {index} is damaged{remedy}")
        return np.frombuffer(data, "<f8").reshape(len(data) // 8 // lines, lines)
