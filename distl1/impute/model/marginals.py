"""Bring every feature to one scale by a monotone map, and its estimates back into its range."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distl1.core.scaling import SIGMA_PER_MAD, levels
from distl1.impute.model.storing import Stored

_SCORES = np.linspace(-1.5, 1.5, 5)  # of the knots, in standard deviations
_FEWEST_FOR_LIMITS = 20  # observations
_FARTHEST = 1e15  # so that the square of any outlier is finite
_SOFTNESSES = (4.0, 1.0, 0.25, 0.01)  # of a feature's median size


class PointMass(NamedTuple):
    """A value that a feature holds much of the time, such as no rain. The others are no errors."""

    value: float
    share: float
    others: np.ndarray  # less that value

    @classmethod
    def of(cls, column: np.ndarray) -> "PointMass | None":
        distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(distinct) < 2 or counts.max() <= max(counts.sum() / 4, 2):
            return None
        value, share = distinct[counts.argmax()], counts.max() / counts.sum()
        others = np.repeat(distinct - value, counts)
        # Rare departures to both sides are errors in a constant.
        one_sided = max((others > 0).sum(), (others < 0).sum()) >= 0.9 * (others != 0).sum()
        if share < 0.9 or len(distinct) <= 3 or one_sided:
            return cls(value, share, others[others != 0])
        return None

    def size(self, quantile: float) -> float:
        return float(np.quantile(abs(self.others), quantile, method="lower"))


@dataclass(frozen=True, kw_only=True, eq=False)
class Marginals(Stored, kind="marginals"):
    """Feature j goes through the points (knots[:, j], scores[:, j]), and straight on beyond.

    Where its softness s is above 0, it first becomes asinh((x - origin) / s): a logarithm far from
    the origin, and linear within s of it.
    """

    knots: np.ndarray
    scores: np.ndarray
    origin: np.ndarray | None = None
    softness: np.ndarray | None = None
    snap: np.ndarray | None = None  # an estimate within this of a feature's median becomes that
    limits: np.ndarray | None = None  # the floor and the ceiling of each feature's estimates

    @classmethod
    def linear(cls, values: np.ndarray) -> "Marginals":
        found = levels(values.T)
        units = SIGMA_PER_MAD * found.units()
        for feature, column in enumerate(values.T):
            if (mass := PointMass.of(column)) and mass.share > 0.5:
                units[feature] = max(units[feature], mass.size(0.5) / 3)
        scores = np.outer([0.0, 1.0], np.ones(values.shape[1]))
        return cls(knots=found.median + units * scores, scores=scores)

    @classmethod
    def logarithmic(cls, values: np.ndarray, allowed: np.ndarray) -> "Marginals":
        """Positive series get the softness under which their changes are likeliest."""
        origin, softness = np.zeros((2, values.shape[1]))
        for feature in np.flatnonzero(allowed):
            column = values[~np.isnan(values[:, feature]), feature]
            if (mass := PointMass.of(column)) and mass.share > 0.5:
                origin[feature], softness[feature] = mass.value, mass.size(0.5)
            elif len(column) >= _FEWEST_FOR_LIMITS and np.quantile(column, 0.05) >= 0:
                softness[feature] = _likeliest_softness(column)
        bent = cls(knots=origin, scores=origin, origin=origin, softness=softness)._bent(values)
        return replace(cls.linear(bent), origin=origin, softness=softness)

    @classmethod
    def unskewing(cls, values: np.ndarray, allowed: np.ndarray) -> "Marginals":
        """Quantiles go to those of a Gaussian, which evens out skewed features such as prices.

        One with a point mass gets a logarithm about that first. One with tied quantiles, or with
        few observations, gets no knots.
        """
        origin, softness = np.zeros((2, values.shape[1]))
        for feature in np.flatnonzero(allowed):
            if mass := PointMass.of(values[:, feature]):
                origin[feature], softness[feature] = mass.value, mass.size(0.5)
        bend = cls(knots=origin, scores=origin, origin=origin, softness=softness)
        values = bend._bent(values)
        knots = np.nanquantile(values, [NormalDist().cdf(score) for score in _SCORES], axis=0)
        zero, one = cls.linear(values).knots
        steps = np.diff(knots, axis=0)
        distinct = steps.min(axis=0) > steps.max(axis=0) / 1000
        distinct &= levels(values.T).has_spread()
        scores = np.outer([_SCORES[0] - 1, *_SCORES, _SCORES[-1] + 1], np.ones(values.shape[1]))
        # Beyond the last knot, values near a floor or a ceiling must not be stretched to outliers.
        tails = np.maximum(steps[[0, -1]], steps.mean(axis=0) / 2) / (_SCORES[1] - _SCORES[0])
        knots = np.vstack([knots[0] - tails[0], knots, knots[-1] + tails[1]])
        return replace(
            bend, knots=np.where(distinct, knots, zero + (one - zero) * scores), scores=scores
        )

    def describe(self) -> str:
        is_bent = self.softness is not None and self.softness.any()
        return "skew evened out" * bool(len(self.knots) > 2 or is_bent)

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scores = _through(self._bent(values), self.knots, self.scores)
        return np.clip(scores, -_FARTHEST, _FARTHEST)

    def back(self, scores: np.ndarray) -> np.ndarray:
        values = _through(scores, self.scores, self.knots)
        if self.softness is not None and self.origin is not None:
            bent = self.softness > 0
            sinh = np.sinh(values[:, bent].clip(-80, 80))
            values[:, bent] = self.origin[bent] + self.softness[bent] * sinh
        return values

    def _bent(self, values: np.ndarray) -> np.ndarray:
        if self.softness is None or self.origin is None:
            return values
        bent, values = self.softness > 0, values.copy()
        values[:, bent] = np.arcsinh((values[:, bent] - self.origin[bent]) / self.softness[bent])
        return values

    def snapped(self, scores: np.ndarray) -> np.ndarray:
        return scores if self.snap is None else np.where(abs(scores) < self.snap, 0.0, scores)

    def limited(self, values: np.ndarray) -> np.ndarray:
        return values if self.limits is None else np.clip(values, *self.limits)


def _likeliest_softness(column: np.ndarray) -> float:
    def cost(mapped: np.ndarray, slopes: np.ndarray | float) -> float:
        """Under Laplace's law, with the Jacobian of the map."""
        return float(np.log(abs(np.diff(mapped)).mean() + 1e-300) - np.mean(np.log(slopes)))

    costs = {0.0: cost(column, 1.0) - 0.02}  # A bend has to be worth it.
    for share in _SOFTNESSES if (size := np.median(abs(column))) > 0 else ():
        softness = float(share * size)
        costs[softness] = cost(np.arcsinh(column / softness), 1 / np.hypot(column, softness))
    return min(costs, key=costs.__getitem__)


def limits_of(values: np.ndarray) -> np.ndarray:
    """An extreme that recurs is a floor or a ceiling. Single-signed features are clipped at 0."""
    ends = []
    for signed in (values, -values):
        least = np.fmin.reduce(signed, axis=0)
        enough = (~np.isnan(signed)).sum(axis=0) >= _FEWEST_FOR_LIMITS
        recurs = (signed == least).mean(axis=0, where=~np.isnan(signed) | ~enough) > 0.02
        recurs &= (signed == least).sum(axis=0) > 2
        ends.append(np.where(recurs, least, np.where(enough & (least >= 0), 0.0, -np.inf)))
    return np.array([ends[0], -ends[1]])


def _through(values: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    slopes = np.diff(ys, axis=0) / np.diff(xs, axis=0)
    mapped = ys[0] + slopes[0] * (values - xs[0])
    for x, y, slope in zip(xs[1:-1], ys[1:-1], slopes[1:], strict=True):
        mapped = np.where(values > x, y + slope * (values - x), mapped)
    return mapped
