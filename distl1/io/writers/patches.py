"""Putting a filled variable into a copy of its file, in the cells that changed and in no others."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distl1.core.bounds import Bounds
from distl1.core.errors import warn
from distl1.io.inputs.encoding import PACKING_KEYS, RANGE_KEYS, Encoding
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import SourceFile
from distl1.io.inputs.variables import is_unchanged
from distl1.io.writers import streaming

_STORED_NUMBER_KEYS = (*PACKING_KEYS, *RANGE_KEYS, "actual_range", "least_significant_digit")
_FLOAT = np.dtype(float)


@dataclass(frozen=True, kw_only=True)
class Patch:
    """One file's share of a filled variable."""

    file: SourceFile
    variable: str  # its path in a file of several
    matrix: Any  # d x n, in Dask
    layout: Layout
    near: str  # where temporary files may go
    centre: float | None = None  # as in `Filled`
    bounds: Bounds | None = None

    @property
    def details(self) -> dict[str, Any]:
        return self.file.details or {}

    def of(self, array: Any) -> "Patch":
        """The same for a rearrangement of the folded matrix."""
        layout = Layout(array.shape, array.ndim - 1)
        return replace(self, matrix=layout.unfold(array), layout=layout)

    def slabs(self, chunk: int = 1) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs along the first axis. They are whole chunks if that takes little memory."""
        small = chunk * math.prod(self.layout.shape[1:]) <= streaming.BYTES_AT_ONCE
        start = 0
        for slab in streaming.slabs(self.matrix, self.layout, self.near, chunk if small else 1):
            yield slice(start, start := start + len(slab)), slab

    def update(
        self, stored: np.ndarray, values: np.ndarray, encoding: Encoding | None = None
    ) -> bool:
        """Make `stored` stand for `values`, in place. Returns whether any cell changed."""
        encoding = encoding or self.file.encoding
        old, gaps = encoding.values(stored, _FLOAT), np.isnan(values)
        changed = ~(gaps | is_unchanged(old, values, self.centre))
        # A cell that was masked and is still not filled becomes a gap, if its type has one.
        emptied = gaps & ~np.isnan(old) & (stored.dtype.kind == "f" or bool(encoding.missing))
        stored[changed] = self._bounded(encoding).encode(
            values[changed].astype(float), stored.dtype
        )
        if emptied.any():
            stored[emptied] = np.array((*encoding.missing, np.nan)[0]).astype(stored.dtype)
        return bool(changed.any() or emptied.any())

    def _bounded(self, encoding: Encoding) -> Encoding:
        """Rounding must not take a fill beyond the bounds."""
        ends = zip(self.bounds or (None, None), (-math.inf, math.inf), strict=True)
        low, high = sorted(
            ((far if end is None else end) - encoding.offset) / encoding.scale for end, far in ends
        )
        valid = max(low, encoding.valid[0]), min(high, encoding.valid[1])
        return replace(encoding, valid=valid) if valid[0] + 1 <= valid[1] else encoding

    def apply(self, target: Any, chunks: Any = None) -> None:
        """`target` is the variable in the copy, which gives and takes its stored numbers."""
        for run, values in self.slabs(chunks[0] if isinstance(chunks, list | tuple) else 1):
            if self.update(stored := np.array(target[run]), values):
                target[run] = stored

    def outgrows(self, dtype: np.dtype) -> bool:
        """Whether the variable must be unpacked, of which this warns."""
        encoding = self.file.encoding
        blocks = (block for _, block in streaming.blocks(self.matrix))
        if outgrown := encoding.packed and any(encoding.overflows(it, dtype) for it in blocks):
            warn(
                f"a fill lies beyond what the packing of {self.variable} can hold, so it is "
                "stored as floats, without its scale_factor, add_offset, _FillValue and valid range"
            )
        return outgrown

    def write_unpacked(self, target: Any) -> None:
        for run, values in self.slabs():
            target[run] = values


def unpacked_attrs(attrs: Any) -> dict[str, Any]:
    """The attributes that hold of a variable that is stored anew, as dense floats."""
    kept = {key: value for key, value in attrs.items() if key not in _STORED_NUMBER_KEYS}
    if "encoding-type" in kept:  # AnnData's
        kept.pop("shape", None)
        kept |= {"encoding-type": "array", "encoding-version": "0.2.0"}
    return kept
