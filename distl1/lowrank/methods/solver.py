"""The whole-matrix solver: from settings to a solution, with a snapshot after each iteration."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.blocks import PerLine
from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.core.panels import Engine, Side
from distl1.core.records import Snapshot
from distl1.core.scaling import measure_units, scaled
from distl1.lowrank.factors import CENTERED, Factors
from distl1.lowrank.methods.fitting import method_for, states
from distl1.lowrank.methods.problem import OUTLIER_SIGMAS, Problem
from distl1.lowrank.methods.projection import interpolate_thin_steps
from distl1.lowrank.methods.selection import Choice, largest_rank, select
from distl1.lowrank.methods.state import State, from_snapshot, to_snapshot
from distl1.lowrank.methods.survey import choose_panels, survey
from distl1.lowrank.solution import Solution


def solve(
    engine: Engine,
    settings: Settings,
    init: Factors | None = None,
    resume: Snapshot | None = None,
    time: TimeAxis | None = None,
) -> Generator[Snapshot, None, Solution]:
    """Fit, yielding snapshots. Resuming from any of them gives the undisturbed result."""
    if resume and resume.progress.phase == "select":  # Choosing is short, so it starts again.
        resume = None
    choice = resume and Choice.from_notes(resume.notes, settings)
    choice = choice or (yield from choose(engine, settings, time, engine.shape))
    centered = CENTERED[choice.center]
    scaling = measure_units(engine, choice.scale) if choice.scale else None
    in_units = scaled(engine, scaling)
    resume = resume if resume and resume.arrays else None  # It may hold the choice alone.
    surveyed, state = from_snapshot(resume, centered) if resume else (survey(in_units), None)
    choose_panels(engine, surveyed)
    problem = Problem(
        engine=in_units,
        survey=surveyed,
        method=method_for(settings),
        rank=choice.rank,
        centered=centered,
        ridge=choice.ridge,
        seed=settings.seed,
        init=init.scaled(scaling.side, 1 / scaling.units) if init and scaling else init,
        scaling=scaling,
    )
    notes = choice.to_notes()
    for state in states(problem, state):  # noqa: B020
        snapshot = to_snapshot(surveyed, state)
        snapshot.notes.update(notes)
        yield snapshot
    assert state is not None
    return _solution(engine, problem, state, settings, choice, time)


def choose(
    engine: Engine, settings: Settings, time: TimeAxis | None, shape: tuple[int, int]
) -> Generator[Snapshot, None, Choice]:
    """The model for a matrix of this shape, of which `engine` may hold only some lines."""
    selection = select(engine, settings, time, min(largest_rank(shape, settings), *engine.shape))
    while True:
        try:
            yield Snapshot(progress=next(selection), arrays={}, notes={})
        except StopIteration as end:
            return end.value


def _solution(
    engine: Engine,
    problem: Problem,
    state: State,
    settings: Settings,
    choice: Choice,
    time: TimeAxis | None,
) -> Solution:
    """The result in the units of X, which `engine` holds unscaled."""
    surveyed, factors, scaling = problem.survey, state.factors, problem.scaling
    last = problem.measure(factors)
    threshold = problem.outlier_threshold(last.sample)
    if time:
        factors = interpolate_thin_steps(problem, factors, time, threshold / OUTLIER_SIGMAS)
    if scaling:
        factors = factors.scaled(scaling.side, scaling.units)
    factors = Factors.of(factors.U, factors.V, factors.offsets)
    scores, plain = {}, replace(problem, engine=engine)
    for side in problem.sides:
        is_measured = side == problem.sides[1] and not (time or scaling)
        objective = (last if is_measured else plain.measure(factors, side)).objective
        weights = surveyed.weights[side]
        scores[side] = objective / np.where(weights > 0, weights, np.nan)
    return assemble(
        settings,
        choice,
        time,
        counts=surveyed.counts,
        scores=scores,
        factors=factors,
        objective=float(objective.sum()),
        history=np.array([*state.history[:-1], last.objective.sum()] if state.history else []),
        phases=state.phases,
        converged=state.phase == "done",
        empty_lines={side: int(np.sum(~seen)) for side, seen in surveyed.seen.items()},
        outlier_threshold=threshold,
        scaling=scaling,
    )


def assemble(
    settings: Settings,
    choice: Choice,
    time: TimeAxis | None,
    *,
    counts: dict[Side, PerLine],
    scores: dict[Side, PerLine],
    **fitted: Any,
) -> Solution:
    """The result of either solver. `fitted` has the other fields of `Solution`."""
    return Solution(
        ridge=choice.ridge,
        rank_curve=choice.curve,
        held_out=choice.held_out,
        bounds=settings.bounds,
        time=time.side if time else None,
        row_counts=counts["rows"],
        column_counts=counts["columns"],
        row_scores=scores["rows"],
        column_scores=scores["columns"],
        **fitted,
    )
