"""From settings to a solution, with a snapshot after every iteration."""

from collections.abc import Generator
from typing import Any

import numpy as np

from distl1.factors import Factors
from distl1.methods.fitting import method_for, states
from distl1.methods.problem import Problem
from distl1.methods.selection import select
from distl1.methods.snapshots import from_snapshot, to_snapshot
from distl1.methods.state import State
from distl1.methods.survey import survey
from distl1.panels import Engine
from distl1.records import Settings, Snapshot, Solution, Start, Trial

_SIGMA_PER_MEDIAN = 1.4826
_OUTLIER_SIGMAS = 5.0


def solve(
    engine: Engine, settings: Settings, init: Start | None = None, resume: Snapshot | None = None
) -> Generator[Snapshot, None, Solution]:
    """Fit, yielding snapshots. Resuming from any of them gives the undisturbed result."""
    curve: tuple[Trial, ...] = ()
    notes: dict[str, Any] = {}
    if settings.rank == "auto":
        choice, curve, notes = yield from select(engine, settings, resume)
        rank, ridge = choice.rank, choice.ridge
        if resume and resume.progress.phase == "select":
            resume = None
    else:
        rank, ridge = settings.rank, settings.ridge

    centered = (settings.center,) if settings.center else ()
    facts, state = from_snapshot(resume, centered) if resume else (survey(engine), None)
    start = None
    if init:
        U, V, offset = init
        start = Factors.of(U, V, {side: offset for side in centered if offset is not None})
    problem = Problem(
        engine=engine,
        survey=facts,
        method=method_for(settings),
        rank=rank,
        centered=centered,
        ridge=ridge,
        seed=settings.seed,
        init=start,
    )
    for state in states(problem, state):  # noqa: B020
        snapshot = to_snapshot(facts, state)
        snapshot.notes.update(notes)
        yield snapshot
    assert state is not None
    return _solution(problem, state, curve)


def _solution(problem: Problem, state: State, curve: tuple[Trial, ...]) -> Solution:
    facts, factors = problem.survey, state.factors
    scores = {}
    for side in problem.sides:
        measured, weights = problem.measure(factors, side), facts.weights[side]
        scores[side] = measured.objective / np.where(weights > 0, weights, np.nan)
    total = float(measured.objective.sum())
    threshold = _OUTLIER_SIGMAS * _noise(problem, measured.sample)
    return Solution(
        U=np.ascontiguousarray(factors.U),
        V=np.ascontiguousarray(factors.V),
        offset=next((offset.copy() for offset in factors.offsets.values()), None),
        ridge=problem.ridge,
        objective=total,
        history=np.array([*state.history[:-1], total] if state.history else []),
        phases=state.phases,
        converged=state.phase == "done",
        row_counts=facts.counts["rows"],
        column_counts=facts.counts["columns"],
        row_scores=scores["rows"],
        column_scores=scores["columns"],
        outlier_threshold=max(threshold, facts.rounding(facts.magnitude)),
        rank_curve=curve,
    )


def _noise(problem: Problem, sample: np.ndarray) -> float:
    """A robust standard deviation of the residuals, less those that the fit has made zero."""
    if not len(sample):
        return 0.0
    matched = np.mean(sample < 0.02 * problem.residuals(sample).corrected)
    share = min(float(matched), problem.exact_share)
    return _SIGMA_PER_MEDIAN * float(np.quantile(sample, (1 + share) / 2, method="lower"))
