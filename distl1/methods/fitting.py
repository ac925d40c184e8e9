"""One fit at a given rank: start, anneal, sweep."""

from collections.abc import Iterator

from distl1.methods.anneal import anneal_round
from distl1.methods.problem import Factors, Problem
from distl1.methods.rival import challenge, in_doubt, winner
from distl1.methods.rules import iteration_limit
from distl1.methods.start import begin, power_iteration
from distl1.methods.state import State
from distl1.methods.sweeps import sweep


def states(problem: Problem, state: State | None, init: Factors | None = None) -> Iterator[State]:
    """Every state after `state`. Each follows from the one before alone, so any can be resumed."""
    if state is None:
        yield (state := begin(problem, init))
    while state.phase != "done" and _has_time(problem, state):
        yield (state := _next(problem, state, init))


def _has_time(problem: Problem, state: State) -> bool:
    return state.phase == "start" or len(state.history) < iteration_limit(problem)


def _next(problem: Problem, state: State, init: Factors | None) -> State:
    if state.phase == "start":
        return power_iteration(problem, state, init)
    if state.phase == "sweep":
        return sweep(problem, state)
    state = anneal_round(problem, state)
    has_time = _has_time(problem, state)
    if state.rival:
        return winner(problem, state) if state.phase == "sweep" or not has_time else state
    if has_time and init is None and in_doubt(problem, state):
        return challenge(problem, state)
    return state
