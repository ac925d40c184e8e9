"""Annealing: reweighted least squares that turns from a penalised L2 fit into the L1 fit.

Each round lowers eps, below which a residual counts squared. If the residuals fall by themselves,
eps leaps after them and the penalty on new components stays, which keeps spare components off the
outliers. Otherwise eps and the penalties shrink at the pace that the data allows.
"""

import math
from dataclasses import replace

import numpy as np

from distl1.kernels.reweighted import Reweighting, Stepped
from distl1.methods import tasks
from distl1.methods.factors import balancing, lengths, transformed
from distl1.methods.problem import OTHER, Problem
from distl1.methods.review import review
from distl1.methods.rules import bounded_influence, cutoff, shrinkage, tolerance, usual_size
from distl1.methods.state import Schedule, State
from distl1.panels import SIDES

_HEADROOM = 3.0  # eps leaps no closer than this to the residuals, or to the longest step
_LONGEST_LEAP = 0.01
_EXACT = 1e-13
_NOISE_FLOOR = 0.75  # eps, in typical residuals, below which the rounds may end
_COLD = 0.15  # and in the scale of the data, if the median residual is an outlier's
_SHARPER = 0.9  # a round that lowers the ceiling so much is not the last
_LOWEST_EPS = 0.01
_LOWEST_CEILING = 1e-3  # in typical residuals: a quarter of the entries may be exact by nature
_BACKGROUND = 0.125  # residuals this small at once, beside the data, betray a dominant background
_PATIENCE = 20.0  # rounds times their rate
_MOST_MOMENTUM = 0.93
_CALM_ROUNDS = 30  # times the rate: a fast pace is usually over before momentum would pay
_HEAVIEST_RIDGE = 1.0  # beside a Gram matrix of 1: a component shrunk further could not come back


def anneal_round(problem: Problem, state: State) -> State:
    engine, schedule = problem.engine, state.schedule
    factors = dict(state.factors)
    if momentum := _momentum(schedule):
        factors = {s: factors[s] + momentum * (factors[s] - state.extra[s]) for s in SIDES}

    penalty = _penalties(problem, schedule)
    longest_step = 0.0
    for side in problem.sides:
        norms = lengths(factors[OTHER[side]])
        ridge = np.zeros(problem.free(side))
        ridge[: problem.rank] = np.minimum(
            penalty * (schedule.eps / norms[: problem.rank] ** 2), _HEAVIEST_RIDGE
        )
        reach, pull_left = bounded_influence(problem, factors[OTHER[side]])
        how = Reweighting(
            schedule.eps,
            cutoff(problem, schedule),
            usual_size(schedule),
            problem.survey.weight_unit * pull_left,
            norms,
            ridge,
            problem.survey.stride,
            reach,
            problem.rank,
        )
        stepped = Stepped(*problem.map(side, tasks.reweight, factors, how))
        factors[side] = stepped.coefficients
        squared_steps = stepped.movement / np.maximum(problem.survey.counts[side], 1)
        longest_step = max(longest_step, schedule.eps * math.sqrt(max(squared_steps.max(), 0)))

    state = state.after(stepped.objective)
    schedule, settled = _cooled(problem, state, stepped.sample, longest_step)
    if settled and cutoff(problem, schedule) < math.inf:
        factors = review(problem, schedule, factors, stepped.sample)
    change, singular = balancing(engine, factors, problem.settings.center)
    return replace(
        state,
        phase="sweep" if settled else "anneal",
        factors=transformed(engine, change, factors, spent=problem.sides[-1]),
        schedule=schedule._replace(singular=tuple(singular.tolist())),
        extra=transformed(engine, change, state.factors) if _momentum(schedule) else {},
    )


def _momentum(schedule: Schedule) -> float:
    """Slow problems lie along flat valleys. Nesterov's weights, once leaps have ceased."""
    rounds = max(schedule.streak - max(3, _CALM_ROUNDS * schedule.rate), 0)
    return min(rounds / (rounds + 3), _MOST_MOMENTUM)


def _penalties(problem: Problem, schedule: Schedule) -> np.ndarray:
    """The nuclear-norm weight of each component."""
    singular = np.array(schedule.singular)
    weakness = np.minimum(1, schedule.eps * math.sqrt(problem.survey.observed) / singular)
    annealed = np.maximum(schedule.strong_penalty, schedule.weak_penalty * weakness)
    lasting = shrinkage(problem, schedule)
    return np.maximum(annealed, lasting) + problem.ridge / problem.survey.weight_unit


def _cooled(
    problem: Problem, state: State, sample: np.ndarray, longest_step: float
) -> tuple[Schedule, bool]:
    """The next round's schedule, and whether the closed-form sweeps should take over."""
    median, typical = problem.residual_sizes(sample)
    schedule, history = state.schedule, state.history[state.schedule.first_round :]
    eps, rate = schedule.eps, schedule.rate
    window = math.ceil(0.4 / rate)
    ceiling = max(problem.noise_ceiling(sample), _LOWEST_CEILING * typical)
    sharpening = ceiling < _SHARPER * schedule.ceiling
    schedule = schedule._replace(median=median, typical=typical, ceiling=ceiling)
    if len(history) <= 2 and typical < _BACKGROUND * schedule.scale:
        # eps is still on the background's scale, where an occlusion outweighs weaker components.
        schedule = schedule._replace(
            weak_penalty=schedule.weak_penalty * schedule.restraint, restraint=1.0
        )
    noise = min(typical, ceiling)

    target = _HEADROOM * max(noise, longest_step)
    # A slow pace gains little in each round and goes on gaining for long: hence rate squared.
    worthwhile = 2 * max(tolerance(problem), 1e-5) * max(rate, 0.15) ** 2 * window * typical
    weight = problem.survey.observed * problem.survey.weight_unit
    gain = history[-1 - window] - history[-1] if len(history) > window else math.inf
    # The objective rises while a component lets go of outliers, but may also swing for ever.
    stalled = (abs(gain) if len(history) * rate < _PATIENCE else gain) < worthwhile * weight
    # Among so many outliers the signal shows late, and a warm round gains little on them.
    cold = eps < _NOISE_FLOOR * noise and (typical <= ceiling or eps < _COLD * schedule.scale)
    if min(target, eps) < _EXACT * schedule.scale or (stalled and cold and not sharpening):
        return schedule, True

    pace = math.exp(-rate)
    if target < pace * eps:
        leap = max(target / eps, _LONGEST_LEAP)
        penalty = schedule.strong_penalty * leap
        return schedule._replace(eps=eps * leap, strong_penalty=penalty, streak=0), False
    return schedule._replace(
        eps=max(eps * pace, min(eps, _LOWEST_EPS * noise)),
        weak_penalty=schedule.weak_penalty * pace,
        strong_penalty=schedule.strong_penalty * pace,
        streak=schedule.streak + 1,
    ), False
