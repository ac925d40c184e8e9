"""The learned prior: each line's coefficients are drawn towards those of the typical line.

It is a Gaussian with the mean and the covariance of all lines of a side (empirical Bayes). Its
weight is the size of the noise, so it vanishes on exact data but for what a line leaves open.
"""

from typing import NamedTuple

import numpy as np

from distl1.core.panels import OTHER, Engine, Side
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.linalg import gram_matrix, whitening
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.state import Schedule

_LARGE = 4.0  # times the upper decile of the lines: most may be zero


class Prior(NamedTuple):
    """The penalty (c - mean)' precision (c - mean) / 2 on a line's free coefficients c."""

    mean: np.ndarray
    precision: np.ndarray

    def step_precision(self, eps: float, noise: float, norms: np.ndarray) -> np.ndarray:
        """The precision in the units of an IRLS step, weighted by max(eps, noise)."""
        return self.precision * np.outer(eps / norms, max(eps, noise) / norms)

    @classmethod
    def flat(cls, size: int) -> "Prior":
        return cls(mean=np.zeros(size), precision=np.zeros((size, size)))


class LineDistribution(NamedTuple):
    """How the lines of one side vary about the typical one."""

    mean: np.ndarray
    axes: np.ndarray  # axes.T @ c is a line's fit along the principal directions of that variation
    singular: np.ndarray  # the singular values of the fit less its typical line

    def prior(self, precisions: np.ndarray) -> Prior:
        """With these precisions along the principal directions."""
        return Prior(mean=self.mean, precision=(self.axes * precisions) @ self.axes.T)

    def gaussian(self, lines: int, noise: float) -> Prior:
        """The lines' own mean and covariance, widened by what the noise leaves uncertain."""
        return self.prior(1 / (self.singular**2 / lines + noise**2))


def line_distribution(
    engine: Engine,
    factors: Factors,
    side: Side,
    seen: np.ndarray,
    weighting: dict[Side, np.ndarray] | None = None,
) -> LineDistribution:
    """Lines that are not `seen` have zero coefficients. The rest count alike, or by `weighting`."""
    (own, fixed), free = factors.pair(side), factors.free(side)
    weights = _line_weights(own, seen)
    if weighting:
        weights, fixed = weights * weighting[side], fixed * np.sqrt(weighting[OTHER[side]])
    mean = own @ weights / weights.sum()
    scatter = gram_matrix(engine, own, about=(mean, np.sqrt(weights)))
    grams = np.array([scatter, gram_matrix(engine, fixed)])
    own_root, fixed_root = whitening(grams.take(free, 1).take(free, 2))[1]
    turn, singular, _ = np.linalg.svd(fixed_root.T @ own_root)
    singular = np.maximum(singular, max(1e-17 * singular[0], 1e-300))
    return LineDistribution(mean=mean[free], axes=fixed_root @ turn, singular=singular)


def learned_distribution(problem: Problem, factors: Factors, side: Side) -> LineDistribution:
    """Among mostly gaps, thin lines count for less. The prior has drawn them in, so with a full
    say they would narrow it round after round, until it held the well-observed lines too.
    """
    survey = problem.survey
    weighting = survey.count_weights if problem.has_mostly_gaps else None
    return line_distribution(problem.engine, factors, side, survey.seen[side], weighting)


def _line_weights(factor: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A line far larger than the others counts for less in their mean and covariance."""
    sizes = np.einsum("ij,ij->j", factor, factor)
    decile = -(np.count_nonzero(seen) // 10) - 1
    limit = _LARGE**2 * float(np.partition(sizes, decile)[decile])
    return seen * (limit / np.maximum(sizes, limit)) if limit > 0 else 1.0 * seen


def prior_weights(problem: Problem, schedule: Schedule, singular: np.ndarray) -> np.ndarray:
    """The prior as a nuclear-norm weight on each direction: its precision times `singular`.

    It is level below the largest singular value of the noise, so that a direction can still grow.
    """
    survey, tuning, residuals = problem.survey, problem.tuning, schedule.residuals
    edge = min(residuals.median, residuals.noise_bound) * survey.noise_norm / survey.density
    spare = max(1 - problem.exact_share, tuning.least_prior * (1 - survey.density))
    strength = tuning.prior_strength * survey.noise_norm * spare
    if schedule.keeps_all:
        strength *= tuning.restart_prior
    return strength * np.minimum(1, edge / singular)
