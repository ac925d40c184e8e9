"""The blocks of an unfinished fill: one `.npy` file for each, written whole or not at all."""

import io
from dataclasses import dataclass

import numpy as np

from distl1.core.errors import JobError, storage_errors
from distl1.storage import locations


@dataclass(frozen=True)
class FilledBlocks:
    folder: str

    def has(self, start: int) -> bool:
        with storage_errors("read", self.folder):
            return locations.exists(self._file(start))

    def put(self, start: int, values: np.ndarray) -> None:
        content = io.BytesIO()
        np.save(content, values)
        with storage_errors("write to", self.folder):
            locations.write_bytes(self._file(start), content.getvalue())

    def get(self, start: int) -> np.ndarray:
        with storage_errors("read", self.folder):
            content = locations.read_bytes(self._file(start))
            if content is None:
                raise JobError(
                    f"a filled block is missing from {locations.redact(self.folder)}: "
                    "keep the output on storage that all workers share"
                )
            return np.load(io.BytesIO(content), allow_pickle=False)

    def _file(self, start: int) -> str:
        return locations.join(self.folder, f"{start}.npy")
