"""Which cells of a table a fill changes, and what goes into them."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distl1.core.bounds import Bounds
from distl1.core.geometry import Kind
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import column_kinds, number_positions
from distl1.io.writers.streaming import bands

# By a text column's position: for each row the label that fills its cell, or None.
Labels = Mapping[int, np.ndarray]

_MOST_DIGITS = 12  # A column with more holds the results of arithmetic, and is not rounded.
_LEAST_DIGITS = 3


class Cells(NamedTuple):
    """The cells of one column that change."""

    rows: np.ndarray
    values: np.ndarray  # floats, with NaN for a gap; or labels and truth values, with None


def changed_numbers(old: np.ndarray, new: np.ndarray, kind: Kind) -> Cells:
    rows = np.flatnonzero((old != new) & ~(np.isnan(old) & np.isnan(new)))
    values = new[rows] if new.dtype.kind == "f" else new[rows].astype(float)
    return Cells(rows, as_truths(values) if kind == "boolean" else values)


def as_truths(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.array(None), values >= 0.5)


def changed_labels(labels: Labels | None, rows: slice = slice(None)) -> dict[int, Cells]:
    found = {}
    for position, column in (labels or {}).items():
        if len(filled := np.flatnonzero([label is not None for label in column[rows]])):
            found[position] = Cells(filled, column[rows][filled])
    return found


class Changes:
    """Hands out the changes from the top of the table down, in runs of the writer's choosing.

    With `rounds`, a number has the precision of its column. `decimals` holds that of the columns
    whose type sets it, by their position. Rounding takes no number beyond the `bounds`.
    """

    def __init__(
        self,
        source: Source,
        matrix: Any,
        near: str,
        *,
        labels: Labels | None,
        bounds: Bounds | None,
        rounds: bool,
    ) -> None:
        layout = source.layout
        self.layout, self.labels, self.done = layout, labels, 0
        self.numbers = matrix if layout.sample_axis == 1 else matrix.T
        self.columns = list(zip(number_positions(layout), column_kinds(layout), strict=True))
        self.decimals: dict[int, int] = {}
        self._source, self._rounds, self._bounds = source, rounds, bounds or (None, None)
        self._bands = bands(self.numbers, near)
        self._waiting = np.empty((0, layout.shape[1]), matrix.dtype)

    def take(self, count: int) -> dict[int, Cells]:
        """Those of the next `count` rows, which count from 0, by the position of their column."""
        pieces, lacking = [self._waiting], count - len(self._waiting)
        while lacking > 0:
            pieces.append(next(self._bands))
            lacking -= len(pieces[-1])
        held = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        rows = slice(self.done, self.done + count)
        new, self._waiting, self.done = held[:count], held[count:], rows.stop
        old, found = self.observed(rows), changed_labels(self.labels, rows)
        for column, (position, kind) in enumerate(self.columns):
            cells = changed_numbers(old[:, column], new[:, column], kind)
            if len(cells.rows) and kind != "boolean":
                cells = Cells(cells.rows, self._rounded(cells.values, column, position))
            if len(cells.rows):
                found[position] = cells
        return found

    def by_row(self, count: int) -> Iterator[dict[int, Any]]:
        """For each of the next `count` rows, the new values by their position."""
        for size in self.batches(count):
            rows: list[dict[int, Any]] = [{} for _ in range(size)]
            for position, cells in self.take(size).items():
                for row, value in zip(cells.rows.tolist(), cells.values, strict=True):
                    rows[row][position] = value
            yield from rows

    def batches(self, count: int) -> list[int]:
        """The sizes of runs that make up `count` rows, and that are small as Python's objects."""
        step = max(16, 2**19 // len(self.columns))
        return [min(step, count - start) for start in range(0, count, step)]

    def observed(self, rows: slice) -> np.ndarray:
        """The numbers of some of the table's rows, whichever way the matrix lies."""
        if self.layout.sample_axis == 1:
            return self._source.read(rows, slice(None))[0]
        return self._source.read(slice(None), rows)[0].T

    def _rounded(self, values: np.ndarray, column: int, position: int) -> np.ndarray:
        if position in self.decimals:
            decimals = np.full(len(values), self.decimals[position])
        elif self._rounds and 0 < self._precision[1, column] <= _MOST_DIGITS:
            most, digits, largest = self._precision[:, column]
            if most <= 0:  # A rating of 3.42 is not a 3, unless the model has made it one.
                decimals = np.full(len(values), max(0, _LEAST_DIGITS - 1 - largest))
            else:
                digits = max(digits, _LEAST_DIGITS)
                decimals = np.clip(digits - 1 - np.fmin(_exponents(values), largest), 0, most)
        else:
            return values
        low, high = self._bounds
        rounded = []
        # Python's `round` gives the float that is nearest to the decimal number, unlike NumPy's.
        for value, places in zip(values.tolist(), decimals.astype(int).tolist(), strict=True):
            near = round(value, places)
            inward = (low is not None and near < low) - (high is not None and near > high)
            near = round(near + inward * 10.0**-places, places)
            outside = (low is not None and near < low) or (high is not None and near > high)
            rounded.append(value if outside else near + 0.0)  # The sum has no negative zero.
        return np.array(rounded)

    @cached_property
    def _precision(self) -> np.ndarray:
        """Three rows: each column's most decimals, most digits, and highest power of ten."""
        found, start = np.full((3, len(self.columns)), -np.inf), 0
        for size in self.batches(self.layout.shape[0]):
            block = self.observed(slice(start, start := start + size)).astype(float)
            exponents, digits = _exponents(block), _digits(block)
            own = [np.fmax.reduce(part) for part in (digits - 1 - exponents, digits, exponents)]
            found = np.fmax(found, own)
        return found


def _exponents(values: np.ndarray) -> np.ndarray:
    """NaN for 0, which says nothing about precision."""
    return np.floor(np.log10(np.where(values == 0, np.nan, abs(values))))


def _digits(values: np.ndarray) -> np.ndarray:
    """The significant digits of each number. Those of a float32 are counted as such."""
    with np.errstate(all="ignore"):
        mantissas = abs(values) / 10 ** _exponents(values)
        single = ((values.astype(np.float32) == values) | np.isnan(values)).all(0)
        single &= (values % 2**-8 > 0).any(0)  # Halves and quarters are exact in either type.
    digits = np.where(np.isnan(mantissas), np.nan, _MOST_DIGITS + 1)
    for count in range(_MOST_DIGITS, 0, -1):
        scaled = mantissas * 10.0 ** (count - 1)
        digits[abs(scaled - scaled.round()) <= scaled * np.where(single, 2**-24, 2**-50)] = count
    return digits
