"""Settle each "auto" option by the error on hidden entries of a sample."""

from collections.abc import Generator
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.core.panels import SIDES, Engine, Side, by_length
from distl1.core.records import Progress, Snapshot
from distl1.core.sampling import sample_lines, sparse_sample_entries, take_sample
from distl1.core.scaling import side_in_mixed_units
from distl1.core.sparse_lines import observed
from distl1.kernels import tasks
from distl1.lowrank.factors import CENTERED
from distl1.lowrank.methods.survey import survey
from distl1.lowrank.methods.trials import FIRST_RANK, Trials, Turn
from distl1.lowrank.solution import Solution, Trial

_OBSERVATIONS = 2**19  # in the sample
_LARGEST_RANK = 64


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The model to fit, and the evidence for it. A checkpoint holds it as JSON."""

    rank: int
    ridge: float
    center: str | None
    scale: Side | None
    curve: tuple[Trial, ...] = ()
    held_out: dict[str, float] = field(default_factory=dict)

    def to_notes(self) -> dict[str, Any]:
        return {"model": asdict(self)}

    def as_snapshot(self) -> Snapshot:
        """Of a fit that has yet to start."""
        progress = Progress(phase="start", iteration=0, objective=None)
        return Snapshot(progress=progress, arrays={}, notes=self.to_notes())

    @classmethod
    def from_notes(cls, notes: dict[str, Any], settings: Settings) -> "Choice | None":
        if model := notes.get("model"):
            return cls(**model | {"curve": tuple(Trial(**trial) for trial in model["curve"])})
        if "choice" not in notes:
            return None
        # A checkpoint of version 1, whose search also chose a ridge.
        trials = sorted((t["rank"], t["ridge"], sum(t["errors"])) for t in notes["trials"])
        return cls(
            rank=notes["choice"]["rank"],
            ridge=notes["choice"]["ridge"],
            center=settings.center,
            scale=None,
            curve=tuple(Trial(rank=k, ridge=ridge, error=error) for k, ridge, error in trials),
        )


def largest_rank(shape: tuple[int, int], settings: Settings) -> int:
    """The rank to plan for. The search stops at 64, or sooner where factors would pass 128 MiB."""
    if settings.rank != "auto":
        return settings.rank
    return min(*shape, _LARGEST_RANK, max(FIRST_RANK, 2**24 // sum(shape)))


def sample_entries(shape: tuple[int, int], settings: Settings, stored: int | None = None) -> int:
    """Of the sample that `select` takes from a complete matrix, or from so many sparse entries."""
    if "auto" not in (settings.rank, settings.center, settings.scale):
        return 0
    if stored is not None:
        return min(stored, sparse_sample_entries(min(shape), _OBSERVATIONS))
    return min(max(shape), sample_lines(min(shape), _OBSERVATIONS / min(shape))) * min(shape)


def select(
    engine: Engine, settings: Settings, time: TimeAxis | None, largest: int
) -> Generator[Progress, None, Choice]:
    rank, center, scale = settings.rank, settings.center, settings.scale
    if rank != "auto" and center != "auto" and scale != "auto":
        return Choice(rank=rank, ridge=settings.ridge, center=center, scale=scale)
    side = by_length(engine.shape)[1]
    sample = take_sample(
        engine, side, engine.map(side, tasks.count, None, None), _OBSERVATIONS, time
    )
    if not len(observed(sample.values)):
        survey(engine)  # It says why.
    turn = Turn(sample.side)
    mixed = side_in_mixed_units(sample.values)
    scale = (mixed and turn(mixed)) if scale == "auto" else scale
    if rank != "auto" and center != "auto":
        return Choice(rank=rank, ridge=settings.ridge, center=center, scale=scale)

    fold = partial(Trials, engine, sample, settings, scale and turn(scale), time)
    trials = fold(0)
    if not len(trials.held.truth):
        raise InputError("an 'auto' option needs more observed entries: give the rank and center")
    centerings = list(CENTERED.values()) if center == "auto" else [CENTERED[center]]
    first = min(trials.generous_rank(), largest) if rank == "auto" else rank
    best = None
    for centered in centerings:
        candidate = yield from trials.fit(first, tuple(s for s in SIDES if turn(s) in centered))
        if best is None or trials.error(candidate, rank) < trials.error(best, rank):
            best = candidate
    assert best is not None
    if rank == "auto":
        best = yield from trials.grow(best, largest)
        rank = yield from trials.choose_rank(best, fold)
    found = best.factors.center
    return Choice(
        rank=rank,
        ridge=settings.ridge,
        center=turn(found) if found in SIDES else found,
        scale=scale,
        curve=trials.curve(best) if settings.rank == "auto" else (),
        held_out=trials.comparison(best.misses[rank - 1], mixed, turn),
    )


def advice(solution: Solution) -> str | None:
    """What would help, if the model that was chosen predicts worse than the lines' medians."""
    errors, start = solution.held_out, "on hidden entries the fit predicts worse than the"
    for side in SIDES:
        name = f"{side[:-1]} medians"
        if errors.get(f"{name}, scaled", np.inf) < errors.get("fit, scaled", 0.0):
            return f"{start} {name}, as the {side} are in different units: pass scale={side!r}"
    side = min(SIDES, key=lambda side: errors.get(f"{side[:-1]} medians", np.inf))
    name = f"{side[:-1]} medians"
    if errors.get(name, np.inf) >= errors.get("fit", 0.0) - solution.outlier_threshold / 100:
        return None
    remedy = (
        "distl1.fill may do better"
        if side in solution.factors.centered
        else f"pass center={side!r}"
    )
    return f"{start} {name} ({errors['fit']:.3g} against {errors[name]:.3g}): {remedy}"
