"""What keeps outliers out of a fit, beyond the L1 loss itself."""

import math

import numpy as np

from distl1.core.panels import Side
from distl1.kernels.irls import leverage
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.state import Schedule


def cutoff(problem: Problem, schedule: Schedule) -> float:
    """The residual beyond which an entry is rejected as a gross outlier."""
    tuning = problem.tuning
    if tuning.gross == np.inf or schedule.keeps_all:
        return np.inf
    return max(tuning.headroom * schedule.eps, tuning.gross * schedule.residuals.median)


def rescale_above(problem: Problem, schedule: Schedule) -> float:
    """A line whose residuals are mostly above this is judged on a scale of its own."""
    if problem.tuning.rescale_above == np.inf:
        return np.inf
    return max(schedule.eps, problem.tuning.rescale_above * schedule.residuals.median)


def quartiles(line_eps: np.ndarray, eps: float, rescale_above: float) -> np.ndarray:
    """The lower quartile of |r| that has given each line its scale, or 0 if it has none."""
    return np.where(line_eps > eps, (line_eps / eps + 3) / 4 * rescale_above, 0.0)


def misfit(problem: Problem, schedule: Schedule, side: Side, line_eps: np.ndarray) -> float:
    """The norm of the residuals in the lines that have a scale of their own.

    Outliers are a minority of a line, so more such lines than the rank may hold a component.
    """
    if np.count_nonzero(line_eps > schedule.eps) <= problem.rank:
        return 0.0
    sizes = quartiles(line_eps, schedule.eps, rescale_above(problem, schedule))
    return float(sizes.max() * np.sqrt((sizes / sizes.max()) ** 2 @ problem.survey.counts[side]))


def leverage_cap(problem: Problem, fixed: np.ndarray) -> tuple[float, float]:
    """The leverage above which an entry loses weight, and the share of all leverage that is left.

    Without a cap, a few lines on a far larger scale bend the other factor to their own outliers.
    """
    if problem.tuning.leverage_cap == np.inf:
        return np.inf, 1.0
    leverages = leverage(fixed[: problem.rank])
    total = float(leverages.sum())
    cap = problem.tuning.leverage_cap * total / max(int(np.count_nonzero(leverages)), 1)
    if leverages.max() <= cap:
        return np.inf, 1.0
    return cap, float(np.minimum(leverages, cap).sum()) / total


def fit_size(problem: Problem, schedule: Schedule) -> float:
    """The root mean square of U V'."""
    return math.hypot(*schedule.singular) / math.sqrt(math.prod(problem.survey.lines))
