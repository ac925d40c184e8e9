"""The outline of a fit in passes. The long factor never comes here."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from distl1.core.blocks import PerLine
from distl1.lowrank.methods import robustness
from distl1.lowrank.methods.fitting import states
from distl1.lowrank.methods.passes import sweeps
from distl1.lowrank.methods.passes.census import Taken, take
from distl1.lowrank.methods.passes.dissent import Dissent
from distl1.lowrank.methods.passes.irls_pass import irls_pass, refined
from distl1.lowrank.methods.passes.lines import LineSolver
from distl1.lowrank.methods.passes.problem import LongProblem
from distl1.lowrank.methods.passes.scoring import Totals
from distl1.lowrank.methods.state import Schedule, State
from distl1.lowrank.methods.sweeps import is_negligible

_SECOND_OPINIONS = 3

Sampled = Callable[[Taken], LongProblem]  # the problem, with these lines for its sample


@dataclass(frozen=True, kw_only=True)
class Standing:
    """Where a fit stands between two iterations. Each follows from the one before alone."""

    stage: str  # what comes next: sample, pass, sweep or done
    state: State  # of the sample's lines, with the current short factor and the whole history
    own: PerLine = None  # the long factor, with each line's count and score
    totals: Totals | None = None
    added: tuple[np.ndarray, ...] = ()  # the lines that each second opinion added to the sample
    second_opinions: int = _SECOND_OPINIONS  # that may still be sought


def standings(
    problem: LongProblem, sampled: Sampled, standing: Standing | None
) -> Generator[tuple[LongProblem, Standing], None, None]:
    """sample -> pass (-> a larger sample -> pass) -> sweep -> done."""
    if standing is None and not problem.sample.method.anneals:
        yield problem, (standing := _random_start(problem))
    # 1. The annealing runs on the sample, and leaves one iteration for a pass.
    if standing is None or standing.stage == "sample":
        for state in _anneal(problem, standing.state if standing else None):
            yield problem, (standing := Standing(stage="sample", state=state))
        assert standing is not None
        history = tuple(problem.for_all_lines(each) for each in standing.state.history)
        standing = Standing(stage="pass", state=replace(standing.state, history=history))

    while standing.stage != "done" and _has_time(problem, standing):
        # 2. Each pass solves all lines. They may object to the sample's fit, or move it.
        if standing.stage == "pass":
            problem, standing = _pass(problem, sampled, standing)
        # 3. Some methods end on sweeps of the closed form, across the blocks.
        else:
            standing = _sweep(problem, standing)
        yield problem, standing


def _pass(
    problem: LongProblem, sampled: Sampled, standing: Standing
) -> tuple[LongProblem, Standing]:
    """The last pass leaves the short factor as it is, so its scores are those of the result."""
    state, is_first = standing.state, standing.own is None
    was_cut_short = is_first and state.phase != "done"
    if is_first and (better := refined(problem, state)) is not None:
        state = replace(state, factors=state.factors.with_side(problem.short, better))
    own, totals, dissent, better = irls_pass(problem, state, standing.own)
    state = replace(state, phase="sweep").after(totals.objective)
    standing = replace(standing, state=state, own=own, totals=totals)
    has_time = _has_time(problem, standing)
    if has_time and standing.second_opinions and dissent.is_serious(problem, state):
        if larger := _second_opinion(problem, sampled, standing, dissent):
            return larger
        standing = replace(standing, second_opinions=0)
    if better is None and not was_cut_short:
        standing = replace(standing, stage="sweep" if problem.sample.method.order else "done")
    elif better is not None and has_time:
        factors = state.factors.with_side(problem.short, better)
        standing = replace(standing, state=replace(state, factors=factors))
    return problem, standing


def _has_time(problem: LongProblem, standing: Standing) -> bool:
    return len(standing.state.history) < problem.sample.method.max_iter


def _anneal(problem: LongProblem, state: State | None) -> Iterator[State]:
    method = problem.sample.method
    return states(
        replace(problem.sample, method=replace(method, max_iter=method.max_iter - 1)), state
    )


def _second_opinion(
    problem: LongProblem, sampled: Sampled, standing: Standing, dissent: Dissent
) -> tuple[LongProblem, Standing] | None:
    """Anneal again with the dissenting lines. That stands if it explains more of the matrix."""
    first, lines = standing.state, np.setdiff1d(dissent.lines, problem.taken.lines)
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
    stands_for = dissent.found / len(dissent.lines)
    if problem.multiple * gains[:count].sum() + stands_for * gains[count:].sum() <= 0:
        return None
    return larger, Standing(
        stage="pass",
        state=replace(second, history=first.history, phases=first.phases),
        added=(*standing.added, lines),
        second_opinions=standing.second_opinions - 1,
    )


def _random_start(problem: LongProblem) -> Standing:
    fixed, own, totals, scale = sweeps.random_start(problem)
    factors = problem.sample.method.start(problem.sample).factors.with_side(problem.short, fixed)
    state = State(phase="sweep", factors=factors, schedule=Schedule(scale=scale))
    return Standing(stage="sweep", state=state, own=own, totals=totals)


def _sweep(problem: LongProblem, standing: Standing) -> Standing:
    sample, state, before = problem.sample, standing.state, standing.totals
    assert before is not None and sample.method.order is not None
    size = max(sample.survey.magnitude, robustness.fit_size(sample, state.schedule))
    lengths = np.sqrt(np.maximum(before.outer.diagonal() / problem.census.seen_lines, 1e-300))
    fixed, k = state.factors[problem.short], sample.rank
    sweep = sweeps.BlockSweep(problem, k, fixed, standing.own, (size or 1.0) / lengths)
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
    return replace(standing, stage=stage, state=state, own=own, totals=totals)
