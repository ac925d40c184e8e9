"""Graduated non-convexity: alternating IRLS steps, under a threshold eps that falls each round.

In a round, every line x of each side gets the coefficients c that minimise

    sum_i w_i (x_i - f_i' c)^2 + ridge + prior
    w_i = W_i / max(|r_i|, eps) / (1 + (r_i / cutoff)^2)

where f_i are the lines of the fixed factor. While eps is large this is least squares under a
nuclear-norm penalty, which avoids poor local minima. As eps and the penalty fall it becomes L1.
"""

import math
from dataclasses import replace

import numpy as np

from distl1.core.panels import OTHER, SIDES, Side
from distl1.kernels import tasks
from distl1.kernels.equations import Reweighting
from distl1.kernels.irls import Stepped
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods import rejection
from distl1.lowrank.methods.linalg import lengths
from distl1.lowrank.methods.prior import Prior, learned_distribution, prior_weights
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.rejection import readmit
from distl1.lowrank.methods.state import Schedule, State

EXACT = 1e-13  # A residual below this share of the data's scale is rounding error.


def anneal_round(problem: Problem, state: State) -> State:
    """One IRLS step on each side, then the next eps and a balanced basis."""
    engine, before = problem.engine, state.schedule
    factors, longest_step, misfit = _extrapolated(problem, state), 0.0, 0.0
    for side in problem.sides:
        stepped = irls_step(problem, before, side, factors, rejection.cutoff(problem, before))
        factors = factors.with_side(side, stepped.coefficients)
        squared_steps = stepped.movement / np.maximum(problem.survey.counts[side], 1)
        longest_step = max(longest_step, before.eps * math.sqrt(max(squared_steps.max(), 0)))
        misfit = max(misfit, rejection.misfit(problem, before, side, stepped.line_eps))

    state = state.after(stepped.objective)
    history = state.history[before.first_round :]
    schedule = _updated_schedule(problem, before, stepped.sample, len(history))
    target = _target_eps(problem, schedule, longest_step)
    finished = _is_finished(problem, before, schedule, history, target)
    if finished:
        factors = readmit(problem, schedule, factors, stepped.sample)
    else:
        schedule = _lowered_schedule(schedule, target, problem.tuning.least_eps)

    basis = problem.balance(factors)
    has_momentum = _momentum(problem, schedule) > 0
    return replace(
        state,
        phase="sweep" if finished else "anneal",
        factors=basis.applied(engine, factors, overwrite=problem.sides[-1]),
        schedule=replace(schedule, singular=tuple(basis.singular.tolist()), misfit=misfit),
        previous=basis.applied(engine, state.factors) if has_momentum else None,
    )


def _extrapolated(problem: Problem, state: State) -> Factors:
    """The factors after Nesterov's extrapolation, F + weight (F - F_previous)."""
    factors, weight = state.factors, _momentum(problem, state.schedule)
    if not weight or state.previous is None:
        return factors
    # With a zero singular value the basis is arbitrary, so F - F_previous means nothing.
    if state.schedule.singular[-1] < EXACT * state.schedule.singular[0]:
        return factors
    rows, columns = (factors[s] + weight * (factors[s] - state.previous[s]) for s in SIDES)
    return replace(factors, rows=rows, columns=columns)


def irls_step(
    problem: Problem, schedule: Schedule, side: Side, factors: Factors, cutoff: float
) -> Stepped:
    """One IRLS step for every line of a side. Empty lines get zeros."""
    how, seen = reweighting(problem, schedule, side, factors, cutoff), problem.survey.seen[side]
    stepped = problem.map(side, tasks.irls_step, factors, how)
    stepped.coefficients[:, ~seen] = stepped.movement[~seen] = 0
    return stepped


def reweighting(
    problem: Problem, schedule: Schedule, side: Side, factors: Factors, cutoff: float
) -> Reweighting:
    """The parameters of an IRLS step on a side, at this point of the schedule."""
    fixed, free, k = factors[OTHER[side]], factors.free(side), problem.rank
    survey, eps = problem.survey, schedule.eps
    norms, ridge = lengths(fixed)[free], np.zeros(len(free))
    penalty = _penalties(problem, schedule) + problem.ridge / survey.weight_unit
    ridge[:k] = penalty * (eps / norms[:k] ** 2)
    prior = _prior(problem, schedule, side, factors, norms)
    cap, leverage_left = rejection.leverage_cap(problem, fixed)
    thin_below = problem.tuning.thin_share * survey.observed / survey.seen[side].sum()
    return Reweighting(
        eps=eps,
        cutoff=cutoff,
        rescale_above=rejection.rescale_above(problem, schedule),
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
    lines = learned_distribution(problem, factors, side)
    precisions = prior_weights(problem, schedule, lines.singular) * (schedule.eps / lines.singular)
    # The prior is capped at the weight of the data, or its own mean could no longer move.
    entry_weight = schedule.eps / max(schedule.residuals.median, schedule.eps)
    heaviest = problem.tuning.heaviest_ridge * entry_weight
    return lines._replace(axes=lines.axes / norms[:, None]).prior(np.minimum(precisions, heaviest))


def _penalties(problem: Problem, schedule: Schedule) -> np.ndarray:
    """Each component's nuclear-norm weight, from its singular value s:

    max(strong_penalty, weak_penalty min(1, eps sqrt(observed) / s))
    """
    singular = np.array(schedule.singular)
    weakness = np.minimum(1, schedule.eps * math.sqrt(problem.survey.observed) / singular)
    least = schedule.strong_penalty if problem.tuning.penalises_strong else 0.0
    return np.maximum(least, schedule.weak_penalty * weakness)


def _updated_schedule(
    problem: Problem, schedule: Schedule, sample: np.ndarray, rounds: int
) -> Schedule:
    """The schedule with the residual scales of the round that has just ended."""
    schedule = replace(schedule, residuals=problem.residuals(sample))
    if rounds <= 2 and schedule.residuals.corrected < problem.tuning.background * schedule.scale:
        # One component explains nearly everything, as a video's background does. Raise the penalty,
        # or the weaker components would fit the occlusions.
        penalty = schedule.weak_penalty * schedule.background_factor
        return replace(schedule, weak_penalty=penalty, background_factor=1.0)
    return schedule


def _target_eps(problem: Problem, schedule: Schedule, longest_step: float) -> float:
    """headroom * max(noise, longest step): a lower eps would reject lines that are still moving."""
    step = longest_step if problem.tuning.waits_for_slowest_line else 0.0
    return problem.tuning.headroom * max(schedule.residuals.noise, step)


def _lowered_schedule(schedule: Schedule, target: float, least_eps: float) -> Schedule:
    """Jump to the target if that is lower than exp(-rate) eps. Otherwise multiply by exp(-rate).

    A jump keeps the weak penalty, which stops spare components from fitting outliers.
    """
    eps, factor = schedule.eps, math.exp(-schedule.rate)
    if target < factor * eps:
        penalty = schedule.strong_penalty * (target / eps)
        return replace(schedule, eps=target, strong_penalty=penalty, streak=0)
    return replace(
        schedule,
        eps=max(eps * factor, min(eps, least_eps * schedule.residuals.noise)),
        weak_penalty=schedule.weak_penalty * factor,
        strong_penalty=schedule.strong_penalty * factor,
        streak=schedule.streak + 1,
    )


def _is_finished(
    problem: Problem, before: Schedule, now: Schedule, history: tuple[float, ...], target: float
) -> bool:
    """Whether the fit is exact, or eps is below the noise and further rounds would gain little."""
    tuning, residuals = problem.tuning, now.residuals
    if min(target, now.eps) < EXACT * now.scale:
        return True
    below_noise = now.eps < tuning.final_eps * residuals.noise
    # Where most entries are outliers, the signal shows only once eps is well below their size.
    mostly_outliers = residuals.corrected > residuals.noise_bound
    too_early = mostly_outliers and now.eps >= tuning.final_eps_among_outliers * now.scale
    noise_falls = residuals.noise_bound < tuning.noise_drop * before.residuals.noise_bound
    return below_noise and not too_early and not noise_falls and _has_stalled(problem, now, history)


def _has_stalled(problem: Problem, schedule: Schedule, history: tuple[float, ...]) -> bool:
    tuning, survey, rate = problem.tuning, problem.survey, schedule.rate
    if len(history) < 2:
        return False
    gain = (history[-2] - history[-1]) / (survey.observed * survey.weight_unit)
    # The objective rises while a component stops fitting outliers. That counts as progress for a
    # limited number of rounds, since it may also oscillate.
    if len(history) * rate < tuning.patience:
        gain = abs(gain)
    # A slow rate gains less in each round, for more rounds, so the threshold has its square.
    worthwhile = 2 * max(problem.method.tol, 1e-5) * max(rate, tuning.least_rate_for_gain) ** 2
    return gain < worthwhile * schedule.residuals.corrected


def _momentum(problem: Problem, schedule: Schedule) -> float:
    """Nesterov's weight t / (t + 3), which speeds up ill-conditioned problems. A jump resets t."""
    rounds = max(schedule.streak - max(3, problem.tuning.calm_rounds * schedule.rate), 0)
    return min(rounds / (rounds + 3), problem.tuning.momentum)
