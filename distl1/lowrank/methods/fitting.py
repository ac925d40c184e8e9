"""The methods, and the outline of one fit at a given rank."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distl1.core.options.model import Settings
from distl1.lowrank.methods import constraint, huber, restart
from distl1.lowrank.methods.annealing import anneal_round
from distl1.lowrank.methods.divide_and_conquer import paper_order, paper_sweep, random_start
from distl1.lowrank.methods.loss import Loss
from distl1.lowrank.methods.problem import Method, Problem
from distl1.lowrank.methods.start import power_iteration, spectral_start
from distl1.lowrank.methods.state import State
from distl1.lowrank.methods.sweeps import block_sweep, side_by_side
from distl1.lowrank.methods.tuning import Tuning

_PLAIN_L1 = replace(Tuning(), gross=np.inf, leverage_cap=np.inf, prior_strength=0.0)

METHODS = {
    # It looks for the truth, which noise blurs long before the objective stops falling.
    "robust": Method(
        start=spectral_start, sweep=block_sweep, tuning=Tuning(), tol=0.1, max_iter=2000
    ),
    "l1": Method(
        start=spectral_start,
        sweep=block_sweep,
        order=side_by_side,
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
        loss = Loss(knee=huber.KNEE, gross=huber.GROSS if method.tuning.gross < np.inf else np.inf)
        method = replace(method, loss=loss, sweep=huber.huber_sweep, order=None)
    if settings.nonnegative:
        method = replace(method, lowest=0.0)
    tol = method.tol if settings.tol is None else settings.tol
    return replace(method, tol=tol, max_iter=settings.max_iter or method.max_iter)


def states(problem: Problem, state: State | None = None) -> Iterator[State]:
    """Every state after `state`. Each follows from the one before alone, so any can be resumed."""
    if state is None:
        yield (state := problem.method.start(problem))
    while state.phase != "done" and _has_time(problem, state):
        yield (state := _next(problem, state))


def _next(problem: Problem, state: State) -> State:
    """start -> anneal (-> start -> anneal, at most once more) -> sweep -> done."""
    # A bound on the factors comes in between, with an annealing of its own.
    if problem.method.is_bounded and state.phase != "sweep" and not state.schedule.bounded:
        state = _next(problem.relaxed, state)
        is_over = state.phase == "sweep" or not _has_time(problem, state)
        return constraint.impose(problem, state) if is_over else state
    # 1. Power iterations on the clipped matrix find its leading directions.
    if state.phase == "start":
        return power_iteration(problem, state)
    # 2. Graduated non-convexity turns a penalised least-squares fit into the L1 fit.
    if state.phase == "anneal":
        state = anneal_round(problem, state)
        has_time = _has_time(problem, state)
        # 3. If it may have rejected the signal, a second one rejects nothing. The better stands.
        if state.first_attempt and (state.phase == "sweep" or not has_time):
            return restart.better_attempt(problem, state.first_attempt, state)
        if has_time and restart.is_due(problem, state):
            return restart.start_again(problem, state)
        return state
    # 4. Sweeps under the final loss, until one gains next to nothing.
    return problem.method.sweep(problem, state)


def _has_time(problem: Problem, state: State) -> bool:
    return state.phase == "start" or len(state.history) < problem.method.max_iter
