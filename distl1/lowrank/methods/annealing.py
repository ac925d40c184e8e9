"""One round of graduated non-convexity: an IRLS step on each side, then a lower eps.

An entry's weight is 1 / max(|r|, eps). While eps is large this is least squares under a
nuclear-norm penalty, which has no poor minima. As eps falls it turns into the L1 fit.
"""

import math
from dataclasses import replace

import numpy as np

from distl1.core.panels import OTHER, SIDES, Side
from distl1.kernels import tasks
from distl1.kernels.equations import Reweighting
from distl1.kernels.irls import Stepped
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods import robustness
from distl1.lowrank.methods import schedule as scheduling
from distl1.lowrank.methods.balancing import lengths
from distl1.lowrank.methods.prior import Prior, learned_spread, prior_weights
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.readmission import readmit
from distl1.lowrank.methods.state import Schedule, State


def anneal_round(problem: Problem, state: State) -> State:
    engine, before = problem.engine, state.schedule
    factors, longest_step, misfit = _extrapolated(problem, state), 0.0, 0.0
    for side in problem.sides:
        stepped = irls_step(problem, before, side, factors, robustness.cutoff(problem, before))
        factors = factors.with_side(side, stepped.coefficients)
        squared_steps = stepped.movement / np.maximum(problem.survey.counts[side], 1)
        longest_step = max(longest_step, before.eps * math.sqrt(max(squared_steps.max(), 0)))
        misfit = max(misfit, robustness.misfit(problem, before, side, stepped.line_eps))

    state = state.after(stepped.objective)
    history = state.history[before.first_round :]
    schedule = scheduling.updated(problem, before, stepped.sample, len(history))
    target = scheduling.target_eps(problem, schedule, longest_step)
    finished = scheduling.is_finished(problem, before, schedule, history, target)
    if finished:
        factors = readmit(problem, schedule, factors, stepped.sample)
    else:
        schedule = scheduling.lowered(schedule, target, problem.tuning.least_eps)

    basis = problem.balance(factors)
    has_momentum = scheduling.momentum(problem, schedule) > 0
    return replace(
        state,
        phase="sweep" if finished else "anneal",
        factors=basis.applied(engine, factors, spent=problem.sides[-1]),
        schedule=replace(schedule, singular=tuple(basis.singular.tolist()), misfit=misfit),
        previous=basis.applied(engine, state.factors) if has_momentum else None,
    )


def _extrapolated(problem: Problem, state: State) -> Factors:
    factors, weight = state.factors, scheduling.momentum(problem, state.schedule)
    if not weight or state.previous is None:
        return factors
    # Between dead components a change of basis is arbitrary, and so is the step that it shows.
    if state.schedule.singular[-1] < scheduling.EXACT * state.schedule.singular[0]:
        return factors
    rows, columns = (factors[s] + weight * (factors[s] - state.previous[s]) for s in SIDES)
    return replace(factors, rows=rows, columns=columns)


def irls_step(
    problem: Problem, schedule: Schedule, side: Side, factors: Factors, cutoff: float
) -> Stepped:
    how, seen = reweighting(problem, schedule, side, factors, cutoff), problem.survey.seen[side]
    stepped = problem.map(side, tasks.irls_step, factors, how)
    stepped.coefficients[:, ~seen] = stepped.movement[~seen] = 0
    return stepped


def reweighting(
    problem: Problem, schedule: Schedule, side: Side, factors: Factors, cutoff: float
) -> Reweighting:
    fixed, free, k = factors[OTHER[side]], factors.free(side), problem.rank
    survey, eps = problem.survey, schedule.eps
    norms, ridge = lengths(fixed)[free], np.zeros(len(free))
    penalty = _penalties(problem, schedule) + problem.ridge / survey.weight_unit
    ridge[:k] = penalty * (eps / norms[:k] ** 2)
    prior = _prior(problem, schedule, side, factors, norms)
    cap, leverage_left = robustness.leverage_cap(problem, fixed)
    thin_below = problem.tuning.thin_share * survey.observed / survey.seen[side].sum()
    return Reweighting(
        eps=eps,
        cutoff=cutoff,
        rescale_above=robustness.rescale_above(problem, schedule),
        weight_unit=survey.weight_unit * leverage_left,
        components=free,
        norms=norms,
        ridge=np.minimum(ridge, problem.tuning.heaviest_ridge),
        precision=prior.precision,
        mean=prior.mean,
        stride=survey.stride,
        leverage_cap=cap,
        rank=k,
        thin_below=0.0 if problem.ridge else thin_below,  # A user's ridge is the same for all.
        lowest=problem.method.lowest,
    )


def _prior(
    problem: Problem, schedule: Schedule, side: Side, factors: Factors, norms: np.ndarray
) -> Prior:
    """In the units of an IRLS step, whose fixed components are divided by their `norms`."""
    if not problem.tuning.prior_strength:
        return Prior.flat(len(norms))
    lines = learned_spread(problem, factors, side)
    precisions = prior_weights(problem, schedule, lines.singular) * (schedule.eps / lines.singular)
    # The prior must not outweigh the entries, or the typical line itself could no longer move.
    entry_weight = schedule.eps / max(schedule.residuals.median, schedule.eps)
    heaviest = problem.tuning.heaviest_ridge * entry_weight
    return lines._replace(axes=lines.axes / norms[:, None]).prior(np.minimum(precisions, heaviest))


def _penalties(problem: Problem, schedule: Schedule) -> np.ndarray:
    """The nuclear-norm weight of each component."""
    singular = np.array(schedule.singular)
    weakness = np.minimum(1, schedule.eps * math.sqrt(problem.survey.observed) / singular)
    least = schedule.strong_penalty if problem.tuning.penalises_strong else 0.0
    return np.maximum(least, schedule.weak_penalty * weakness)
