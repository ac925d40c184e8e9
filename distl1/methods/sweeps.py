"""Sweeps of the closed form: all of `dc`, and the end of `l1` and `robust`."""

from collections.abc import Iterator

import numpy as np

from distl1.kernels.median import Swept
from distl1.methods import tasks
from distl1.methods.factors import balancing, transformed
from distl1.methods.problem import Factors, Problem
from distl1.methods.rules import cutoff, fit_size, shrinkage, tolerance, usual_size
from distl1.methods.state import State
from distl1.panels import SIDES, Side

_ROUNDING = 1e-14


def sweep(problem: Problem, state: State) -> State:
    """Replace every scalar of U and V, once, by its weighted median."""
    schedule, survey = state.schedule, problem.survey
    is_dc = problem.settings.method == "dc"
    factors = dict(state.factors)
    if not is_dc and state.phases[-1:] == ("sweep",):  # annealing hands them over balanced
        change, _ = balancing(problem.engine, factors, problem.settings.center)
        factors = transformed(problem.engine, change, factors)
    ridge = np.zeros(len(factors["rows"]))
    ridge[: problem.rank] = problem.ridge + survey.weight_unit * shrinkage(problem, schedule)
    limits = cutoff(problem, schedule), usual_size(schedule)

    gain, spread = _penalty(factors, ridge), 0.0
    for side, components in _paper_order(problem) if is_dc else _block_order(problem):
        swept = Swept(*problem.map(side, tasks.sweep, factors, components, ridge, *limits))
        factors[side] = swept.coefficients
        gain += float(swept.gain.sum())
        spread = max(spread, float(np.average(swept.spread, weights=survey.counts[side])))
    gain -= _penalty(factors, ridge)

    # Outliers dominate the objective, so the gain is judged against the typical residual.
    if is_dc:
        typical = problem.residual_sizes(problem.measure(factors)[1])[1]
    else:  # Most lines may be fitted exactly, as a picture's border is, and the rest be noisy.
        typical = max(schedule.typical, spread / 4)
    size = max(survey.magnitude, fit_size(problem, schedule))
    negligible = tolerance(problem) * typical + _ROUNDING * problem.rank**0.5 * size
    settled = gain <= negligible * survey.observed * survey.weight_unit
    return state.after(
        swept.objective, phase="done" if settled else "sweep", factors=factors, extra={}
    )


def _paper_order(problem: Problem) -> Iterator[tuple[Side, np.ndarray]]:
    """Algorithms 1 and 2: for each i, all of v_i, then all of u_i."""
    for i in range(problem.rank):
        yield "columns", np.array([i])
        yield "rows", np.array([i])
    if problem.settings.center:
        yield problem.settings.center, np.array([problem.rank])


def _block_order(problem: Problem) -> Iterator[tuple[Side, np.ndarray]]:
    """All of a line's coefficients while it is in cache: two reads of X, whatever the rank."""
    for side in problem.sides:
        yield side, np.arange(problem.free(side))


def _penalty(factors: Factors, ridge: np.ndarray) -> float:
    if not ridge.any():
        return 0.0
    used = np.flatnonzero(ridge).max() + 1
    parts = (factors[side][:used] for side in SIDES)
    return sum(float(ridge[:used] @ np.einsum("ij,ij->i", part, part)) for part in parts) / 2
