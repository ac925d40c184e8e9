"""Sweeps of the closed form: each scalar of U and V in turn becomes a weighted median."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distl1.methods import robustness, tasks
from distl1.methods.balancing import balance
from distl1.methods.problem import Problem
from distl1.methods.state import State
from distl1.panels import SIDES, Side

_ROUNDING = 1e-14


class Sweep:
    """The factors during one sweep, and what it has gained so far."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state, self.factors = problem, state, state.factors
        schedule = state.schedule
        self._ridge = np.zeros(len(self.factors.rows))
        shrinkage = problem.survey.weight_unit * robustness.shrinkage(problem, schedule)
        self._ridge[: problem.rank] = problem.ridge + shrinkage
        self._limits = (
            robustness.cutoff(problem, schedule),
            robustness.rescale_above(problem, schedule),
        )
        self._gain, self.spread = self._penalty(), 0.0

    def minimise(self, side: Side, components: Sequence[int] | np.ndarray) -> None:
        """Give these components, in every line of a side, their best values in turn."""
        options = np.asarray(components), self._ridge, *self._limits
        swept = self._problem.map(side, tasks.weighted_medians, self.factors, *options)
        self.factors = self.factors.with_side(side, swept.coefficients)
        self._objective = swept.objective
        self._gain += float(swept.gain.sum())
        spread = np.average(swept.spread, weights=self._problem.survey.counts[side])
        self.spread = max(self.spread, float(spread))

    def finish(self, residual: float) -> State:
        """Outliers dominate the objective, so the gain is judged against a typical `residual`."""
        problem, survey = self._problem, self._problem.survey
        size = max(survey.magnitude, robustness.fit_size(problem, self._state.schedule))
        negligible = problem.method.tol * residual + _ROUNDING * problem.rank**0.5 * size
        settled = self._gain - self._penalty() <= negligible * survey.observed * survey.weight_unit
        phase = "done" if settled else "sweep"
        return self._state.after(self._objective, phase=phase, factors=self.factors, previous=None)

    def _penalty(self) -> float:
        if not self._ridge.any():
            return 0.0
        parts = (self.factors[side][: self._problem.rank] for side in SIDES)
        ridge = self._ridge[: self._problem.rank]
        return sum(float(ridge @ np.einsum("ij,ij->i", part, part)) for part in parts) / 2


def block_sweep(problem: Problem, state: State) -> State:
    """All of a line's coefficients while it is in cache: two reads of X, whatever the rank."""
    if state.phases[-1:] == ("sweep",):  # The annealing hands the factors over balanced.
        factors = balance(problem.engine, state.factors).applied(problem.engine, state.factors)
        state = replace(state, factors=factors)
    sweep = Sweep(problem, state)
    for side in problem.sides:
        sweep.minimise(side, state.factors.free(side))
    # Most lines may be fitted exactly, as a picture's border is, and the rest be noisy.
    return sweep.finish(
        max(state.schedule.residuals.corrected, sweep.spread * problem.tuning.spread_share)
    )
