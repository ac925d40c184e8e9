"""Counts and scales of the data, measured once before a fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distl1.core.errors import InputError
from distl1.core.panels import SIDES, Engine, Side, by_length
from distl1.kernels import tasks

_SAMPLE_SIZE = 20_000
_SPARSE_BELOW = 1 / 8  # of the entries observed: about where the sparse kernels become the faster


@dataclass(frozen=True)
class Survey:
    counts: dict[Side, np.ndarray]  # observed entries in each line
    weights: dict[Side, np.ndarray]  # their total weight
    stride: int  # residuals are sampled one in this many
    magnitude: float  # the median |x| among the entries that are not zero
    precision: float  # the relative precision in which X is held

    @cached_property
    def observed(self) -> int:
        return int(self.counts["rows"].sum())

    @cached_property
    def weight_unit(self) -> float:
        """The mean weight of an observed entry."""
        return float(self.weights["rows"].sum()) / self.observed

    @cached_property
    def seen(self) -> dict[Side, np.ndarray]:
        return {side: self.counts[side] > 0 for side in SIDES}

    @cached_property
    def lines(self) -> tuple[int, int]:
        """How many rows and columns hold an observation."""
        return int(self.seen["rows"].sum()), int(self.seen["columns"].sum())

    @cached_property
    def count_weights(self) -> dict[Side, np.ndarray]:
        """min(count, mean count) for each line, scaled to a mean of 1 over the observed lines."""
        found = {}
        for side, lines in zip(SIDES, self.lines, strict=True):
            counts = np.minimum(self.counts[side], self.observed / lines)
            found[side] = counts * (lines / counts.sum())
        return found

    @property
    def density(self) -> float:
        return self.observed / (self.lines[0] * self.lines[1])

    @cached_property
    def noise_norm(self) -> float:
        """sqrt(observed / d) + sqrt(observed / n): about the spectral norm of unit noise."""
        return float(sum(np.sqrt(self.observed / lines) for lines in self.lines))

    def rounding(self, size: float) -> float:
        """The largest residual that rounding can explain, among values of this size."""
        return max(100 * self.precision, 1e-9) * size


def survey(engine: Engine) -> Survey:
    counted = {side: engine.map(side, tasks.count, None, None) for side in SIDES}
    require_observed(counted["rows"].observed)
    stride = stride_for(int(counted["rows"].nonzero.sum()))
    short, long = by_length(engine.shape)
    no_fit = (np.empty((0, len(counted[side].observed))) for side in (long, short))
    sample = engine.map(long, tasks.measure, next(no_fit), next(no_fit), stride).sample
    return Survey(
        counts={side: counted[side].observed for side in SIDES},
        weights={side: counted[side].weight for side in SIDES},
        stride=stride,
        magnitude=float(np.median(sample)) if len(sample) else 0.0,
        precision=float(counted["rows"].precision.max()),
    )


def require_observed(counts: np.ndarray) -> None:
    if not counts.any():
        raise InputError("nothing is observed: every entry is missing or has weight 0")


def stride_for(nonzero: int) -> int:
    return max(1, nonzero // _SAMPLE_SIZE)


def choose_panels(engine: Engine, surveyed: Survey) -> None:
    """Switch to sparse panels if most entries are missing, whatever form the input had."""
    if surveyed.observed < _SPARSE_BELOW * engine.shape[0] * engine.shape[1]:
        engine.compress()
