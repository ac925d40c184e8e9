"""One matrix, one set of settings, and the facts about the data that the methods steer by."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distl1.errors import InputError
from distl1.methods import tasks
from distl1.panels import SIDES, Engine, Kernel, Outputs, Side
from distl1.records import Settings

# Both factors, each components x lines. With an offset there is one component more, the last:
# the offset on the centred side and ones on the other.
Factors = dict[Side, np.ndarray]

OTHER: dict[Side, Side] = {"rows": "columns", "columns": "rows"}
_SAMPLE_SIZE = 20_000
_MEDIANS_PER_QUARTILE = 3.0  # of |noise|: 2.1 if it is Gaussian, 2.4 if Laplacian or Cauchy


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
        return float(self.weights["rows"].sum()) / self.observed


def survey(engine: Engine) -> Survey:
    counts, weights = {}, {}
    for side in SIDES:
        counts[side], nonzero, weights[side], precision = engine.map(side, tasks.count, None, None)
    if not counts["rows"].any():
        raise InputError("nothing is observed: every entry is missing or has weight 0")
    stride = max(1, int(nonzero.sum()) // _SAMPLE_SIZE)
    side = order(engine.shape)[1]
    nothing = {each: np.empty((0, len(counts[each]))) for each in SIDES}
    sample = engine.map(side, tasks.measure, nothing[side], nothing[OTHER[side]], stride)[1]
    magnitude = float(np.median(sample)) if len(sample) else 0.0
    return Survey(counts, weights, stride, magnitude, float(precision.max()))


def order(shape: tuple[int, int]) -> tuple[Side, Side]:
    """The side with fewer lines, then the other, so that X and its transpose are treated alike."""
    return ("columns", "rows") if shape[0] >= shape[1] else ("rows", "columns")


@dataclass(frozen=True)
class Problem:
    engine: Engine
    survey: Survey
    settings: Settings
    rank: int
    ridge: float

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        return order(self.engine.shape)

    @cached_property
    def seen(self) -> dict[Side, np.ndarray]:
        return {side: self.survey.counts[side] > 0 for side in SIDES}

    @cached_property
    def lines(self) -> tuple[int, int]:
        """How many rows and columns hold an observation."""
        return int(self.seen["rows"].sum()), int(self.seen["columns"].sum())

    @cached_property
    def noise_norm(self) -> float:
        """About the largest singular value of random signs on the observed entries."""
        return float(sum(np.sqrt(self.survey.observed / lines) for lines in self.lines))

    @cached_property
    def exact_share(self) -> float:
        """The share of the entries that a fit of this rank can match whatever they are."""
        d, n = self.lines
        k = min(self.rank, d, n)
        return min(1.0, k * (d + n - k) / self.survey.observed)

    def free(self, side: Side) -> int:
        """How many components are fitted on this side."""
        return self.rank + (self.settings.center == side)

    def map(self, side: Side, kernel: Kernel, factors: Factors, *options: Any) -> Outputs:
        return self.engine.map(side, kernel, factors[side], factors[OTHER[side]], *options)

    def measure(self, factors: Factors, side: Side | None = None) -> Outputs:
        """The objective of each line, and a sample of |residual|."""
        return self.map(side or self.sides[1], tasks.measure, factors, self.survey.stride)[:2]

    def residual_sizes(self, sample: np.ndarray) -> tuple[float, float]:
        """The median |r|, and the median of those beyond the share that any fit matches."""
        if not len(sample):
            return 0.0, 0.0
        last = len(sample) - 1
        middle, upper = last // 2, int(last * (1 + self.exact_share) / 2)
        ordered = np.sort(sample)
        return float(ordered[middle]), float(ordered[upper])

    def noise_ceiling(self, sample: np.ndarray) -> float:
        """A bound on the median of the noise that holds even if most entries are outliers."""
        if not len(sample):
            return 0.0
        quartile = int((len(sample) - 1) * (1 + 3 * self.exact_share) / 4)
        return _MEDIANS_PER_QUARTILE * float(np.partition(sample, quartile)[quartile])
