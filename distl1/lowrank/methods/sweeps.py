"""The last phase of a fit: sweeps over U and V under the final loss.

Under L1, a sweep is coordinate descent, in which each scalar in turn becomes a weighted median.
Under Huber's loss it is one IRLS step on each side with eps at the knee, which follows the noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.panels import Side
from distl1.core.scaling import SIGMA_PER_MAD
from distl1.kernels import tasks
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods import rejection
from distl1.lowrank.methods.annealing import irls_step
from distl1.lowrank.methods.prior import Prior, learned_distribution, prior_weights
from distl1.lowrank.methods.problem import CoordinateDescent, Problem
from distl1.lowrank.methods.state import Schedule, State

ROUNDING = 1e-14

KNEE = 1.345  # standard deviations: on Gaussian noise, 95% as efficient as least squares
GROSS = 12.0  # standard deviations: a lower cutoff would reject real detail in pictures and spectra
_SETTLED = 0.1  # times tol: the squared step, in standard errors of the fit, that ends the sweeps
_LEAST_TOL = 1e-8
_NO_NOISE = 1e-11  # of the data's size


class Sweep:
    """The factors during one sweep, and what it has gained so far."""

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state, self.factors = problem, state, state.factors
        self._gain = self.spread = 0.0

    def minimise(
        self, side: Side, components: Sequence[int] | np.ndarray, prior: Prior | None = None
    ) -> None:
        """Minimise over each of these components in turn, in every line of a side."""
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
        size = rejection.data_size(problem, self._state.schedule)
        gain = self._gain / (survey.observed * survey.weight_unit)
        phase = "done" if is_negligible(problem, gain, residual, size) else "sweep"
        return self._state.after(self._objective, phase=phase, factors=self.factors, previous=None)


def sweep_options(
    problem: Problem, state: State, components: np.ndarray, prior: Prior | None
) -> tuple[Any, ...]:
    """The options of `tasks.weighted_medians`."""
    ridge = problem.ridges(len(state.factors.rows))
    cutoff = rejection.cutoff(problem, state.schedule)
    rescale_above = rejection.rescale_above(problem, state.schedule)
    return components, ridge, prior, cutoff, rescale_above, problem.method.lowest


def is_negligible(problem: Problem, gain: float, residual: float, size: float) -> bool:
    """Whether the gain for each entry is at most tol times the typical residual, plus rounding.

    A test relative to the objective would stop too early, because outliers dominate it.
    """
    return bool(gain <= problem.method.tol * residual + ROUNDING * problem.rank**0.5 * size)


def block_order(sweep: CoordinateDescent, factors: Factors, sides: tuple[Side, Side]) -> None:
    """The order of `block_sweep`, for a method without a prior."""
    for side in sides:
        sweep.minimise(side, factors.free(side))


def block_sweep(problem: Problem, state: State) -> State:
    """Update all of a line's coefficients while it is in cache: two reads of X at any rank."""
    if state.phases[-1:] == ("sweep",):  # The annealing hands the factors over balanced.
        factors = problem.balance(state.factors).applied(problem.engine, state.factors)
        state = replace(state, factors=factors)
    sweep = Sweep(problem, state)
    for side in problem.sides:
        prior = sweep_prior(problem, state, sweep.factors, side)
        sweep.minimise(side, state.factors.free(side), prior)
    # The median |r| is 0 if most lines fit exactly, as a border does, so use the others' too.
    return sweep.finish(
        max(state.schedule.residuals.corrected, sweep.spread * problem.tuning.spread_share)
    )


def sweep_prior(problem: Problem, state: State, factors: Factors, side: Side) -> Prior | None:
    if not (problem.tuning.prior_strength and state.schedule.singular):
        return None
    lines = learned_distribution(problem, factors, side)
    weights = problem.survey.weight_unit * prior_weights(problem, state.schedule, lines.singular)
    return lines.prior(weights / lines.singular)


def knee_and_cutoff(problem: Problem, schedule: Schedule) -> tuple[float, float] | None:
    """The knee and cutoff in the data's units. None if there is no knee or no noise: use L1."""
    loss, noise = problem.method.loss, SIGMA_PER_MAD * schedule.residuals.noise
    if loss.final_eps(noise) <= _NO_NOISE * rejection.data_size(problem, schedule):
        return None
    return loss.final_eps(noise), np.inf if schedule.keeps_all else loss.cutoff(noise)


def huber_sweep(problem: Problem, state: State) -> State:
    if (limits := knee_and_cutoff(problem, state.schedule)) is None:
        return block_sweep(problem, state)
    (knee, cutoff), survey, factors = limits, problem.survey, state.factors
    schedule = replace(state.schedule, eps=knee, weak_penalty=0.0, strong_penalty=0.0)
    movement = 0.0
    for side in problem.sides:
        stepped = irls_step(problem, schedule, side, factors, cutoff)
        factors = factors.with_side(side, stepped.coefficients)
        movement += float(stepped.movement.sum())
    # Noise alone changes a fit by about knee^2 for each degree of freedom.
    negligible = _SETTLED * max(problem.method.tol, _LEAST_TOL) * problem.exact_share
    is_settled = movement <= negligible * survey.observed
    if state.phases[-2:] == ("sweep", "sweep"):  # Under a strong prior the two steps can cancel.
        change = abs(state.history[-1] - stepped.objective.sum()) / (knee * survey.weight_unit)
        is_settled |= change <= _SETTLED * negligible * survey.observed
    basis = problem.balance(factors)
    singular, residuals = tuple(basis.singular.tolist()), problem.residuals(stepped.sample)
    return state.after(
        stepped.objective,
        phase="done" if is_settled else "sweep",
        factors=basis.applied(problem.engine, factors, overwrite=problem.sides[-1]),
        schedule=replace(schedule, singular=singular, residuals=residuals),
        previous=None,
    )
