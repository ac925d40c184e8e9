"""Solve again, with every entry readmitted, the lines that have unusually many rejected.

Entries that a component explains late can be rejected before their line has caught up, and then
have no say. The new solution stands if it explains more further entries than it has coefficients,
which outliers would not allow.

A component may live in so few of a line's entries that rejecting them all is no unusual count. So
the entries of high leverage are also counted by themselves.
"""

import math

import numpy as np

from distl1.core.panels import OTHER, Panel, pieces
from distl1.kernels import tasks
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.balancing import gram_matrix, whitening
from distl1.lowrank.methods.prior import Prior
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.regression import regress
from distl1.lowrank.methods.robustness import cutoff
from distl1.lowrank.methods.state import Schedule


def readmit(problem: Problem, schedule: Schedule, factors: Factors, sample: np.ndarray) -> Factors:
    limit, tuning = max(cutoff(problem, schedule), 1e-9 * schedule.scale), problem.tuning
    if limit == np.inf or tuning.readmit_sigmas == np.inf:
        return factors
    share = float(np.sum(sample > limit)) / max(len(sample), 1)
    halvings = math.ceil(math.log2(schedule.scale / schedule.eps))
    eps_steps = np.geomspace(schedule.scale, schedule.eps, halvings + 2)
    ridge = problem.ridge * (np.arange(len(factors.rows)) < problem.rank)
    for side in problem.sides:
        crucial = _high_leverage(problem, factors[OTHER[side]])
        options = factors.free(side), ridge, eps_steps, limit, share, tuning.readmit_sigmas, crucial
        solved = problem.map(side, _solve_again, factors, *options, problem.method.lowest)
        factors = factors.with_side(side, solved.coefficients)
    return factors


def _high_leverage(problem: Problem, fixed: np.ndarray) -> np.ndarray:
    """The lines of a factor that far more than their share of some direction rests on."""
    whiten, _ = whitening(gram_matrix(problem.engine, fixed))
    leverage = np.square(whiten @ fixed).sum(axis=0)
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
    crucial: np.ndarray,
    lowest: float,
) -> tasks.Solved:
    length = panel.values.shape[1]
    rejected = tasks.measure(panel, own, fixed, length, limit).beyond
    expected = share * tasks.count(panel, None, None).observed
    unusual = rejected > expected + sigmas * np.sqrt(expected) + len(free)
    if len(crucial) > 1:
        only = np.full_like(fixed, np.nan)  # The other entries then count as gaps.
        only[:, crucial] = fixed[:, crucial]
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
