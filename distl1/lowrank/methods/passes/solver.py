"""From settings to a solution in passes, with a snapshot after every iteration."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from distl1.core.blocks import BlockEngine, mapped
from distl1.core.geometry import TimeAxis
from distl1.core.in_memory import ArrayEngine
from distl1.core.options.model import Settings
from distl1.core.panels import Side
from distl1.core.records import Snapshot
from distl1.core.scaling import measure_units, scaled
from distl1.lowrank.factors import CENTERED, Factors
from distl1.lowrank.methods.balancing import lengths, whitening
from distl1.lowrank.methods.fitting import method_for
from distl1.lowrank.methods.passes.census import Census, Taken, take
from distl1.lowrank.methods.passes.outline import Standing, standings
from distl1.lowrank.methods.passes.problem import LongProblem
from distl1.lowrank.methods.passes.sample import (
    is_dense_enough,
    sample_lines,
    with_rare_lines_covered,
)
from distl1.lowrank.methods.passes.scoring import COUNT, SCORE, Totals, score
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.projection import OUTLIER_SIGMAS, lean_on_neighbours
from distl1.lowrank.methods.selection import Choice
from distl1.lowrank.methods.snapshots import from_snapshot, to_snapshot
from distl1.lowrank.methods.solver import choose
from distl1.lowrank.methods.survey import survey
from distl1.lowrank.solution import Solution

_WORST_BASIS = 100.0  # the condition of the components, beyond which some are spare copies
_NOTES = "passes"
_KEPT_TOTALS = ("objective", "residuals", "outer")


def solve_in_passes(
    engine: BlockEngine,
    census: Census,
    settings: Settings,
    resume: Snapshot | None = None,
    time: TimeAxis | None = None,
) -> Generator[Snapshot, None, Solution | Snapshot | None]:
    """Like `solve`. If a sample will not do, it returns what `solve` is to resume from instead."""
    if resume and resume.progress.phase == "select":
        resume = None
    if resume and _NOTES not in resume.notes:
        return resume
    anneals, rank = method_for(settings).anneals, 1 if settings.rank == "auto" else settings.rank
    if anneals and not is_dense_enough(census, engine.shape, rank):
        return None
    if (taken := with_rare_lines_covered(engine, census, rank)) is None:
        return None
    choice = resume and Choice.from_notes(resume.notes, settings)
    choice = choice or (yield from choose(_in_memory(engine, taken), settings, time, engine.shape))
    if choice.scale == engine.side or not sample_lines(engine.shape, choice.rank):
        return choice.as_snapshot()
    scaling = measure_units(_in_memory(engine, taken), choice.scale) if choice.scale else None

    def sampled(taken: Taken) -> LongProblem:
        in_units = scaled(_in_memory(engine, taken), scaling)
        sample = Problem(
            engine=in_units,
            survey=survey(in_units),
            method=method_for(settings),
            rank=choice.rank,
            centered=CENTERED[choice.center],
            # A nuclear-norm weight scales as the singular values do.
            ridge=choice.ridge * (len(taken.lines) / census.seen_lines if anneals else 1) ** 0.5,
            seed=settings.seed,
            scaling=scaling,
        )
        return LongProblem(engine=engine, census=census, taken=taken, sample=sample)

    standing = _standing(resume, choice) if resume else None
    for lines in standing.added if standing else ():
        taken = taken.merged(take(engine, lines))
    problem = sampled(taken)
    for problem, standing in standings(problem, sampled, standing):  # noqa: B020
        if anneals and not standing.state.schedule.scale:  # The offsets leave nothing to fit.
            return choice.as_snapshot()
        yield _snapshot(problem, standing, choice)
    assert standing is not None
    return _solution(problem, standing, settings, choice, time)


def _in_memory(engine: BlockEngine, taken: Taken) -> ArrayEngine:
    turn = np.asarray if engine.side == "rows" else np.transpose
    weights = None if taken.weights is None else turn(taken.weights)
    return ArrayEngine(turn(taken.values), weights, engine)


def _snapshot(problem: LongProblem, standing: Standing, choice: Choice) -> Snapshot:
    snapshot = to_snapshot(problem.sample.survey, standing.state)
    snapshot.notes.update(choice.to_notes())
    snapshot.notes[_NOTES] = {
        "stage": standing.stage,
        "added": [lines.tolist() for lines in standing.added],
        "second_opinions": standing.second_opinions,
    }
    if standing.own is not None:
        snapshot.arrays["own"] = standing.own
        snapshot.arrays.update({name: getattr(standing.totals, name) for name in _KEPT_TOTALS})
    progress = snapshot.progress
    if standing.stage == "sample":
        objective = progress.objective and problem.for_all_lines(progress.objective)
        detail = f"on {len(problem.taken.lines):,} {problem.long}"
        progress = replace(progress, objective=objective, detail=detail)
    return replace(snapshot, progress=progress)


def _standing(snapshot: Snapshot, choice: Choice) -> Standing:
    arrays, notes, totals = snapshot.arrays, snapshot.notes[_NOTES], None
    if "own" in arrays:
        kept = {name: arrays[name] for name in _KEPT_TOTALS}
        totals = Totals(**kept, lines=0, gram=np.empty(0), gradient=np.empty(0))
    return Standing(
        stage=notes["stage"],
        state=from_snapshot(snapshot, CENTERED[choice.center])[1],
        own=arrays.get("own"),
        totals=totals,
        added=tuple(map(np.array, notes["added"])),
        second_opinions=notes["second_opinions"],
    )


def _solution(
    problem: LongProblem,
    standing: Standing,
    settings: Settings,
    choice: Choice,
    time: TimeAxis | None,
) -> Solution:
    sample, long, short, census = problem.sample, problem.long, problem.short, problem.census
    state, own, totals = standing.state, standing.own, standing.totals
    assert totals is not None
    factors, size = state.factors, len(state.factors.rows)
    noise = sample.noise(totals.residuals, problem.exact_share)
    threshold = max(OUTLIER_SIGMAS * noise, sample.survey.rounding(sample.survey.magnitude))
    if time:
        if not sample.method.anneals:  # Then the sample's lines were never fitted by themselves.
            factors = factors.with_side(long, own[:size, problem.taken.lines])
        factors = lean_on_neighbours(sample, factors, time, threshold / OUTLIER_SIGMAS)
    fixed, units = factors[short], sample.scaling.units if sample.scaling else 1.0
    has_leaned = (fixed != state.factors[short])[:, census.counts > 0].any()
    if sample.scaling or has_leaned:
        totals, own = problem.engine.update(score, own, fixed * units, problem.stride)

    change = _balancing(problem, factors, totals.outer)
    ones = {side: np.setdiff1d(np.arange(size), factors.free(side)) for side in (long, short)}
    found = {
        long: mapped(partial(_in_basis, change[long], ones[long]), own),
        short: _in_basis(change[short], ones[short], fixed * units),
    }
    counts = {long: mapped(_counts, own), short: census.counts}
    weights = np.where(census.weights > 0, census.weights, np.nan)
    scores = {long: mapped(itemgetter(SCORE), own), short: totals.objective / weights}
    return Solution(
        factors=Factors(rows=found["rows"], columns=found["columns"], centered=factors.centered),
        ridge=choice.ridge,
        objective=float(totals.objective.sum()),
        history=np.array(state.history),
        phases=state.phases,
        converged=standing.stage == "done",
        row_counts=counts["rows"],
        column_counts=counts["columns"],
        row_scores=scores["rows"],
        column_scores=scores["columns"],
        empty_lines={
            long: max(problem.engine.shape) - census.seen_lines,
            short: int(np.sum(census.counts == 0)),
        },
        outlier_threshold=threshold,
        scaling=sample.scaling,
        time=time.side if time else None,
        bounds=settings.bounds,
        rank_curve=choice.curve,
        held_out=choice.held_out,
    )


def _balancing(problem: LongProblem, factors: Factors, outer: np.ndarray) -> dict[Side, np.ndarray]:
    """The change of basis that balances the whole factors, if an exact fit stays exact under it."""
    long, short, identity = problem.long, problem.short, np.eye(len(outer))
    root = whitening(outer)[1]  # It stands in for the long factor.
    if (
        problem.sample.method.anneals
        and np.linalg.cond(root / lengths(root)[:, None]) < _WORST_BASIS
    ):
        change = problem.sample.balance(factors.with_side(long, root)).change
        # One of Newton's steps makes the two inverse to the last bit.
        change[short] += change[short] @ (identity - change[long].T @ change[short])
        return change
    return {long: identity, short: identity}


def _in_basis(change: np.ndarray, ones: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Line by line, as the last bits of a matrix product depend on how many lines it has."""
    changed = np.zeros((len(change), lines.shape[1]))
    for column, row in zip(change.T, lines, strict=False):
        changed += column[:, None] * row
    changed[ones] = 1
    return changed


def _counts(own: np.ndarray) -> np.ndarray:
    return own[COUNT].astype(np.int64)
