"""A second annealing that sets nothing aside, for when `robust` may have set the signal aside.

The schedule takes the median |x| for the size of the signal. Where the signal lies in a minority
of the entries, that is the size of the background, and the signal looks like outliers. The fit
then leaves most entries unexplained, or comes out far larger than the median promised.
"""

import math
from dataclasses import replace

import numpy as np

from distl1.methods import tasks
from distl1.methods.problem import Problem
from distl1.methods.rules import cutoff, fit_size
from distl1.methods.start import begin
from distl1.methods.state import State

_UNEXPLAINED = 0.5  # the median residual, in units of the median |x|
_OVERSIZED = 4.0  # the fit's root mean square, likewise
_OVERDUE = 40.0  # rounds times their rate: more than eps needs to fall to rounding
_FEWEST_ASIDE = 0.002  # of the entries
_CLEARLY_FEWER = 0.7


def in_doubt(problem: Problem, first: State) -> bool:
    """Whether an annealing has ended, or should have, on a fit that its scale does not explain."""
    schedule = first.schedule
    due = first.phase == "sweep" or len(first.history) == math.ceil(_OVERDUE / schedule.rate)
    return (
        due
        and not schedule.first_round
        and problem.settings.method == "robust"
        and (
            schedule.median > _UNEXPLAINED * schedule.scale
            or fit_size(problem, schedule) > _OVERSIZED * schedule.scale
        )
    )


def challenge(problem: Problem, first: State) -> State:
    """The start of a second annealing, unless the first has set next to nothing aside."""
    if _beyond(problem, first, _limit(problem, first)) <= _FEWEST_ASIDE * problem.survey.observed:
        return first
    start = begin(problem, None)
    return replace(
        start,
        schedule=start.schedule._replace(keeps_all=True),
        history=first.history,
        phases=first.phases,
        rival=State(first.phase, first.factors, first.schedule),
    )


def winner(problem: Problem, second: State) -> State:
    """The second stands if it explains clearly more entries, and the bulk about as well."""
    first = second.rival
    assert first is not None
    limit = max(_limit(problem, first), _rounding(problem, second))
    as_close = second.schedule.median <= max(2 * first.schedule.median, _rounding(problem, second))
    if as_close and (
        _beyond(problem, second, limit) < _CLEARLY_FEWER * _beyond(problem, first, limit)
    ):
        return replace(second, rival=None)
    schedule = first.schedule._replace(first_round=len(second.history), streak=0)  # No momentum.
    return replace(first, schedule=schedule, history=second.history, phases=second.phases)


def _rounding(problem: Problem, state: State) -> float:
    return max(100 * problem.survey.precision, 1e-9) * fit_size(problem, state.schedule)


def _limit(problem: Problem, state: State) -> float:
    return max(cutoff(problem, state.schedule), _rounding(problem, state))


def _beyond(problem: Problem, state: State, limit: float) -> int:
    side, stride = problem.sides[1], problem.survey.stride
    return int(np.sum(problem.map(side, tasks.measure, state.factors, stride, limit)[2]))
