"""One round of graduated non-convexity: an IRLS step on each side, then a lower eps.

An entry's weight is 1 / max(|r|, eps). While eps is large this is least squares under a
nuclear-norm penalty, which has no poor minima. As eps falls it turns into the L1 fit.
"""

import math
from dataclasses import replace

import numpy as np

from distl1.factors import Factors
from distl1.kernels.irls import Reweighting, Stepped
from distl1.methods import robustness, tasks
from distl1.methods import schedule as scheduling
from distl1.methods.balancing import balance, lengths
from distl1.methods.problem import Problem
from distl1.methods.readmission import readmit
from distl1.methods.state import Schedule, State
from distl1.panels import OTHER, SIDES, Side


def anneal_round(problem: Problem, state: State) -> State:
    engine, before = problem.engine, state.schedule
    factors, longest_step = _extrapolated(problem, state), 0.0
    for side in problem.sides:
        stepped = _irls_step(problem, before, side, factors)
        factors = factors.with_side(side, stepped.coefficients)
        squared_steps = stepped.movement / np.maximum(problem.survey.counts[side], 1)
        longest_step = max(longest_step, before.eps * math.sqrt(max(squared_steps.max(), 0)))

    state = state.after(stepped.objective)
    history = state.history[before.first_round :]
    schedule = scheduling.updated(problem, before, stepped.sample, len(history))
    target = scheduling.target_eps(problem, schedule, longest_step)
    finished = scheduling.is_finished(problem, before, schedule, history, target)
    if finished:
        factors = readmit(problem, schedule, factors, stepped.sample)
    else:
        schedule = scheduling.lowered(schedule, target)

    basis = balance(engine, factors)
    has_momentum = scheduling.momentum(problem, schedule) > 0
    return replace(
        state,
        phase="sweep" if finished else "anneal",
        factors=basis.applied(engine, factors, spent=problem.sides[-1]),
        schedule=replace(schedule, singular=tuple(basis.singular.tolist())),
        previous=basis.applied(engine, state.factors) if has_momentum else None,
    )


def _extrapolated(problem: Problem, state: State) -> Factors:
    factors, weight = state.factors, scheduling.momentum(problem, state.schedule)
    if not weight or state.previous is None:
        return factors
    rows, columns = (factors[s] + weight * (factors[s] - state.previous[s]) for s in SIDES)
    return replace(factors, rows=rows, columns=columns)


def _irls_step(problem: Problem, schedule: Schedule, side: Side, factors: Factors) -> Stepped:
    fixed, free, k = factors[OTHER[side]], factors.free(side), problem.rank
    norms, ridge = lengths(fixed)[free], np.zeros(len(free))
    ridge[:k] = _penalties(problem, schedule) * (schedule.eps / norms[:k] ** 2)
    cap, leverage_left = robustness.leverage_cap(problem, fixed)
    how = Reweighting(
        eps=schedule.eps,
        cutoff=robustness.cutoff(problem, schedule),
        rescale_above=robustness.rescale_above(problem, schedule),
        weight_unit=problem.survey.weight_unit * leverage_left,
        components=free,
        norms=norms,
        ridge=np.minimum(ridge, problem.tuning.heaviest_ridge),
        stride=problem.survey.stride,
        leverage_cap=cap,
        rank=k,
    )
    return problem.map(side, tasks.irls_step, factors, how)


def _penalties(problem: Problem, schedule: Schedule) -> np.ndarray:
    """The nuclear-norm weight of each component."""
    singular = np.array(schedule.singular)
    weakness = np.minimum(1, schedule.eps * math.sqrt(problem.survey.observed) / singular)
    annealed = schedule.weak_penalty * weakness
    if problem.tuning.penalises_strong:
        annealed = np.maximum(schedule.strong_penalty, annealed)
    lasting = robustness.shrinkage(problem, schedule)
    return np.maximum(annealed, lasting) + problem.ridge / problem.survey.weight_unit
