"""How fast the annealing lowers eps and the penalties, and when it ends."""

import math
from dataclasses import replace

import numpy as np

from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.state import Schedule

EXACT = 1e-13  # of the data's scale: rounding alone is left


def updated(problem: Problem, schedule: Schedule, sample: np.ndarray, rounds: int) -> Schedule:
    """The schedule with what a round has learned from its sample of residuals."""
    schedule = replace(schedule, residuals=problem.residuals(sample))
    if rounds <= 2 and schedule.residuals.corrected < problem.tuning.background * schedule.scale:
        # eps is still on the background's scale, where an occlusion outweighs weaker components.
        penalty = schedule.weak_penalty * schedule.background_factor
        return replace(schedule, weak_penalty=penalty, background_factor=1.0)
    return schedule


def target_eps(problem: Problem, schedule: Schedule, longest_step: float) -> float:
    """The lowest eps that leaves no line behind."""
    step = longest_step if problem.tuning.waits_for_slowest_line else 0.0
    return problem.tuning.headroom * max(schedule.residuals.noise, step)


def lowered(schedule: Schedule, target: float, least_eps: float) -> Schedule:
    """Jump to the target if the residuals have fallen by themselves; else shrink at the rate.

    A jump leaves the penalty on new components as it is, which keeps spare ones off the outliers.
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


def is_finished(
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
    # The objective rises while a component lets go of outliers, but may also swing for ever.
    if len(history) * rate < tuning.patience:
        gain = abs(gain)
    # A slow rate gains little in each round and goes on gaining for long: hence its square.
    worthwhile = 2 * max(problem.method.tol, 1e-5) * max(rate, tuning.least_rate_for_gain) ** 2
    return gain < worthwhile * schedule.residuals.corrected


def momentum(problem: Problem, schedule: Schedule) -> float:
    """Nesterov's weights, for slow problems that lie along flat valleys. A jump resets them."""
    rounds = max(schedule.streak - max(3, problem.tuning.calm_rounds * schedule.rate), 0)
    return min(rounds / (rounds + 3), problem.tuning.momentum)
