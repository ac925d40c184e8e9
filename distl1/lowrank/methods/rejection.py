"""Protection against outliers beyond the L1 loss: rejection, a cap on leverage, and readmission."""

import math

import numpy as np

from distl1.core.panels import OTHER, Panel, Side, pieces
from distl1.kernels import tasks
from distl1.kernels.irls import leverage
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.linalg import leverage_scores
from distl1.lowrank.methods.prior import Prior
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.regression import regress
from distl1.lowrank.methods.state import Schedule


def cutoff(problem: Problem, schedule: Schedule) -> float:
    """max(headroom eps, gross median |r|): a larger residual is rejected as a gross outlier."""
    tuning = problem.tuning
    if tuning.gross == np.inf or schedule.keeps_all:
        return np.inf
    return max(tuning.headroom * schedule.eps, tuning.gross * schedule.residuals.median)


def rescale_above(problem: Problem, schedule: Schedule) -> float:
    """A line with 3/4 of its |r| above this gets a larger eps and cutoff of its own."""
    if problem.tuning.rescale_above == np.inf:
        return np.inf
    return max(schedule.eps, problem.tuning.rescale_above * schedule.residuals.median)


def quartiles(line_eps: np.ndarray, eps: float, rescale_above: float) -> np.ndarray:
    """The lower quartile of |r| of each rescaled line, or 0: the inverse of `residual.scale_of`."""
    return np.where(line_eps > eps, (line_eps / eps + 3) / 4 * rescale_above, 0.0)


def misfit(problem: Problem, schedule: Schedule, side: Side, line_eps: np.ndarray) -> float:
    """An estimate of the norm of the residuals in the rescaled lines.

    Outliers are a minority of a line, so these lines suggest a missing component if there are more
    of them than the rank. With fewer, it is 0.
    """
    if np.count_nonzero(line_eps > schedule.eps) <= problem.rank:
        return 0.0
    sizes = quartiles(line_eps, schedule.eps, rescale_above(problem, schedule))
    return float(sizes.max() * np.sqrt((sizes / sizes.max()) ** 2 @ problem.survey.counts[side]))


def leverage_cap(problem: Problem, fixed: np.ndarray) -> tuple[float, float]:
    """The norm of a fixed line above which its entries lose weight, and the share of norm left.

    Without this cap, a few lines on a far larger scale would fit the other factor to their
    outliers.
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


def data_size(problem: Problem, schedule: Schedule) -> float:
    """The larger of the median |x| and the fit's root mean square. Rounding is relative to it."""
    return max(problem.survey.magnitude, fit_size(problem, schedule))


def unusually_many(
    rejected: np.ndarray, expected: np.ndarray, sigmas: float, slack: int
) -> np.ndarray:
    """Which counts lie over `sigmas` Poisson deviations and `slack` above their expectation."""
    return rejected > expected + sigmas * np.sqrt(expected) + slack


def readmit(problem: Problem, schedule: Schedule, factors: Factors, sample: np.ndarray) -> Factors:
    """Solve again, without rejection, the lines that have unusually many rejected entries.

    Entries can be rejected before the component that explains them has grown, and then no longer
    affect the fit. The new solution is kept if the number of entries it newly explains exceeds its
    number of coefficients, which is unlikely for outliers.

    A component may be confined to so few entries that rejecting them all is not an unusual count.
    So the entries of high leverage are also counted separately.
    """
    limit, tuning = max(cutoff(problem, schedule), 1e-9 * schedule.scale), problem.tuning
    if limit == np.inf or tuning.readmit_sigmas == np.inf:
        return factors
    share = float(np.sum(sample > limit)) / max(len(sample), 1)
    halvings = math.ceil(math.log2(schedule.scale / schedule.eps))
    eps_steps = np.geomspace(schedule.scale, schedule.eps, halvings + 2)
    ridge = problem.ridges(len(factors.rows))
    for side in problem.sides:
        high_leverage_lines = _high_leverage(problem, factors[OTHER[side]])
        options = (
            factors.free(side),
            ridge,
            eps_steps,
            limit,
            share,
            tuning.readmit_sigmas,
            high_leverage_lines,
        )
        solved = problem.map(side, _solve_again, factors, *options, problem.method.lowest)
        factors = factors.with_side(side, solved.coefficients)
    return factors


def _high_leverage(problem: Problem, fixed: np.ndarray) -> np.ndarray:
    """The lines of a factor whose leverage is far above the mean."""
    leverage = leverage_scores(problem.engine, fixed)
    mean = leverage.sum() / max(np.count_nonzero(leverage), 1)
    return np.flatnonzero(leverage > problem.tuning.high_leverage * mean)


def _solve_again(
    panel: Panel,
    own: np.ndarray,
    fixed: np.ndarray,
    free: np.ndarray,
    ridge: np.ndarray,
    eps_steps: np.ndarray,
    limit: float,
    share: float,
    sigmas: float,
    high_leverage_lines: np.ndarray,
    lowest: float,
) -> tasks.Solved:
    length = panel.values.shape[1]
    rejected = tasks.measure(panel, own, fixed, length, limit).beyond
    observed = tasks.count(panel, None, None).observed
    unusual = unusually_many(rejected, share * observed, sigmas, len(free))
    if len(high_leverage_lines) > 1:
        only = np.full_like(fixed, np.nan)  # The other entries then count as gaps.
        only[:, high_leverage_lines] = fixed[:, high_leverage_lines]
        lost, seen = (tasks.measure(panel, own, only, length, it).beyond for it in (limit, -1.0))
        unusual |= 2 * lost > seen
    own, flat = own.copy(), Prior.flat(len(free))
    for lines, piece in pieces(panel, np.flatnonzero(unusual)):
        second = regress(
            piece, own[:, lines], fixed, free, ridge, flat, 0.0, eps_steps, 0, lowest
        ).coefficients
        still_rejected = tasks.measure(piece, second, fixed, length, limit).beyond
        better = still_rejected + len(free) < rejected[lines]
        own[:, lines[better]] = second[:, better]
    return tasks.Solved(coefficients=own)
