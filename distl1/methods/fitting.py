"""One fit at a given rank: start, anneal, sweep."""

from collections.abc import Iterator

from distl1.methods.anneal import anneal_round
from distl1.methods.problem import Factors, Problem
from distl1.methods.rules import iteration_limit
from distl1.methods.start import begin, power_iteration
from distl1.methods.state import State
from distl1.methods.sweeps import sweep


def states(problem: Problem, state: State | None, init: Factors | None = None) -> Iterator[State]:
    """Every state after `state`. Each follows from the one before alone, so any can be resumed."""
    if state is None:
        yield (state := begin(problem, init))
    while state.phase == "start":
        yield (state := power_iteration(problem, state, init))
    while state.phase != "done" and len(state.history) < iteration_limit(problem):
        step = anneal_round if state.phase == "anneal" else sweep
        yield (state := step(problem, state))
