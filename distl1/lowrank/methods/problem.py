"""The definition of one fit: its matrix, its rank, its loss and its method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from distl1.core.panels import Engine, Named, Side, by_length
from distl1.core.scaling import SIGMA_PER_MAD, Scaling
from distl1.kernels import tasks
from distl1.kernels.summaries import Measured
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.linalg import Balance, balance, order_statistics, rescaling
from distl1.lowrank.methods.state import Residuals, State
from distl1.lowrank.methods.survey import Survey
from distl1.lowrank.methods.tuning import Tuning

OUTLIER_SIGMAS = 5.0


class Loss(NamedTuple):
    """The final loss. Huber's is r^2 / (2 t) for |r| <= t and |r| - t / 2 beyond. t = 0 gives L1.

    `knee` (t) and `gross` are in units of `noise`, the robust standard deviation of the residuals.
    """

    knee: float = 0.0
    gross: float = math.inf  # an entry this far off keeps half of its weight in the last steps

    def final_eps(self, noise: float) -> float:
        """The eps at which IRLS minimises this loss. If it is 0, weighted medians end the fit."""
        return self.knee * noise

    def narrowed(self, share: float) -> "Loss":
        return Loss(knee=share * self.knee, gross=share * self.gross)

    def cutoff(self, noise: float) -> float:
        return self.gross * noise if noise else math.inf


L1 = Loss()


class CoordinateDescent(Protocol):
    def minimise(self, side: Side, components: Sequence[int] | np.ndarray) -> None:
        """Minimise over each of these components in turn, in every line of a side."""


Order = Callable[
    [CoordinateDescent, Factors, tuple[Side, Side]], None
]  # given the short and long side


@dataclass(frozen=True, kw_only=True)
class Method:
    """What distinguishes one method from another. `fitting.METHODS` lists them."""

    start: Callable[["Problem"], State]
    sweep: Callable[["Problem", State], State]  # one pass over U and V, under the final loss
    tuning: Tuning
    tol: float
    max_iter: int
    anneals: bool = True  # If so, the short factor of a long matrix is found on a sample.
    # The order of updates in `sweep`, if a fit in passes must also end on sweeps.
    order: Order | None = None
    loss: Loss = L1
    lowest: float = -np.inf  # no entry of U or V ends below this: 0 or no bound

    @property
    def is_bounded(self) -> bool:
        return self.lowest > -np.inf


@dataclass(frozen=True, kw_only=True)
class Problem:
    engine: Engine
    survey: Survey
    method: Method
    rank: int
    centered: tuple[Side, ...] = ()
    ridge: float = 0.0
    seed: int = 0
    init: Factors | None = None
    scaling: Scaling | None = None  # what the engine has divided the lines by

    @property
    def tuning(self) -> Tuning:
        return self.method.tuning

    @cached_property
    def relaxed(self) -> "Problem":
        """This problem without the bound on the coefficients."""
        return replace(self, method=replace(self.method, lowest=-np.inf))

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """The short side, which has fewer lines, and the long one."""
        return by_length(self.engine.shape)

    @property
    def has_mostly_gaps(self) -> bool:
        return self.survey.density < self.tuning.mostly_gaps

    @cached_property
    def exact_share(self) -> float:
        """The share of the entries that a fit of this rank can match, whatever their values."""
        return exact_share(self.survey.lines, self.rank, self.survey.observed)

    def ridges(self, size: int) -> np.ndarray:
        """The ridge on each of a line's `size` coefficients. Offsets have none."""
        return self.ridge * (np.arange(size) < self.rank)

    def ones(self, side: Side) -> np.ndarray:
        """The constant that multiplies the other side's offsets, divided by any scaling."""
        units = self.scaling.units if self.scaling and self.scaling.side == side else 1.0
        return self.survey.seen[side] / units

    def balance(self, factors: Factors) -> Balance:
        """An orthogonal basis, or only a rescaling if the factors must stay non-negative."""
        return (rescaling if self.method.is_bounded else balance)(self.engine, factors)

    def map(
        self, side: Side, kernel: Callable[..., Named], factors: Factors, *options: Any
    ) -> Named:
        return self.engine.map(side, kernel, *factors.pair(side), *options)

    def measure(
        self, factors: Factors, side: Side | None = None, limit: float = np.inf
    ) -> Measured:
        return self.map(side or self.sides[1], tasks.measure, factors, self.survey.stride, limit)

    def noise(self, sample: np.ndarray, exact_share: float | None = None) -> float:
        """1.4826 times the median |r|, without the residuals that the fit has made zero."""
        if not len(sample):
            return 0.0
        matched = np.mean(sample < 0.02 * self.residuals(sample, exact_share).corrected)
        share = min(float(matched), exact_share or self.exact_share)
        return SIGMA_PER_MAD * float(np.quantile(sample, (1 + share) / 2, method="lower"))

    def outlier_threshold(self, sample: np.ndarray, exact_share: float | None = None) -> float:
        """Five robust standard deviations of a sample of |r|, and at least the rounding error."""
        rounding = self.survey.rounding(self.survey.magnitude)
        return max(OUTLIER_SIGMAS * self.noise(sample, exact_share), rounding)

    def residuals(self, sample: np.ndarray, exact_share: float | None = None) -> Residuals:
        """The scales of a sample of |r|. A fit in passes gives the whole matrix's `exact_share`."""
        if not len(sample):
            return Residuals()
        exact = exact_share or self.exact_share
        ranks = [int((len(sample) - 1) * s) for s in (0.5, (1 + exact) / 2, (1 + 3 * exact) / 4)]
        median, corrected, quartile = order_statistics(sample, ranks)
        bound = max(
            self.tuning.medians_per_quartile * quartile, self.tuning.least_noise * corrected
        )
        return Residuals(median=median, corrected=corrected, noise_bound=bound)


def exact_share(shape: tuple[int, int], rank: int, observed: int) -> float:
    """Degrees of freedom per observation, k (d + n - k) / observed, and at most 1."""
    k = min(rank, *shape)
    return min(1.0, k * (sum(shape) - k) / observed)
