"""The low-rank model: two factors and their offsets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.geometry import TimeAxis
from distl1.core.interpolation import interpolate
from distl1.core.panels import OTHER, SIDES, Side

Lines = slice | np.ndarray
CENTERED: dict[str | None, tuple[Side, ...]] = {
    None: (),
    "rows": ("rows",),
    "columns": ("columns",),
    "both": SIDES,
}


@dataclass(frozen=True, eq=False)
class Factors:
    """X ~ rows.T @ columns. Both are components x lines, as kernels take them.

    Each side in `centered` adds one component after those of U and V: the offsets on that side,
    and ones on the other. In a finished fit, a long side's factor may be `blocks.LazyLines`.
    """

    rows: np.ndarray
    columns: np.ndarray
    centered: tuple[Side, ...] = ()

    @classmethod
    def of(cls, U: np.ndarray, V: np.ndarray, offsets: dict[Side, np.ndarray]) -> Self:
        centered = tuple(side for side in SIDES if side in offsets)

        def stack(side: Side, factor: np.ndarray) -> np.ndarray:
            more = [offsets[side] if each == side else np.ones(len(factor)) for each in centered]
            return np.array(np.vstack([factor.T, *more]), float, order="C", copy=None)

        return cls(rows=stack("rows", U), columns=stack("columns", V), centered=centered)

    def __getitem__(self, side: Side) -> np.ndarray:
        return self.rows if side == "rows" else self.columns

    @property
    def rank(self) -> int:
        return len(self.rows) - len(self.centered)

    @property
    def U(self) -> np.ndarray:
        return self.rows[: self.rank].T

    @property
    def V(self) -> np.ndarray:
        return self.columns[: self.rank].T

    @property
    def offsets(self) -> dict[Side, np.ndarray]:
        return {side: self[side][self.offset_index(side)] for side in self.centered}

    @property
    def center(self) -> str | None:
        """The value of the option `center` that gives these offsets."""
        return "both" if len(self.centered) == 2 else next(iter(self.centered), None)

    def offset_index(self, side: Side) -> int:
        return self.rank + self.centered.index(side)

    def free(self, side: Side) -> np.ndarray:
        """The components that are fitted on this side: all but the ones."""
        offset = [self.offset_index(side)] if side in self.centered else []
        return np.array([*range(self.rank), *offset], np.int64)

    def pair(self, side: Side) -> tuple[np.ndarray, np.ndarray]:
        """The factor that a step on this side changes, and the one that it holds fixed."""
        return self[side], self[OTHER[side]]

    def with_side(self, side: Side, factor: np.ndarray) -> Self:
        rows, columns = (factor, self.columns) if side == "rows" else (self.rows, factor)
        return type(self)(rows=rows, columns=columns, centered=self.centered)

    def with_components(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        """The same offsets under other components."""
        if self.centered:
            rows = np.vstack([rows, self.rows[self.rank :]])
            columns = np.vstack([columns, self.columns[self.rank :]])
        return replace(self, rows=rows, columns=columns)

    def scaled(self, side: Side, multipliers: np.ndarray) -> Self:
        """The model of the matrix with each line of a side multiplied so."""
        return self.with_side(side, self[side] * multipliers)

    def product(self, rows: Lines = slice(None), columns: Lines = slice(None)) -> np.ndarray:
        """The model's values where these rows and columns cross."""
        return self.rows[:, rows].T @ self.columns[:, columns]


def interpolate_steps(factors: Factors, time: TimeAxis, anchors: np.ndarray) -> np.ndarray:
    """The factor along time, with every step but the `anchors` interpolated between them."""
    steps = np.where(anchors, factors[time.side], np.nan).T
    return contiguous(interpolate(steps, time.positions).T)
