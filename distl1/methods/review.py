"""A second opinion on lines of which `robust` set unusually much aside.

Entries that a component explains late can be set aside before their line has caught up, and then
have no say. Such a line is solved again with nothing set aside. The new solution stands if it
explains more further entries than it has coefficients, which outliers would not allow.
"""

import math

import numpy as np

from distl1.kernels import summaries
from distl1.methods import tasks
from distl1.methods.holdout import PIECE_ENTRIES
from distl1.methods.lines import solve_lines
from distl1.methods.problem import Factors, Problem
from distl1.methods.rules import cutoff
from distl1.methods.state import Schedule
from distl1.panels import Outputs, Panel


def review(problem: Problem, schedule: Schedule, factors: Factors, sample: np.ndarray) -> Factors:
    limit = max(cutoff(problem, schedule), 1e-9 * schedule.scale)
    share = float(np.sum(sample > limit)) / max(len(sample), 1)
    halvings = math.ceil(math.log2(schedule.scale / schedule.eps))
    cooling = np.geomspace(schedule.scale, schedule.eps, halvings + 2)
    factors = dict(factors)
    for side in problem.sides:
        ridge = np.zeros(problem.free(side))
        ridge[: problem.rank] = problem.ridge
        (factors[side],) = problem.map(side, _review_lines, factors, ridge, cooling, limit, share)
    return factors


def _review_lines(
    panel: Panel,
    own: np.ndarray,
    fixed: np.ndarray,
    ridge: np.ndarray,
    cooling: np.ndarray,
    limit: float,
    share: float,
) -> Outputs:
    length = panel.values.shape[1]
    aside = tasks.measure(panel, own, fixed, length, limit)[2]
    expected = share * summaries.count(panel.values, None)[0]
    unusual = aside > np.maximum(expected + 3 * np.sqrt(expected), 1.25 * expected) + len(ridge)
    suspects, own = np.flatnonzero(unusual), own.copy()
    size = max(1, PIECE_ENTRIES // length)
    for at in range(0, len(suspects), size):
        lines = suspects[at : at + size]
        weights = None if panel.weights is None else panel.weights[lines]
        part = Panel(panel.side, 0, panel.values[lines], weights)
        (second,) = solve_lines(part, own[:, lines], fixed, ridge, cooling, sweeps=0)
        better = tasks.measure(part, second, fixed, length, limit)[2] + len(ridge) < aside[lines]
        own[:, lines[better]] = second[:, better]
    return (own,)
