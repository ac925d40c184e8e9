"""A matrix that holds only its stored entries, and gives dense blocks."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from distl1.errors import InputError, InputWarning
from distl1.inputs.encoding import PLAIN, Encoding


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseMatrix:
    shape: tuple[int, int]
    places: np.ndarray  # row * n + column of each entry, rising
    values: np.ndarray  # floats, and NaN for an entry that is stored as missing
    absent: float  # NaN or 0

    @classmethod
    def from_entries(
        cls,
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        absent: Literal["missing", "zero"],
        sentinels: Sequence[float] = (),
    ) -> Self:
        """An entry that is given several times gets the median of those that are not missing."""
        if values.dtype.kind not in "biuf":
            raise InputError(f"sparse input must hold real numbers, not {values.dtype}")
        if shape[0] * shape[1] >= 2**63:
            raise InputError(f"a matrix of {shape[0]} x {shape[1]} has more than 2^63 entries")
        gaps = Encoding(missing=tuple(sentinels)).gaps(values)
        values = PLAIN.decode(values, PLAIN.dtype(values.dtype), gaps)
        places = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
        order = np.argsort(places, kind="stable")
        places, values = places[order], values[order]
        if (places[1:] == places[:-1]).any():
            places, values = _medians(places, values)
        fill = np.nan if absent == "missing" else 0.0
        return cls(shape=shape, places=places, values=values, absent=fill)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, box, strict=True))
        corners = np.arange(rows.start, rows.stop) * self.shape[1] + columns.start
        starts = np.searchsorted(self.places, corners)
        counts = np.searchsorted(self.places, corners + len(columns)) - starts
        row = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(row)) + (starts - (np.cumsum(counts) - counts))[row]
        block = np.full((len(rows), len(columns)), self.absent, self.dtype)
        block[row, self.places[entries] - corners[row]] = self.values[entries]
        return block


def _medians(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = values[np.lexsort((values, places))]  # NaN comes last in each run.
    distinct, starts, counts = np.unique(places, return_index=True, return_counts=True)
    seen = np.maximum(np.add.reduceat(~np.isnan(values), starts, dtype=np.intp), 1)
    repeated = int((counts > 1).sum())
    pairs = "1 pair occurs" if repeated == 1 else f"{repeated:,} pairs occur"
    message = f"{pairs} more than once: each such row and column gets the median of its values"
    warnings.warn(message, InputWarning, stacklevel=2)
    low, high = values[starts + (seen - 1) // 2], values[starts + seen // 2]
    return distinct, low / 2 + high / 2
