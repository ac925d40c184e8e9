"""From the annealing without the bound to a second one with it.

Alternating steps under a bound crawl, and stop in poor minima. So the outliers and the subspace are
found without it, and the bound is met by work on the factors alone.
"""

import math
from dataclasses import replace

from distl1.core.scaling import SIGMA_PER_MAD
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.nonnegative import ROUNDS, nearest_nonnegative
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.schedule import EXACT
from distl1.lowrank.methods.start import given_start
from distl1.lowrank.methods.state import State


def leading_components(problem: Problem, state: State, count: int, rounds: int = ROUNDS) -> Factors:
    """The strongest of an unbounded fit, turned into as many non-negative ones."""
    factors, schedule = state.factors, state.schedule
    freedom = problem.exact_share * math.prod(problem.survey.lines)
    noise = SIGMA_PER_MAD * schedule.residuals.noise * math.sqrt(freedom)
    leading = factors.with_components(factors.rows[:count], factors.columns[:count])
    doubt = math.hypot(noise, *schedule.singular[count:])
    return nearest_nonnegative(
        problem.engine, leading, doubt, given_start(problem, factors), rounds
    )


def impose(problem: Problem, state: State) -> State:
    """The annealing goes on from the size of the residuals that the bound leaves."""
    factors = leading_components(problem, state, problem.rank)
    residuals = problem.residuals(problem.measure(factors).sample)
    schedule = replace(
        state.schedule,
        bounded=True,
        eps=max(residuals.corrected, EXACT * state.schedule.scale),
        weak_penalty=0.0,
        strong_penalty=0.0,
        residuals=residuals,
        singular=tuple(problem.balance(factors).singular.tolist()),
        streak=0,
        first_round=len(state.history),
    )
    return replace(state, phase="anneal", factors=factors, schedule=schedule, previous=None)
