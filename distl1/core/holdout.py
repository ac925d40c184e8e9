"""Hold out entries in the shape of the real gaps, and score predictions on them.

Hiding scattered cells would choose the wrong model for clouds and outages. Shifting the real
pattern of gaps, along time or else along the long side, keeps its runs and patches.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.interpolation import interpolate
from distl1.core.scaling import levels, medians
from distl1.core.sparse_lines import SparseLines

_SHARE = 0.12  # of the observed entries
_MOST_OF_A_LINE = 0.3  # of a short-side line: no more of it is hidden
_SHIFTS = 12
_STRETCHES = 24  # of the long side: within one, a run of gaps is hidden whole or not at all
_ENOUGH = 1500  # with fewer hidden entries than this, scattered cells are added
_GROUPS = 64
_STANDARD_ERRORS = 1.0
_WORST_MISS = 100.0  # MADs: the cap on one entry's error, since it may be an outlier


def hide_like_gaps(observed: np.ndarray, axis: int, random: np.random.Generator) -> np.ndarray:
    """Which of the `observed` entries to hide, by moving the gaps along an axis."""
    (lines, length), size = observed.shape, observed.shape[axis]
    wanted, hidden = _SHARE * observed.sum(), np.zeros_like(observed)
    stretch = np.arange(lines) * _STRETCHES // lines
    for _ in range(0 if observed.all() else _SHIFTS):
        if (left := wanted - hidden.sum()) < wanted / 4:
            break
        shift = random.integers(size // 8, size - size // 8)
        covered = np.roll(~observed, shift, axis=axis) & observed & ~hidden
        covered &= hidden.sum(axis=0) < _MOST_OF_A_LINE * observed.sum(axis=0)
        draws = random.random((_STRETCHES, length))
        if axis:  # A time step gets all of another step's gaps.
            draws[:] = draws[0]
        else:  # Gaps that come together across a line stay together.
            draws[::2] = draws[::2, :1]
        hidden |= covered & (draws * covered.sum() < left)[stretch]
    if (left := min(wanted, _ENOUGH) - hidden.sum()) > wanted / 4 or not hidden.any():
        hidden |= observed & (random.random(observed.shape) * observed.sum() < left)
    return hidden


def _worst_misses(lines: np.ndarray) -> np.ndarray:
    deviation = abs(lines - medians(lines)[:, None])
    typical = medians(np.where(deviation > 0, deviation, np.nan))
    return _WORST_MISS * np.where(typical > 0, typical, np.inf)


def beats(misses: np.ndarray, others: np.ndarray, groups: np.ndarray, margin: float) -> bool:
    """Whether the mean gain exceeds one standard error plus the margin.

    The errors are paired, which cancels hidden outliers. The standard error comes from `groups`.
    """
    gains = np.bincount(groups, others - misses) / len(misses)
    largest = np.abs(gains).max() or 1.0
    standard_error = largest * np.std(gains / largest) * np.sqrt(len(gains))
    return bool(gains.sum() > _STANDARD_ERRORS * standard_error + margin)


@dataclass(frozen=True)
class HeldOut:
    """The hidden entries of a matrix, long side x short side."""

    training: Any  # the matrix without them
    lines: np.ndarray
    places: np.ndarray  # within their lines
    truth: np.ndarray
    worst_miss: np.ndarray

    @classmethod
    def of(cls, values: Any, seed: int, time_axis: int | None = None) -> "HeldOut":
        """An entry that leaves its line empty is not scored, unless that line is a time step."""
        if isinstance(values, SparseLines):
            return _SparseHeldOut.scattered(values, seed, time_axis)
        observed = ~np.isnan(values)
        hidden = hide_like_gaps(observed, time_axis or 0, np.random.default_rng(seed))
        for axis in {0, 1} - {time_axis}:
            hidden &= (observed & ~hidden).any(axis=1 - axis, keepdims=True)
        lines, places = np.nonzero(hidden)
        return cls(
            training=np.where(hidden, np.nan, values),
            lines=lines,
            places=places,
            truth=values[hidden],
            worst_miss=_worst_misses(values.T)[places],
        )

    def for_training(self, weights: Any) -> Any:
        """The matrix's weights, or None, in the form that goes with `training`."""
        return weights

    def at_hidden(self, matrix: Any) -> np.ndarray:
        return np.broadcast_to(matrix, self.training.shape)[self.lines, self.places]

    def by_medians(self, axis: int) -> np.ndarray:
        """The hidden entries as the medians along an axis predict them."""
        return self._predicted_along(axis, lambda series: medians(series.T))

    def by_interpolation(self, axis: int, positions: np.ndarray) -> np.ndarray:
        return self._predicted_along(axis, lambda series: interpolate(series, positions))

    def _predicted_along(self, axis: int, fill: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`fill` works down columns. What it leaves empty gets the median of all."""
        filled = np.atleast_2d(fill(self.training.T)).T if axis else fill(self.training)
        return np.nan_to_num(self.at_hidden(filled), nan=np.nanmedian(self.training))

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        """The absolute errors of a prediction, capped at `worst_miss`."""
        return np.minimum(abs(predicted - self.truth), self.worst_miss)

    @property
    def groups(self) -> np.ndarray:
        """Groups of neighbouring lines for the standard error, as their errors are correlated."""
        return self.lines * _GROUPS // len(self.training)


class _SparseHeldOut(HeldOut):
    """The same for `SparseLines`."""

    @classmethod
    def scattered(cls, values: SparseLines, seed: int, time_axis: int | None) -> HeldOut:
        """Hide entries at random: if nearly all are missing, the gaps have no shape to copy."""
        hidden = np.random.default_rng(seed).random(values.size) < _SHARE
        indices = values.lines, values.places
        for axis in {0, 1} - {time_axis}:
            left = np.bincount(indices[axis][~hidden], minlength=values.shape[axis])
            hidden &= left[indices[axis]] > 0
        worst = np.empty(values.length)
        for lines, block in values.T.padded():
            worst[lines] = _worst_misses(block)
        return cls(
            training=values.where(~hidden),
            lines=indices[0][hidden],
            places=indices[1][hidden],
            truth=values.data[hidden],
            worst_miss=worst[indices[1][hidden]],
        )

    def for_training(self, weights: SparseLines | None) -> SparseLines | None:
        kept = self.training
        return weights and kept.with_data(weights.at(kept.lines, kept.places, np.nan))

    def at_hidden(self, matrix: SparseLines) -> np.ndarray:
        return matrix.at(self.lines, self.places, np.nan)

    def by_medians(self, axis: int) -> np.ndarray:
        series, which, _ = self._series(axis)
        return np.nan_to_num(levels(series).median[which], nan=np.median(series.data))

    def by_interpolation(self, axis: int, positions: np.ndarray) -> np.ndarray:
        series, which, steps = self._series(axis)
        predicted = np.full(len(which), np.median(series.data))
        order = np.argsort(which, kind="stable")
        for hidden in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            line = series[which[hidden[:1]]]
            if line.size:
                by_time = np.argsort(times := positions[line.places], kind="stable")
                known = times[by_time], line.data[by_time]
                predicted[hidden] = np.interp(positions[steps[hidden]], *known)
        return predicted

    def _series(self, axis: int) -> tuple[SparseLines, np.ndarray, np.ndarray]:
        """The lines that run along an axis, and each hidden entry's line and place among them."""
        if axis:
            return self.training, self.lines, self.places
        return self.training.T, self.places, self.lines
