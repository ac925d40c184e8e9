"""Bring every feature to one scale by a monotone, piecewise linear map."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from distl1.core.scaling import SIGMA_PER_MAD, levels
from distl1.impute.model.stage import Stored

_SCORES = np.linspace(-1.5, 1.5, 5)  # of the knots, in standard deviations
_FEWEST_FOR_LIMITS = 20  # observations
_FARTHEST = 1e15  # so that the square of any outlier is finite


@dataclass(frozen=True, kw_only=True, eq=False)
class Marginals(Stored, kind="marginals"):
    """Feature j goes through the points (knots[:, j], scores[:, j]), and straight on beyond."""

    knots: np.ndarray
    scores: np.ndarray
    snap: np.ndarray | None = None  # an estimate within this of a feature's median becomes that
    limits: np.ndarray | None = None  # the floor and the ceiling of each feature's estimates

    @classmethod
    def linear(cls, values: np.ndarray) -> "Marginals":
        found = levels(values.T)
        scores = np.outer([0.0, 1.0], np.ones(values.shape[1]))
        return cls(knots=found.median + SIGMA_PER_MAD * found.units() * scores, scores=scores)

    @classmethod
    def unskewing(cls, values: np.ndarray) -> "Marginals":
        """Quantiles go to those of a Gaussian, which evens out skewed features such as prices.

        A feature with tied quantiles, or with few observations, is mapped linearly.
        """
        knots = np.nanquantile(values, [NormalDist().cdf(score) for score in _SCORES], axis=0)
        origin, one = cls.linear(values).knots
        steps = np.diff(knots, axis=0)
        distinct = steps.min(axis=0) > steps.max(axis=0) / 1000
        distinct &= levels(values.T).has_spread()
        scores = np.outer([_SCORES[0] - 1, *_SCORES, _SCORES[-1] + 1], np.ones(values.shape[1]))
        # Beyond the last knot, values near a floor or a ceiling must not be stretched to outliers.
        tails = np.maximum(steps[[0, -1]], steps.mean(axis=0) / 2) / (_SCORES[1] - _SCORES[0])
        knots = np.vstack([knots[0] - tails[0], knots, knots[-1] + tails[1]])
        return cls(knots=np.where(distinct, knots, origin + (one - origin) * scores), scores=scores)

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.clip(_through(values, self.knots, self.scores), -_FARTHEST, _FARTHEST)

    def back(self, scores: np.ndarray) -> np.ndarray:
        return _through(scores, self.scores, self.knots)

    def snapped(self, scores: np.ndarray) -> np.ndarray:
        return scores if self.snap is None else np.where(abs(scores) < self.snap, 0.0, scores)

    def limited(self, values: np.ndarray) -> np.ndarray:
        return values if self.limits is None else np.clip(values, *self.limits)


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
