"""The whole-matrix solver: from settings to a solution, with a snapshot after each iteration."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.blocks import PerLine
from distl1.core.geometry import Geometry, TimeAxis
from distl1.core.in_memory import ArrayEngine
from distl1.core.options.model import Settings
from distl1.core.panels import SIDES, Engine, Side
from distl1.core.records import Snapshot
from distl1.core.scaling import measure_units, scaled
from distl1.lowrank.factors import CENTERED, Factors
from distl1.lowrank.methods.fitting import method_for, states
from distl1.lowrank.methods.outliers import Blocks, Rounds, Standing
from distl1.lowrank.methods.problem import OUTLIER_SIGMAS, Problem
from distl1.lowrank.methods.projection import interpolate_thin_steps
from distl1.lowrank.methods.selection import (
    FIRST_RANK,
    Choice,
    largest_rank,
    sample_entries,
    select,
)
from distl1.lowrank.methods.state import State, from_snapshot, to_snapshot
from distl1.lowrank.methods.survey import Survey, choose_panels, survey
from distl1.lowrank.noise import Neighbours, Noise
from distl1.lowrank.solution import Solution


def solve(
    engine: Engine,
    settings: Settings,
    init: Factors | None = None,
    resume: Snapshot | None = None,
    geometry: Geometry | None = None,
    blocks: Blocks | None = None,
) -> Generator[Snapshot, None, Solution]:
    """Fit, yielding snapshots. Resuming from any of them gives the undisturbed result.

    `blocks` passes over the same matrix, for settings that learn a mixture.
    """
    time, neighbours = geometry and geometry.time, None
    if settings.contiguous:
        neighbours = Neighbours.of(geometry or Geometry(), engine.shape)
    if resume and resume.progress.phase == "select":  # Choosing is short, so it starts again.
        resume = None
    choice = resume and Choice.from_notes(resume.notes, settings)
    if not choice and neighbours and blocks and settings.rank == "auto":
        choice = yield from _choose_outside_patches(engine, blocks, settings, time, neighbours)
    choice = choice or (yield from choose(engine, settings, time, engine.shape))
    resume = resume if resume and resume.arrays else None  # It may hold the choice alone.
    surveyed, state = from_snapshot(resume, CENTERED[choice.center]) if resume else (None, None)
    problem = _problem(engine, settings, choice, surveyed, init)

    def snapshot_of(state: State) -> Snapshot:
        snapshot = to_snapshot(problem.survey, state)
        snapshot.notes.update(choice.to_notes())
        return snapshot

    standing = Standing.of(state, resume) if state else None
    if not (neighbours or standing):
        for state in states(problem, state):  # noqa: B020
            if settings.loss == "squared" and state.phase == "sweep":
                break  # Least squares takes the place of the sweeps.
            yield snapshot_of(state)
    if settings.learns_mixture:
        assert blocks is not None
        rounds = Rounds(problem=problem, blocks=blocks, loss=settings.loss)
        if not standing:
            standing = rounds.from_medians(neighbours) if neighbours else rounds.from_fit(state)
        for standing in rounds.standings(standing):  # noqa: B020
            yield standing.added_to(snapshot_of(standing.state))
        state = standing.state
    assert state is not None
    return _solution(
        engine, problem, state, settings, choice, time, standing.noise if standing else None
    )


def _problem(
    engine: Engine,
    settings: Settings,
    choice: Choice,
    surveyed: Survey | None = None,
    init: Factors | None = None,
) -> Problem:
    scaling = measure_units(engine, choice.scale) if choice.scale else None
    in_units = scaled(engine, scaling)
    surveyed = surveyed or survey(in_units)
    if not settings.contiguous:  # Neighbours are found by their places in a dense panel.
        choose_panels(engine, surveyed)
    return Problem(
        engine=in_units,
        survey=surveyed,
        method=method_for(settings),
        rank=choice.rank,
        centered=CENTERED[choice.center],
        ridge=choice.ridge,
        seed=settings.seed,
        init=init.scaled(scaling.side, 1 / scaling.units) if init and scaling else init,
        scaling=scaling,
    )


def _choose_outside_patches(
    engine: Engine,
    blocks: Blocks,
    settings: Settings,
    time: TimeAxis | None,
    neighbours: Neighbours,
) -> Generator[Snapshot, None, Choice]:
    """A patch predicts its own hidden entries well, and would earn a component. So a first fit
    finds the patches, and the rank is chosen on a sample without them.
    """
    shape = engine.shape
    rank = int(np.clip(min(shape) // 4, 1, FIRST_RANK))
    first = replace(settings, rank=rank, nonnegative=False, max_iter=None)
    choice = yield from choose(engine, first, time, shape)
    rounds = Rounds(problem=_problem(engine, first, choice), blocks=blocks, loss="l1")
    for standing in rounds.standings(rounds.from_medians(neighbours)):
        progress = replace(standing.state.progress, phase="select", detail="patches")
        yield Snapshot(progress=progress, arrays={}, notes={})
    count, rng = sample_entries(shape, settings) // min(shape), np.random.default_rng(settings.seed)
    wanted = {side: np.arange(size) for side, size in zip(SIDES, shape, strict=True)}
    long = rounds.problem.sides[1]
    wanted[long] = np.sort(rng.choice(max(shape), count, replace=False))
    values, weights = rounds.sample(standing, wanted)
    sample = ArrayEngine(values, None if (weights == 1).all() else weights, engine)
    time = time and time._replace(positions=time.positions[wanted[time.side]])
    settled = replace(settings, center=choice.center, scale=choice.scale)  # type: ignore[arg-type]
    return (yield from choose(sample, settled, time, shape))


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
    noise: Noise | None,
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
        noise=noise,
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
