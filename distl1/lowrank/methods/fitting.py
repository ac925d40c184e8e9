"""The three methods, and the phases of one fit at a given rank.

A fit may restart once. The schedule takes the median |x| as the size of the signal. If the signal
lies in a minority of the entries, that median is the size of the background, and the signal is
rejected as outliers. The signs are that most entries stay unexplained, that the fit is far larger
than the median, or that a few whole lines stay unexplained. A second annealing then rejects
nothing.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distl1.core.options.model import Settings
from distl1.lowrank.methods import nonnegative
from distl1.lowrank.methods.annealing import anneal_round
from distl1.lowrank.methods.divide_and_conquer import paper_order, paper_sweep, random_start
from distl1.lowrank.methods.problem import Loss, Method, Problem
from distl1.lowrank.methods.rejection import cutoff, fit_size
from distl1.lowrank.methods.start import power_iteration, spectral_start
from distl1.lowrank.methods.state import State
from distl1.lowrank.methods.sweeps import GROSS, KNEE, block_order, block_sweep, huber_sweep
from distl1.lowrank.methods.tuning import Tuning

_PLAIN_L1 = replace(Tuning(), gross=np.inf, leverage_cap=np.inf, prior_strength=0.0)

METHODS = {
    # A loose tolerance: noise limits the recovery long before the objective stops falling.
    "robust": Method(
        start=spectral_start, sweep=block_sweep, tuning=Tuning(), tol=0.1, max_iter=2000
    ),
    "l1": Method(
        start=spectral_start,
        sweep=block_sweep,
        order=block_order,
        tuning=_PLAIN_L1,
        tol=1e-3,
        max_iter=2000,
    ),
    "dc": Method(
        start=random_start,
        sweep=paper_sweep,
        order=paper_order,
        anneals=False,
        tuning=_PLAIN_L1,
        tol=1e-4,
        max_iter=500,
    ),
}


def method_for(settings: Settings) -> Method:
    method = METHODS[settings.method]
    if settings.loss == "huber":
        loss = Loss(knee=KNEE, gross=GROSS if method.tuning.gross < np.inf else np.inf)
        method = replace(method, loss=loss, sweep=huber_sweep, order=None)
    if settings.nonnegative:
        method = replace(method, lowest=0.0)
    tol = method.tol if settings.tol is None else settings.tol
    return replace(method, tol=tol, max_iter=settings.max_iter or method.max_iter)


def states(problem: Problem, state: State | None = None) -> Iterator[State]:
    """The states after `state`. Each depends only on the one before, so any can be resumed."""
    if state is None:
        yield (state := problem.method.start(problem))
    while state.phase != "done" and _has_iterations_left(problem, state):
        yield (state := _next(problem, state))


def _next(problem: Problem, state: State) -> State:
    """start -> anneal (-> start -> anneal, at most once more) -> sweep -> done."""
    # A non-negative fit first anneals without the bound, and then again with it.
    if problem.method.is_bounded and state.phase != "sweep" and not state.schedule.bounded:
        state = _next(problem.relaxed, state)
        is_over = state.phase == "sweep" or not _has_iterations_left(problem, state)
        return nonnegative.impose_bound(problem, state) if is_over else state
    # 1. Power iterations on the clipped matrix find its leading directions.
    if state.phase == "start":
        return power_iteration(problem, state)
    # 2. Graduated non-convexity turns a penalised least-squares fit into the L1 fit.
    if state.phase == "anneal":
        state = anneal_round(problem, state)
        may_continue = _has_iterations_left(problem, state)
        # 3. If it may have rejected signal, anneal again without rejection and keep the better fit.
        if state.first_attempt and (state.phase == "sweep" or not may_continue):
            return _better_attempt(problem, state.first_attempt, state)
        if may_continue and _needs_restart(problem, state):
            return _restart(problem, state)
        return state
    # 4. Sweeps under the final loss, until the gain is below the tolerance.
    return problem.method.sweep(problem, state)


def _has_iterations_left(problem: Problem, state: State) -> bool:
    return state.phase == "start" or len(state.history) < problem.method.max_iter


def _needs_restart(problem: Problem, first: State) -> bool:
    """Whether the first annealing is over, or overdue, and shows signs of rejected signal."""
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


def _restart(problem: Problem, first: State) -> State:
    start = problem.method.start(problem)
    return replace(
        start,
        schedule=replace(start.schedule, keeps_all=True),
        history=first.history,
        phases=first.phases,
        first_attempt=State(phase=first.phase, factors=first.factors, schedule=first.schedule),
    )


def _better_attempt(problem: Problem, first: State, second: State) -> State:
    """Keep the second fit if it explains clearly more entries, or lines that the first missed."""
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
