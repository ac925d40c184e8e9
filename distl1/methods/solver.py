"""From settings to a solution, with a snapshot after every iteration."""

from collections.abc import Generator
from typing import Any

import numpy as np

from distl1.methods.fitting import states
from distl1.methods.problem import OTHER, Factors, Problem, survey
from distl1.methods.selection import select
from distl1.methods.state import State, from_snapshot, to_snapshot
from distl1.panels import SIDES, Engine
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

    facts, state = from_snapshot(resume) if resume else (survey(engine), None)
    problem = Problem(engine, facts, settings, rank, ridge)
    start = _as_factors(init, settings) if init else None
    for state in states(problem, state, start):  # noqa: B020
        snapshot = to_snapshot(facts, state)
        snapshot.notes.update(notes)
        yield snapshot
    assert state is not None
    return _solution(problem, state, curve)


def _as_factors(init: Start, settings: Settings) -> Factors:
    U, V, offset = init
    factors: Factors = {"rows": np.array(U.T, float, order="C")}
    factors["columns"] = np.array(V.T, float, order="C")
    if (center := settings.center) and offset is not None:
        factors[center] = np.vstack([factors[center], offset])
        other = factors[OTHER[center]]
        factors[OTHER[center]] = np.vstack([other, np.ones(other.shape[1])])
    return factors


def _solution(problem: Problem, state: State, curve: tuple[Trial, ...]) -> Solution:
    facts, factors, k = problem.survey, state.factors, problem.rank
    scores = {}
    for side in problem.sides:
        objective, sample = problem.measure(factors, side)
        weights = facts.weights[side]
        scores[side] = objective / np.where(weights > 0, weights, np.nan)
    total = float(objective.sum())
    rounding = max(100 * facts.precision, 1e-9) * facts.magnitude
    center = problem.settings.center
    U, V = (np.ascontiguousarray(factors[side][:k].T) for side in SIDES)
    return Solution(
        U=U,
        V=V,
        offset=factors[center][k].copy() if center else None,
        ridge=problem.ridge,
        objective=total,
        history=np.array([*state.history[:-1], total] if state.history else []),
        phases=state.phases,
        converged=state.phase == "done",
        row_counts=facts.counts["rows"],
        column_counts=facts.counts["columns"],
        row_scores=scores["rows"],
        column_scores=scores["columns"],
        outlier_threshold=max(_OUTLIER_SIGMAS * _noise(problem, sample), rounding),
        rank_curve=curve,
    )


def _noise(problem: Problem, sample: np.ndarray) -> float:
    """A robust standard deviation of the residuals, less those that the fit has made zero."""
    if not len(sample):
        return 0.0
    matched = np.mean(sample < 0.02 * problem.residual_sizes(sample)[1])
    share = min(float(matched), problem.exact_share)
    return _SIGMA_PER_MEDIAN * float(np.quantile(sample, (1 + share) / 2, method="lower"))
