"""A finished fit: its factors, its history, and what it says of each line."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distl1.core.blocks import LazyLines, PerLine
from distl1.core.bounds import Bounds
from distl1.core.options.model import Center as Center
from distl1.core.options.model import Method as Method
from distl1.core.options.model import Settings as Settings
from distl1.core.panels import SIDES, Side
from distl1.core.scaling import Scaling
from distl1.legacy.solutions import upgraded
from distl1.lowrank.factors import Factors, Lines
from distl1.lowrank.noise import Neighbours, Noise


@dataclass(frozen=True)
class Trial:
    """One point of the curve behind `rank="auto"`."""

    rank: int
    ridge: float
    error: float  # mean absolute error on the held-out entries


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A finished fit. A long side's factor, counts and scores may be `LazyLines`."""

    factors: Factors  # in the units of X
    ridge: float
    objective: float
    history: np.ndarray  # the objective of each iteration
    phases: tuple[str, ...]  # the phase of each iteration
    converged: bool
    row_counts: PerLine  # observed entries in each row
    column_counts: PerLine
    row_scores: PerLine  # weighted mean |residual| of each row; NaN if nothing is observed
    column_scores: PerLine
    empty_lines: dict[Side, int] | None = None  # of each side; older results do not say
    outlier_threshold: float  # in the units of X, or of each line if there is a `scaling`
    scaling: Scaling | None = None
    time: Side | None = None  # its empty lines are filled from their neighbours
    bounds: Bounds | None = None
    rank_curve: tuple[Trial, ...] = ()
    held_out: dict[str, float] = field(default_factory=dict)  # errors of the fit and of baselines
    noise: Noise | None = None  # with `contiguous` or the squared loss

    @property
    def neighbours(self) -> Neighbours | None:
        return self.noise.neighbours if self.noise else None

    @property
    def dead_values(self) -> tuple[float, ...]:
        """Those that are more likely dead than true, even where they meet the fit."""
        return tuple(value for value, odds in self.noise.law.dead if odds < 1) if self.noise else ()

    def counts(self, side: Side) -> PerLine:
        return self.row_counts if side == "rows" else self.column_counts

    @property
    def lazy_side(self) -> Side | None:
        return next((side for side in SIDES if isinstance(self.counts(side), LazyLines)), None)

    @property
    def observed(self) -> int:
        return int(self.counts("columns" if self.lazy_side == "rows" else "rows").sum())

    def empty(self, side: Side) -> int:
        """How many lines have nothing observed."""
        return self.empty_lines[side] if self.empty_lines else int(np.sum(self.counts(side) == 0))

    def unknown(self, side: Side) -> int:
        """How many lines are not `known`."""
        return 0 if side == self.time else self.empty(side)

    def known(self, side: Side, lines: Lines = slice(None)) -> np.ndarray:
        """Whether the fit says anything of each line."""
        return (self.counts(side)[lines] > 0) | (side == self.time)

    def units(self, side: Side) -> np.ndarray:
        if self.scaling and self.scaling.side == side:
            return self.scaling.units
        return np.broadcast_to(1.0, len(self.counts(side)))

    def thresholds(self, rows: Lines, columns: Lines) -> np.ndarray:
        """The |residual| above which an entry is an outlier, where these lines cross."""
        units = self.units("rows")[rows], self.units("columns")[columns]
        return self.outlier_threshold * np.outer(*units)

    def loaded(self, lines: slice = slice(None)) -> "Solution":
        """With its lazy side in memory, or cut down to these lines of it."""
        if (side := self.lazy_side) is None:
            return self
        names = f"{side[:-1]}_counts", f"{side[:-1]}_scores"
        arrays = {name: getattr(self, name)[lines] for name in names}
        factors = self.factors.with_side(side, self.factors[side][:, lines])
        return replace(self, factors=factors, **arrays)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(state))
