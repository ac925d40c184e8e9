"""What sets the three methods apart, besides their order of work."""

import math

import numpy as np

from distl1.kernels.reweighted import leverage
from distl1.methods.problem import Problem
from distl1.methods.state import Schedule

# `robust` looks for the truth, which noise blurs long before the objective stops falling.
_TOLERANCE = {"robust": 0.1, "l1": 1e-3, "dc": 1e-4}
_MAX_ITER = {"robust": 2000, "l1": 2000, "dc": 500}
_GROSS = 30.0  # median residuals
_SHRINKAGE = 0.6
_REACH = 4.0  # mean leverages


def tolerance(problem: Problem) -> float:
    settings = problem.settings
    return _TOLERANCE[settings.method] if settings.tol is None else settings.tol


def iteration_limit(problem: Problem) -> int:
    settings = problem.settings
    return _MAX_ITER[settings.method] if settings.max_iter is None else settings.max_iter


def cutoff(problem: Problem, schedule: Schedule) -> float:
    """The residual beyond which `robust` sets an entry aside."""
    if problem.settings.method != "robust" or schedule.keeps_all:
        return np.inf
    return max(3 * schedule.eps, 3 * schedule.typical, _GROSS * schedule.median)


def fit_size(problem: Problem, schedule: Schedule) -> float:
    """The root mean square of UV'. 0 for `dc`, which keeps no singular values."""
    return math.hypot(*schedule.singular) / math.sqrt(math.prod(problem.lines))


def usual_size(schedule: Schedule) -> float:
    """A line whose residuals are mostly above this is judged on a scale of its own."""
    return max(schedule.eps, 3 * schedule.median)


def bounded_influence(problem: Problem, fixed: np.ndarray) -> tuple[float, float]:
    """The leverage at which `robust` caps an entry's pull, and the share of all pull that is left.

    Without a cap, a few lines on a far larger scale bend the other factor to their own outliers.
    """
    if problem.settings.method != "robust":
        return np.inf, 1.0
    pulls = leverage(fixed[: problem.rank])
    total = float(pulls.sum())
    reach = _REACH * total / max(int(np.count_nonzero(pulls)), 1)
    if pulls.max() <= reach:
        return np.inf, 1.0
    return reach, float(np.minimum(pulls, reach).sum()) / total


def shrinkage(problem: Problem, schedule: Schedule) -> np.ndarray:
    """The penalty that `robust` keeps on components that barely rise above the noise.

    It falls with the ratio of noise to component, so it vanishes where the fit is exact.
    """
    if problem.settings.method != "robust" or not schedule.singular:
        return np.zeros(problem.rank)
    density = problem.survey.observed / (problem.lines[0] * problem.lines[1])
    noise = min(schedule.median, schedule.ceiling) * problem.noise_norm / density
    strength = _SHRINKAGE * problem.noise_norm * (1 - problem.exact_share)
    return strength * np.minimum(1, noise / np.array(schedule.singular))
