"""The solver in passes: from settings to a solution. The long factor stays in blocks throughout."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from distl1.core.blocks import BlockEngine, PerLine, mapped
from distl1.core.geometry import TimeAxis
from distl1.core.in_memory import ArrayEngine
from distl1.core.options.model import Settings
from distl1.core.panels import Side
from distl1.core.records import Snapshot
from distl1.core.scaling import measure_units, scaled
from distl1.lowrank.factors import CENTERED, Factors
from distl1.lowrank.methods import rejection
from distl1.lowrank.methods.fitting import method_for, states
from distl1.lowrank.methods.linalg import lengths, whitening
from distl1.lowrank.methods.passes import sweeps
from distl1.lowrank.methods.passes.irls_pass import Unexplained, irls_pass, refined
from distl1.lowrank.methods.passes.lines import LineSolver
from distl1.lowrank.methods.passes.problem import COUNT_ROW, SCORE_ROW, LongProblem, Totals, score
from distl1.lowrank.methods.passes.sample import (
    Census,
    SampledLines,
    is_dense_enough,
    sample_lines,
    take,
    with_rare_lines_covered,
)
from distl1.lowrank.methods.problem import OUTLIER_SIGMAS, Problem
from distl1.lowrank.methods.projection import interpolate_thin_steps
from distl1.lowrank.methods.selection import Choice
from distl1.lowrank.methods.solver import assemble, choose
from distl1.lowrank.methods.state import Schedule, State, from_snapshot, to_snapshot
from distl1.lowrank.methods.survey import survey
from distl1.lowrank.methods.sweeps import is_negligible
from distl1.lowrank.solution import Solution

_MOST_REFITS = 3

Sampled = Callable[[SampledLines], LongProblem]  # the problem, with these lines for its sample

_WORST_BASIS = 100.0  # the condition of the components, beyond which some are spare copies
_NOTES = "passes"
_KEPT_TOTALS = ("objective", "residuals", "outer")


@dataclass(frozen=True, kw_only=True)
class PassState:
    """The state of a fit in passes between two iterations. Any of them can be resumed."""

    stage: str  # what comes next: sample, pass, sweep or done
    state: State  # of the sample's lines, with the current short factor and the whole history
    own: PerLine = None  # the long factor, with each line's count and score
    totals: Totals | None = None
    added: tuple[np.ndarray, ...] = ()  # the lines that each refit added to the sample
    refits_left: int = _MOST_REFITS  # of the sample, with unexplained lines added


def pass_states(
    problem: LongProblem, sampled: Sampled, current: PassState | None
) -> Generator[tuple[LongProblem, PassState], None, None]:
    """sample -> pass (-> a larger sample -> pass) -> sweep -> done."""
    if current is None and not problem.sample.method.anneals:
        yield problem, (current := _random_start(problem))
    # 1. The annealing runs on the sample, and leaves one iteration for a pass.
    if current is None or current.stage == "sample":
        for state in _anneal(problem, current.state if current else None):
            yield problem, (current := PassState(stage="sample", state=state))
        assert current is not None
        history = tuple(problem.for_all_lines(each) for each in current.state.history)
        current = PassState(stage="pass", state=replace(current.state, history=history))

    while current.stage != "done" and _has_iterations_left(problem, current):
        # 2. Each pass solves all lines, and then updates the short factor or refits the sample.
        if current.stage == "pass":
            problem, current = _pass(problem, sampled, current)
        # 3. Some methods end on sweeps of the closed form, across the blocks.
        else:
            current = _sweep(problem, current)
        yield problem, current


def _pass(
    problem: LongProblem, sampled: Sampled, current: PassState
) -> tuple[LongProblem, PassState]:
    """The last pass leaves the short factor as it is, so its scores are those of the result."""
    state, is_first = current.state, current.own is None
    was_cut_short = is_first and state.phase != "done"
    if is_first and (better := refined(problem, state)) is not None:
        state = replace(state, factors=state.factors.with_side(problem.short, better))
    own, totals, unexplained, better = irls_pass(problem, state, current.own)
    state = replace(state, phase="sweep").after(totals.objective)
    current = replace(current, state=state, own=own, totals=totals)
    may_continue = _has_iterations_left(problem, current)
    if may_continue and current.refits_left and unexplained.needs_refit(problem, state):
        if larger := _refit(problem, sampled, current, unexplained):
            return larger
        current = replace(current, refits_left=0)
    if better is None and not was_cut_short:
        current = replace(current, stage="sweep" if problem.sample.method.order else "done")
    elif better is not None and may_continue:
        factors = state.factors.with_side(problem.short, better)
        current = replace(current, state=replace(state, factors=factors))
    return problem, current


def _has_iterations_left(problem: LongProblem, current: PassState) -> bool:
    return len(current.state.history) < problem.sample.method.max_iter


def _anneal(problem: LongProblem, state: State | None) -> Iterator[State]:
    method = problem.sample.method
    return states(
        replace(problem.sample, method=replace(method, max_iter=method.max_iter - 1)), state
    )


def _refit(
    problem: LongProblem, sampled: Sampled, current: PassState, unexplained: Unexplained
) -> tuple[LongProblem, PassState] | None:
    """Anneal again with the unexplained lines added. None unless that explains more entries."""
    first, lines = current.state, np.setdiff1d(unexplained.lines, problem.taken.lines)
    if not len(lines):
        return None
    more = take(problem.engine, lines)
    larger = sampled(problem.taken.merged(more))
    *_, second = _anneal(larger, None)

    count, solver = len(problem.taken.lines), LineSolver.of(problem, first)
    observed = np.count_nonzero(~np.isnan(more.values), axis=1)
    solved = solver.solve(problem.in_units(more), None, observed)
    extended = np.hstack([first.factors[problem.long], solved.coefficients])
    before, after = (
        larger.sample.measure(factors, problem.long, solver.limit).beyond
        for factors in (first.factors.with_side(problem.long, extended), second.factors)
    )
    gains = before - after
    stands_for = unexplained.found / len(unexplained.lines)
    if problem.multiple * gains[:count].sum() + stands_for * gains[count:].sum() <= 0:
        return None
    return larger, PassState(
        stage="pass",
        state=replace(second, history=first.history, phases=first.phases),
        added=(*current.added, lines),
        refits_left=current.refits_left - 1,
    )


def _random_start(problem: LongProblem) -> PassState:
    fixed, own, totals, scale = sweeps.random_start(problem)
    factors = problem.sample.method.start(problem.sample).factors.with_side(problem.short, fixed)
    state = State(phase="sweep", factors=factors, schedule=Schedule(scale=scale))
    return PassState(stage="sweep", state=state, own=own, totals=totals)


def _sweep(problem: LongProblem, current: PassState) -> PassState:
    sample, state, before = problem.sample, current.state, current.totals
    assert before is not None and sample.method.order is not None
    size = rejection.data_size(sample, state.schedule)
    lengths = np.sqrt(np.maximum(before.outer.diagonal() / problem.census.seen_lines, 1e-300))
    fixed, k = state.factors[problem.short], sample.rank
    sweep = sweeps.BlockSweep(problem, k, fixed, current.own, (size or 1.0) / lengths)
    sample.method.order(sweep, state.factors, (problem.short, problem.long))
    totals, own = sweep.scored()

    def penalty(totals: Totals, fixed: np.ndarray) -> float:
        squares = totals.outer[:k, :k].trace() + np.sum(fixed[:k] ** 2)
        return sample.ridge / 2 * squares if sample.ridge else 0.0

    gain = np.sum(before.objective - totals.objective)
    gain += penalty(before, fixed) - penalty(totals, sweep.fixed)
    residual = problem.residuals(totals.residuals).corrected
    settled = is_negligible(sample, gain / problem.census.weights.sum(), residual, size)
    factors = state.factors.with_side(problem.short, sweep.fixed)
    state = state.after(totals.objective, factors=factors)
    stage = "done" if settled else "sweep"
    return replace(current, stage=stage, state=state, own=own, totals=totals)


def solve_in_passes(
    engine: BlockEngine,
    census: Census,
    settings: Settings,
    resume: Snapshot | None = None,
    time: TimeAxis | None = None,
) -> Generator[Snapshot, None, Solution | Snapshot | None]:
    """Like `solve`. If a sample is not enough, it returns what `solve` should resume from."""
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

    def sampled(taken: SampledLines) -> LongProblem:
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

    current = _restored(resume, choice) if resume else None
    for lines in current.added if current else ():
        taken = taken.merged(take(engine, lines))
    problem = sampled(taken)
    for problem, current in pass_states(problem, sampled, current):  # noqa: B020
        if anneals and not current.state.schedule.scale:  # The offsets leave nothing to fit.
            return choice.as_snapshot()
        yield _snapshot(problem, current, choice)
    assert current is not None
    return _solution(problem, current, settings, choice, time)


def _in_memory(engine: BlockEngine, taken: SampledLines) -> ArrayEngine:
    orient = np.asarray if engine.side == "rows" else np.transpose
    weights = None if taken.weights is None else orient(taken.weights)
    return ArrayEngine(orient(taken.values), weights, engine)


def _snapshot(problem: LongProblem, current: PassState, choice: Choice) -> Snapshot:
    snapshot = to_snapshot(problem.sample.survey, current.state)
    snapshot.notes.update(choice.to_notes())
    snapshot.notes[_NOTES] = {
        "stage": current.stage,
        "added": [lines.tolist() for lines in current.added],
        "second_opinions": current.refits_left,
    }
    if current.own is not None:
        snapshot.arrays["own"] = current.own
        snapshot.arrays.update({name: getattr(current.totals, name) for name in _KEPT_TOTALS})
    progress = snapshot.progress
    if current.stage == "sample":
        objective = progress.objective and problem.for_all_lines(progress.objective)
        detail = f"on {len(problem.taken.lines):,} {problem.long}"
        progress = replace(progress, objective=objective, detail=detail)
    return replace(snapshot, progress=progress)


def _restored(snapshot: Snapshot, choice: Choice) -> PassState:
    arrays, notes, totals = snapshot.arrays, snapshot.notes[_NOTES], None
    if "own" in arrays:
        kept = {name: arrays[name] for name in _KEPT_TOTALS}
        totals = Totals(**kept, lines=0, gram=np.empty(0), gradient=np.empty(0))
    return PassState(
        stage=notes["stage"],
        state=from_snapshot(snapshot, CENTERED[choice.center])[1],
        own=arrays.get("own"),
        totals=totals,
        added=tuple(map(np.array, notes["added"])),
        refits_left=notes["second_opinions"],
    )


def _solution(
    problem: LongProblem,
    current: PassState,
    settings: Settings,
    choice: Choice,
    time: TimeAxis | None,
) -> Solution:
    sample, long, short, census = problem.sample, problem.long, problem.short, problem.census
    state, own, totals = current.state, current.own, current.totals
    assert totals is not None
    factors, size = state.factors, len(state.factors.rows)
    threshold = sample.outlier_threshold(totals.residuals, problem.exact_share)
    if time:
        if not sample.method.anneals:  # Then the sample's lines were never fitted by themselves.
            factors = factors.with_side(long, own[:size, problem.taken.lines])
        factors = interpolate_thin_steps(sample, factors, time, threshold / OUTLIER_SIGMAS)
    fixed, units = factors[short], sample.scaling.units if sample.scaling else 1.0
    was_interpolated = (fixed != state.factors[short])[:, census.counts > 0].any()
    if sample.scaling or was_interpolated:
        totals, own = problem.engine.update(score, own, fixed * units, problem.stride)

    change = _balancing(problem, factors, totals.outer)
    ones = {side: np.setdiff1d(np.arange(size), factors.free(side)) for side in (long, short)}
    found = {
        long: mapped(partial(_in_basis, change[long], ones[long]), own),
        short: _in_basis(change[short], ones[short], fixed * units),
    }
    counts = {long: mapped(_counts, own), short: census.counts}
    weights = np.where(census.weights > 0, census.weights, np.nan)
    scores = {long: mapped(itemgetter(SCORE_ROW), own), short: totals.objective / weights}
    return assemble(
        settings,
        choice,
        time,
        factors=Factors(rows=found["rows"], columns=found["columns"], centered=factors.centered),
        objective=float(totals.objective.sum()),
        history=np.array(state.history),
        phases=state.phases,
        converged=current.stage == "done",
        counts=counts,
        scores=scores,
        empty_lines={
            long: max(problem.engine.shape) - census.seen_lines,
            short: int(np.sum(census.counts == 0)),
        },
        outlier_threshold=threshold,
        scaling=sample.scaling,
    )


def _balancing(problem: LongProblem, factors: Factors, outer: np.ndarray) -> dict[Side, np.ndarray]:
    """The change of basis that balances the whole factors, if an exact fit stays exact under it."""
    long, short, identity = problem.long, problem.short, np.eye(len(outer))
    root = whitening(outer)[1]  # It has the same Gram matrix as the long factor.
    if (
        problem.sample.method.anneals
        and np.linalg.cond(root / lengths(root)[:, None]) < _WORST_BASIS
    ):
        change = problem.sample.balance(factors.with_side(long, root)).change
        # One Newton step makes the two changes inverse to full precision.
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
    return own[COUNT_ROW].astype(np.int64)
