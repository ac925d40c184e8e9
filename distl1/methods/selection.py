"""`rank="auto"`: the smallest rank, and the ridge, that predict held-out entries best."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distl1.errors import InputError
from distl1.methods.fitting import method_for, states
from distl1.methods.holdout import Split, held_out_errors
from distl1.methods.problem import Problem
from distl1.methods.snapshots import from_snapshot, to_snapshot
from distl1.methods.survey import survey
from distl1.panels import Engine
from distl1.records import Settings, Snapshot, Trial

_RIDGES = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8)  # in units of the penalty that silences pure noise
_PATIENCE = 2  # ranks tried beyond the best
_STANDARD_ERRORS = 2.0


class Candidate(NamedTuple):
    rank: int
    level: int  # an index into the ridges


def largest_rank(shape: tuple[int, int], settings: Settings) -> int:
    """The rank to plan for. The search stops at 64, or sooner where factors would pass 128 MiB."""
    if settings.rank != "auto":
        return settings.rank
    return min(*shape, 64, max(8, 2**24 // sum(shape)))


def select(
    engine: Engine, settings: Settings, resume: Snapshot | None
) -> Generator[Snapshot, None, tuple[Trial, tuple[Trial, ...], dict[str, Any]]]:
    """The choice, every trial, and the notes from which a resume repeats the search at no cost."""
    training, test = Split(engine, settings.seed), Split(engine, settings.seed, held_out=True)
    finished: list[dict[str, Any]] = list(resume.notes["trials"]) if resume else []
    if resume and resume.progress.phase != "select":
        return Trial(**resume.notes["choice"]), _curve(finished), _notes(resume.notes)
    centered = (settings.center,) if settings.center else ()
    try:
        facts, state = from_snapshot(resume, centered) if resume else (survey(training), None)
    except InputError:
        survey(engine)
        raise InputError("rank='auto' needs more observed entries: give the rank") from None

    base = Problem(
        engine=training,
        survey=facts,
        method=method_for(settings),
        rank=1,
        centered=centered,
        seed=settings.seed,
    )
    unit = facts.noise_norm * facts.weight_unit
    ridges = [settings.ridge] if settings.ridge else [unit * share for share in _RIDGES]
    resolution = max(facts.precision, 1e-11) * facts.magnitude
    search = _Search(largest_rank(engine.shape, settings), len(ridges), resolution)
    for index, candidate in enumerate(search.candidates()):
        rank, ridge = candidate.rank, ridges[candidate.level]
        if index == len(finished):
            problem = replace(base, rank=rank, ridge=ridge)
            for state in states(problem, state):  # noqa: B020
                snapshot = to_snapshot(facts, state)
                snapshot.notes["trials"] = list(finished)
                detail = f"rank {rank}, ridge {ridge:.3g}"
                progress = replace(snapshot.progress, phase="select", detail=detail)
                yield replace(snapshot, progress=progress)
            assert state is not None
            errors = held_out_errors(problem, test, state.factors)
            finished.append({"rank": rank, "ridge": ridge, "errors": errors})
            state = None
        search.errors[candidate] = np.array(finished[index]["errors"])

    best = search.best
    choice = Trial(best.rank, ridges[best.level], float(search.errors[best].sum()))
    return choice, _curve(finished), {"trials": finished, "choice": vars(choice)}


def _notes(notes: dict[str, Any]) -> dict[str, Any]:
    return {key: notes[key] for key in ("trials", "choice")}


def _curve(finished: list[dict[str, Any]]) -> tuple[Trial, ...]:
    trials = (Trial(t["rank"], t["ridge"], float(np.sum(t["errors"]))) for t in finished)
    return tuple(sorted(trials, key=lambda trial: (trial.rank, trial.ridge)))


class _Search:
    """Says which candidate to try next. The caller puts its errors in `errors`."""

    def __init__(self, largest: int, levels: int, resolution: float) -> None:
        self.largest, self.levels, self.resolution = largest, levels, resolution
        self.errors: dict[Candidate, np.ndarray] = {}
        self.best = Candidate(1, 0)

    def candidates(self) -> Generator[Candidate, None, None]:
        yield self.best
        rank, misses = 1, 0
        while rank < self.largest and misses < _PATIENCE:
            rank = min(self.largest, rank + max(1, rank // 6))
            candidate = Candidate(rank, self.best.level)
            yield candidate
            if not self._beats(candidate, self.best):  # it may only need a firmer hand
                candidate = yield from self._climb(candidate, +1)
            misses += 1
            if self._beats(candidate, self.best):
                self.best, misses = candidate, 0
        for direction in (+1, -1):
            self.best = yield from self._climb(self.best, direction)
        # The ridge, or a long stride, may have won with more components than it needs.
        winner = self.best
        while self.best.rank > 1:
            smaller = self.best._replace(rank=self.best.rank - 1)
            if smaller not in self.errors:
                yield smaller
            if self._beats(winner, smaller):
                break
            self.best = smaller

    def _climb(self, start: Candidate, direction: int) -> Generator[Candidate, None, Candidate]:
        """Change the ridge in one direction for as long as that helps."""
        best = latest = start
        while 0 <= latest.level + direction < self.levels:
            previous, latest = latest, latest._replace(level=latest.level + direction)
            if latest not in self.errors:
                yield latest
            if self.errors[latest].sum() >= self.errors[previous].sum() - self.resolution:
                break
            if self._beats(latest, best):
                best = latest
        return best

    def _beats(self, one: Candidate, other: Candidate) -> bool:
        """Better by more than chance. Pairing the groups cancels the held-out outliers."""
        gains = self.errors[other] - self.errors[one]
        largest = np.abs(gains).max() or 1.0
        standard_error = largest * np.std(gains / largest) * np.sqrt(len(gains))
        return bool(gains.sum() > _STANDARD_ERRORS * standard_error + self.resolution)
