"""A second annealing that rejects nothing, for when the first may have rejected the signal.

The schedule takes the median |x| for the size of the signal. Where the signal lies in a minority
of the entries, that is the size of the background, and the signal looks like outliers. The fit
then leaves most entries unexplained, comes out far larger than the median promised, or leaves more
in a few lines than its weakest component holds.
"""

import math
from dataclasses import replace

from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.robustness import cutoff, fit_size
from distl1.lowrank.methods.state import State


def is_due(problem: Problem, first: State) -> bool:
    """Whether an annealing has ended, or should have, on a fit that its scale does not explain."""
    tuning, schedule = problem.tuning, first.schedule
    if problem.init or schedule.first_round or tuning.gross == math.inf:
        return False
    overdue = len(first.history) == math.ceil(tuning.overdue / schedule.rate)
    in_doubt = (
        schedule.residuals.median > tuning.unexplained * schedule.scale
        or fit_size(problem, schedule) > tuning.oversized * schedule.scale
        or _misses_a_component(problem, first)
    )
    if not (in_doubt and (first.phase == "sweep" or overdue)):
        return False
    rejected = _beyond(problem, first, _limit(problem, first))
    return rejected > tuning.fewest_rejected * problem.survey.observed


def start_again(problem: Problem, first: State) -> State:
    start = problem.method.start(problem)
    return replace(
        start,
        schedule=replace(start.schedule, keeps_all=True),
        history=first.history,
        phases=first.phases,
        first_attempt=State(phase=first.phase, factors=first.factors, schedule=first.schedule),
    )


def better_attempt(problem: Problem, first: State, second: State) -> State:
    """The second stands if it explains clearly more entries, or the lines that the first missed."""
    limit = max(_limit(problem, first), _rounding(problem, second))
    before, after = _beyond(problem, first, limit), _beyond(problem, second, limit)
    found_it = _misses_a_component(problem, first) and not _misses_a_component(problem, second)
    if after < (1 if found_it else problem.tuning.clearly_fewer) * before:
        return replace(second, first_attempt=None)
    schedule = replace(first.schedule, first_round=len(second.history), streak=0)
    return replace(first, schedule=schedule, history=second.history, phases=second.phases)


def _misses_a_component(problem: Problem, state: State) -> bool:
    misfit, weakest = state.schedule.misfit, state.schedule.singular[-1]
    rounding = _rounding(problem, state) * math.sqrt(problem.survey.observed)
    return misfit > max(problem.tuning.missed_share * weakest, rounding)


def _rounding(problem: Problem, state: State) -> float:
    return problem.survey.rounding(fit_size(problem, state.schedule))


def _limit(problem: Problem, state: State) -> float:
    return max(cutoff(problem, state.schedule), _rounding(problem, state))


def _beyond(problem: Problem, state: State, limit: float) -> int:
    return int(problem.measure(state.factors, limit=limit).beyond.sum())
