"""The empirical Bayes prior, which shrinks each line's coefficients towards their mean.

It is a Gaussian with the mean and the covariance of all lines of a side. Its weight is proportional
to the noise, so on exact data it only settles what a line's observations leave undetermined.
"""

from typing import NamedTuple

import numpy as np

from distl1.core.panels import OTHER, Engine, Side
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.linalg import gram_matrix, whitening
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.state import Schedule

_LARGE = 4.0  # times the upper decile of the lines' norms (the median may be zero)
# Over a unit Gram matrix. A step is damped by a share of its matrix's trace, so one stiffer axis,
# as that of a constant border or of a spare component, would freeze all the others.
_STIFFEST = 1e3


class Prior(NamedTuple):
    """The penalty (c - mean)' precision (c - mean) / 2 on a line's free coefficients c."""

    mean: np.ndarray
    precision: np.ndarray

    def step_precision(self, eps: float, noise: float, norms: np.ndarray) -> np.ndarray:
        """The precision in the units of an IRLS step, weighted by max(eps, noise)."""
        precision = self.precision * np.outer(eps / norms, max(eps, noise) / norms)
        if not _STIFFEST < precision.trace() < np.inf:
            return precision
        values, axes = np.linalg.eigh(precision)
        return axes * values.clip(0, _STIFFEST) @ axes.T

    @classmethod
    def flat(cls, size: int) -> "Prior":
        return cls(mean=np.zeros(size), precision=np.zeros((size, size)))


class LineDistribution(NamedTuple):
    """The mean and the principal axes of the lines of one side."""

    mean: np.ndarray
    axes: np.ndarray  # axes.T @ c is a line's fit along the principal directions of that variation
    singular: np.ndarray  # the singular values of the fit minus its mean line

    def prior(self, precisions: np.ndarray) -> Prior:
        """The prior with these precisions along the principal axes."""
        return Prior(mean=self.mean, precision=(self.axes * precisions) @ self.axes.T)

    def gaussian(self, lines: int, noise: float) -> Prior:
        """The prior with variance singular^2 / lines + noise^2 along each principal axis."""
        return self.prior(1 / (self.singular**2 / lines + noise**2))


def line_distribution(
    engine: Engine,
    factors: Factors,
    side: Side,
    seen: np.ndarray,
    weighting: dict[Side, np.ndarray] | None = None,
) -> LineDistribution:
    """The distribution of the `seen` lines, with an optional `weighting` of both sides' lines."""
    (own, fixed), free = factors.pair(side), factors.free(side)
    weights = _line_weights(own, seen)
    if weighting:
        weights, fixed = weights * weighting[side], fixed * np.sqrt(weighting[OTHER[side]])
    mean = own @ weights / weights.sum()
    scatter = gram_matrix(engine, own, about=(mean, np.sqrt(weights)))
    grams = np.array([scatter, gram_matrix(engine, fixed)])
    own_root, fixed_root = whitening(grams.take(free, 1).take(free, 2))[1]
    rotation, singular, _ = np.linalg.svd(fixed_root.T @ own_root)
    singular = np.maximum(singular, max(1e-17 * singular[0], 1e-300))
    return LineDistribution(mean=mean[free], axes=fixed_root @ rotation, singular=singular)


def learned_distribution(problem: Problem, factors: Factors, side: Side) -> LineDistribution:
    """The distribution for the prior. If most entries are missing, lines are weighted by count.

    Lines with few observations have been shrunk by the prior. At full weight they would narrow it
    round after round, until it shrank the well-observed lines too.
    """
    survey = problem.survey
    weighting = survey.count_weights if problem.has_mostly_gaps else None
    return line_distribution(problem.engine, factors, side, survey.seen[side], weighting)


def _line_weights(factor: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """min(1, limit / |c|^2), so that a few very large lines do not dominate the covariance."""
    sizes = np.einsum("ij,ij->j", factor, factor)
    decile = -(np.count_nonzero(seen) // 10) - 1
    limit = _LARGE**2 * float(np.partition(sizes, decile)[decile])
    return seen * (limit / np.maximum(sizes, limit)) if limit > 0 else 1.0 * seen


def prior_weights(problem: Problem, schedule: Schedule, singular: np.ndarray) -> np.ndarray:
    """The prior as a nuclear-norm weight on each axis: strength * min(1, edge / singular).

    That is its precision times `singular`. `edge` is the largest singular value of the noise. The
    weight is constant below it, so that a weak component can still grow.
    """
    survey, tuning, residuals = problem.survey, problem.tuning, schedule.residuals
    edge = min(residuals.median, residuals.noise_bound) * survey.noise_norm / survey.density
    spare = max(1 - problem.exact_share, tuning.least_prior * (1 - survey.density))
    strength = tuning.prior_strength * survey.noise_norm * spare
    if schedule.keeps_all:
        strength *= tuning.restart_prior
    return strength * np.minimum(1, edge / singular)
