"""The end of a fit under Huber's loss: IRLS steps with eps at the knee, which follows the noise."""

from dataclasses import replace

import numpy as np

from distl1.core.scaling import SIGMA_PER_MAD
from distl1.lowrank.methods.annealing import irls_step
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.robustness import fit_size
from distl1.lowrank.methods.state import Schedule, State
from distl1.lowrank.methods.sweeps import block_sweep

KNEE = 1.345  # standard deviations: on Gaussian noise, 95% as efficient as least squares
GROSS = 12.0  # likewise: fewer would set aside what a low rank misses in pictures and spectra
_SETTLED = 0.1  # times tol: a last sweep's squared length, in the fit's standard errors
_LEAST_TOL = 1e-8
_NO_NOISE = 1e-11  # of the data's size


def knee_and_cutoff(problem: Problem, schedule: Schedule) -> tuple[float, float] | None:
    """None without a knee or without noise: the loss is then L1."""
    loss, noise = problem.method.loss, SIGMA_PER_MAD * schedule.residuals.noise
    if loss.final_eps(noise) <= _NO_NOISE * max(
        problem.survey.magnitude, fit_size(problem, schedule)
    ):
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
    # Noise moves a fit by about one squared knee for each of its degrees of freedom.
    negligible = _SETTLED * max(problem.method.tol, _LEAST_TOL) * problem.exact_share
    is_settled = movement <= negligible * survey.observed
    if state.phases[-2:] == ("sweep", "sweep"):  # A strong prior's two steps can undo each other.
        change = abs(state.history[-1] - stepped.objective.sum()) / (knee * survey.weight_unit)
        is_settled |= change <= _SETTLED * negligible * survey.observed
    basis = problem.balance(factors)
    singular, residuals = tuple(basis.singular.tolist()), problem.residuals(stepped.sample)
    return state.after(
        stepped.objective,
        phase="done" if is_settled else "sweep",
        factors=basis.applied(problem.engine, factors, spent=problem.sides[-1]),
        schedule=replace(schedule, singular=singular, residuals=residuals),
        previous=None,
    )
