"""Zarr reads an absent chunk as the fill value. This tells a deleted one from an empty one."""

import asyncio
import contextlib
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from zarr.core.sync import sync

from distl1.storage.locations import is_url

_MOST_LISTED = 100_000  # A bucket lists a thousand chunks a request, and opening must be quick.


class WatchedArray:
    """An array whose reads fail once a chunk that it had when it was opened is gone.

    A `dense` array was written with all its chunks, so it need not be listed.
    """

    def __init__(self, array: Any, location: str, dense: bool) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self._location, self._units = location, array.shards or array.chunks
        self._grid = [-(-size // unit) for size, unit in zip(self.shape, self._units, strict=True)]
        self._written: np.ndarray | None = None  # the chunks' numbers, ascending; None for all
        if not dense:
            written = np.unique(np.fromiter(self._numbers(self._listing()), np.int64))
            self._written = written if len(written) < math.prod(self._grid) else None

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        block = self.array[box]
        if not is_url(self._location):
            absent = (key for key in self._keys(box) if not Path(self._location, key).exists())
            gone = next(absent, None)
        elif (block == (self.array.fill_value or 0)).any() or (block != block).any():
            gone = sync(self._first_absent(list(self._keys(box))))
        else:  # Only a block with the fill value in it can lack a chunk.
            gone = None
        if gone:
            raise FileNotFoundError(f"{gone} has vanished from the store")
        return block

    def _keys(self, box: tuple[slice, ...]) -> Iterator[str]:
        """The files that must be there for this box."""
        spans = (
            range(s.start // u, -(-s.stop // u)) for s, u in zip(box, self._units, strict=True)
        )
        yield from (
            self.array.metadata.encode_chunk_key(place)
            for place in itertools.product(*spans)
            if self._was_written(place)
        )
        yield "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"

    def _was_written(self, place: tuple[int, ...]) -> bool:
        if self._written is None:
            return True
        at = np.searchsorted(self._written, number := self._number(place))
        return bool(at < len(self._written) and self._written[at] == number)

    def _number(self, place: tuple[int, ...]) -> int:
        return sum(index * math.prod(self._grid[axis + 1 :]) for axis, index in enumerate(place))

    def _numbers(self, keys: Iterable[str]) -> Iterator[int]:
        """Of those keys that name a chunk: a folder may hold other files, or a former size's."""
        for key in keys:
            place = tuple(map(int, re.findall("[0-9]+", key)))
            if (
                len(place) == len(self._grid)
                and all(index < count for index, count in zip(place, self._grid, strict=True))
                and self.array.metadata.encode_chunk_key(place) == key
            ):
                yield self._number(place)

    def _listing(self) -> Iterator[str]:
        """The keys in the array's folder, or none where they cannot be listed."""
        if not is_url(self._location):
            for folder, _, files in os.walk(self._location):
                prefix = Path(folder).relative_to(self._location).parts
                yield from ("/".join((*prefix, file)) for file in files)
        elif not self._location.startswith("http") and math.prod(self._grid) <= _MOST_LISTED:
            with contextlib.suppress(OSError, NotImplementedError):  # Reading may be all we may do.
                yield from sync(self._stored_keys())

    async def _stored_keys(self) -> list[str]:
        prefix = f"{self.array.path}/".lstrip("/")
        return [key.removeprefix(prefix) async for key in self.array.store.list_prefix(prefix)]

    async def _first_absent(self, keys: list[str]) -> str | None:
        self.array.store.fs.invalidate_cache()
        found = await asyncio.gather(*((self.array.store_path / key).exists() for key in keys))
        return next((key for key, there in zip(keys, found, strict=True) if not there), None)
