"""Sweeps of the closed form: each scalar of U and V in turn becomes a weighted median."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.panels import Side
from distl1.kernels import tasks
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods import robustness
from distl1.lowrank.methods.prior import Prior, learned_spread, prior_weights
from distl1.lowrank.methods.problem import Minimiser, Problem
from distl1.lowrank.methods.state import State

ROUNDING = 1e-14


class Sweep:
    """The factors during one sweep, and what it has gained so far."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state, self.factors = problem, state, state.factors
        self._gain = self.spread = 0.0

    def minimise(
        self, side: Side, components: Sequence[int] | np.ndarray, prior: Prior | None = None
    ) -> None:
        """Give these components, in every line of a side, their best values in turn."""
        survey = self._problem.survey
        options = sweep_options(self._problem, self._state, np.asarray(components), prior)
        swept = self._problem.map(side, tasks.weighted_medians, self.factors, *options)
        swept.coefficients[:, ~survey.seen[side]] = 0
        self.factors = self.factors.with_side(side, swept.coefficients)
        self._objective = swept.objective
        self._gain += float(swept.gain.sum(where=survey.seen[side]))
        spread = np.average(swept.spread, weights=survey.counts[side])
        self.spread = max(self.spread, float(spread))

    def finish(self, residual: float) -> State:
        problem, survey = self._problem, self._problem.survey
        size = max(survey.magnitude, robustness.fit_size(problem, self._state.schedule))
        gain = self._gain / (survey.observed * survey.weight_unit)
        phase = "done" if is_negligible(problem, gain, residual, size) else "sweep"
        return self._state.after(self._objective, phase=phase, factors=self.factors, previous=None)


def sweep_options(
    problem: Problem, state: State, components: np.ndarray, prior: Prior | None
) -> tuple[Any, ...]:
    """Those of `tasks.weighted_medians`."""
    ridge = problem.ridge * (np.arange(len(state.factors.rows)) < problem.rank)
    cutoff = robustness.cutoff(problem, state.schedule)
    rescale_above = robustness.rescale_above(problem, state.schedule)
    return components, ridge, prior, cutoff, rescale_above, problem.method.lowest


def is_negligible(problem: Problem, gain: float, residual: float, size: float) -> bool:
    """Outliers dominate the objective, so the gain for each entry is held against a residual."""
    return bool(gain <= problem.method.tol * residual + ROUNDING * problem.rank**0.5 * size)


def side_by_side(sweep: Minimiser, factors: Factors, sides: tuple[Side, Side]) -> None:
    """The order of `block_sweep`, for a method without a prior."""
    for side in sides:
        sweep.minimise(side, factors.free(side))


def block_sweep(problem: Problem, state: State) -> State:
    """All of a line's coefficients while it is in cache: two reads of X, whatever the rank."""
    if state.phases[-1:] == ("sweep",):  # The annealing hands the factors over balanced.
        factors = problem.balance(state.factors).applied(problem.engine, state.factors)
        state = replace(state, factors=factors)
    sweep = Sweep(problem, state)
    for side in problem.sides:
        prior = sweep_prior(problem, state, sweep.factors, side)
        sweep.minimise(side, state.factors.free(side), prior)
    # Most lines may be fitted exactly, as a picture's border is, and the rest be noisy.
    return sweep.finish(
        max(state.schedule.residuals.corrected, sweep.spread * problem.tuning.spread_share)
    )


def sweep_prior(problem: Problem, state: State, factors: Factors, side: Side) -> Prior | None:
    if not (problem.tuning.prior_strength and state.schedule.singular):
        return None
    lines = learned_spread(problem, factors, side)
    weights = problem.survey.weight_unit * prior_weights(problem, state.schedule, lines.singular)
    return lines.prior(weights / lines.singular)
