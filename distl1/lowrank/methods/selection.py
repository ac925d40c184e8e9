"""Choose each "auto" option by cross-validation on a sample.

One trial fit scores every lower rank too, because its components are ordered by strength and the
prior shrinks the spare ones. The trial's rank doubles while the best rank is close to it.
"""

from collections.abc import Callable, Generator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import TimeAxis
from distl1.core.holdout import HeldOut, beats
from distl1.core.in_memory import ArrayEngine
from distl1.core.options.model import Settings
from distl1.core.panels import OTHER, SIDES, Engine, Side, by_length
from distl1.core.records import Progress, Snapshot
from distl1.core.sampling import Sample, sample_lines, sparse_sample_entries, take_sample
from distl1.core.scaling import Scaling, divided, levels, side_in_mixed_units
from distl1.kernels import tasks
from distl1.legacy.formats import chosen_model
from distl1.lowrank.factors import CENTERED, Factors, interpolate_steps
from distl1.lowrank.methods.fitting import method_for, states
from distl1.lowrank.methods.nonnegative import leading_components
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.survey import choose_panels, require_observed, survey
from distl1.lowrank.solution import Solution, Trial

_OBSERVATIONS = 2**19  # in the sample
_LARGEST_RANK = 64

FIRST_RANK = 8
_USED_UP = 0.75  # of the trial's rank: a best rank above this doubles it
# A higher rank must gain this share of the median error, or of the gain over the lines' medians if
# that is smaller.
_MARGIN = 0.01
_FOLDS = 6  # at most
_DECISIVE = 20_000  # hidden entries, beyond which no fold is added
_TRIAL_ROUNDS = 300
_EVERY_RANK = 16  # A non-negative fit scores every rank up to this, and then every eighth.
_BOUNDING_ROUNDS = 50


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
        if model := notes.get("model") or chosen_model(notes, settings.center):
            return cls(**model | {"curve": tuple(Trial(**trial) for trial in model["curve"])})
        return None


def largest_rank(shape: tuple[int, int], settings: Settings) -> int:
    """The rank to plan for. The search stops at 64, or sooner where factors would pass 128 MiB."""
    if settings.rank != "auto":
        return settings.rank
    return min(*shape, _LARGEST_RANK, max(FIRST_RANK, 2**24 // sum(shape)))


def sample_entries(shape: tuple[int, int], settings: Settings, stored: int | None = None) -> int:
    """The size of the sample that `select` takes. A sparse matrix has `stored` entries."""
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
    counted = engine.map(side, tasks.count, None, None)
    require_observed(counted.observed)
    sample = take_sample(engine, side, counted, _OBSERVATIONS, time)
    orient = Orientation(sample.side)
    mixed = side_in_mixed_units(sample.values)
    scale = (mixed and orient(mixed)) if scale == "auto" else scale
    if rank != "auto" and center != "auto":
        return Choice(rank=rank, ridge=settings.ridge, center=center, scale=scale)

    fold = partial(Trials, engine, sample, settings, scale and orient(scale), time)
    trials = fold(0)
    if not len(trials.held.truth):
        raise InputError("an 'auto' option needs more observed entries: give the rank and center")
    centerings = list(CENTERED.values()) if center == "auto" else [CENTERED[center]]
    first = min(trials.first_rank(), largest) if rank == "auto" else rank
    best = None
    for centered in centerings:
        candidate = yield from trials.fit(first, tuple(s for s in SIDES if orient(s) in centered))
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
        center=orient(found) if found in SIDES else found,
        scale=scale,
        curve=trials.curve(best) if settings.rank == "auto" else (),
        held_out=trials.comparison(best.abs_errors[rank - 1], mixed, orient),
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


class Candidate(NamedTuple):
    """A fit of the training entries, with the long side as its rows."""

    factors: Factors
    abs_errors: list[np.ndarray]  # on the hidden entries, with its first 1, 2, ... components


class Orientation(NamedTuple):
    """Maps the matrix's sides to the sample's, and back. The sample's rows are the long side."""

    long: Side

    def __call__(self, side: Any) -> Side:
        return side if self.long == "rows" else OTHER[side]


class Trials:
    """Fits of a sample's training entries. Sides are those of the sample."""

    def __init__(
        self,
        engine: Engine,
        sample: Sample,
        settings: Settings,
        scale: Side | None,
        time: TimeAxis | None,
        fold: int = 0,
    ) -> None:
        """Each `fold` hides other entries."""
        values, self._time, self._scaling = sample.values, None, None
        if time and time.side == sample.side:
            self._time = TimeAxis(side="rows", positions=time.positions[sample.lines])
        elif time:
            self._time = time._replace(side="columns")
        if scale:
            units = levels(values if scale == "rows" else values.T).units()
            self._scaling = Scaling(side=scale, units=units)
            values = divided(values, self._scaling)
        self._settings, self._weights = settings, sample.weights
        time_axis = self._time and SIDES.index(self._time.side)
        self.held = HeldOut.of(values, settings.seed + fold, time_axis)
        self._engine = ArrayEngine(
            self.held.training, self.held.for_training(self._weights), engine
        )
        self._survey = survey(self._engine)
        choose_panels(self._engine, self._survey)
        self._precision = sample.precision

    def first_rank(self) -> int:
        """The first trial's rank: low enough for half of the entries to be spare."""
        return int(
            np.clip(self._survey.observed // (2 * sum(self.held.training.shape)), 2, FIRST_RANK)
        )

    def fit(self, rank: int, centered: tuple[Side, ...]) -> Generator[Progress, None, Candidate]:
        settings = replace(self._settings, method="robust", tol=None, max_iter=_TRIAL_ROUNDS)
        problem = Problem(
            engine=self._engine,
            survey=self._survey,
            method=method_for(settings),
            rank=rank,
            centered=centered,
            ridge=self._settings.ridge,
            seed=self._settings.seed,
            scaling=self._scaling,
        )
        self._resolution = max(self._precision, 1e-11) * problem.survey.magnitude
        for state in states(problem.relaxed):
            yield (progress := replace(state.progress, phase="select", detail=f"rank {rank}"))
        factors = state.factors
        if time := self._time:
            steps = interpolate_steps(factors, time, problem.survey.seen[time.side])
            factors = factors.with_side(time.side, steps)
        held = self.held
        offsets = factors.rows[rank:, held.lines] * factors.columns[rank:, held.places]
        predicted = offsets.sum(axis=0)
        abs_errors = []
        for j in range(rank):
            if not problem.method.is_bounded:
                predicted += factors.rows[j, held.lines] * factors.columns[j, held.places]
            elif j < _EVERY_RANK or (j + 1) % FIRST_RANK == 0 or j + 1 == rank:
                yield progress  # A rank that is skipped gets the score of the last one.
                state = replace(state, factors=factors)
                part = leading_components(problem, state, j + 1, _BOUNDING_ROUNDS)
                predicted = np.sum(part.rows[:, held.lines] * part.columns[:, held.places], axis=0)
            abs_errors.append(self._abs_errors(predicted))
        return Candidate(factors=factors, abs_errors=abs_errors)

    def grow(self, candidate: Candidate, largest: int) -> Generator[Progress, None, Candidate]:
        """Double the trial's rank until that no longer helps, and return the last fit that did."""
        groups = self.held.groups
        rank = self._smallest_unbeaten(candidate.abs_errors, groups)
        while _USED_UP * (fitted_rank := candidate.factors.rank) < rank and fitted_rank < largest:
            larger = yield from self.fit(min(2 * fitted_rank, largest), candidate.factors.centered)
            found = self._smallest_unbeaten(larger.abs_errors, groups)
            ours, theirs = candidate.abs_errors[rank - 1], larger.abs_errors[found - 1]
            if beats(ours, theirs, groups, self._margin(ours)):
                break
            candidate, rank = larger, found
        return candidate

    def choose_rank(
        self, candidate: Candidate, fold: Callable[[int], "Trials"]
    ) -> Generator[Progress, None, int]:
        """The smallest rank that is as good as the best.

        With few hidden entries, sampling error can hide a real gain. Further folds are then pooled,
        and a gain that remains after all of them counts.
        """
        abs_errors, groups = candidate.abs_errors, self.held.groups
        if len(groups) > _DECISIVE:
            return self._smallest_unbeaten(abs_errors, groups)
        for number in range(1, min(_FOLDS, _DECISIVE // len(groups) + 1)):
            if self._smallest_unbeaten(abs_errors, groups) == self._smallest_close(abs_errors):
                break
            other = fold(number)
            more = yield from other.fit(candidate.factors.rank, candidate.factors.centered)
            abs_errors = [np.hstack(pair) for pair in zip(abs_errors, more.abs_errors, strict=True)]
            groups = np.hstack([groups, other.held.groups])
        return self._smallest_close(abs_errors)

    def error(self, candidate: Candidate, rank: int | str) -> float:
        """The mean held-out error at a given rank, or at the best one for "auto"."""
        errors = [float(abs_errors.mean()) for abs_errors in candidate.abs_errors]
        return min(errors) if rank == "auto" else errors[-1]

    def curve(self, candidate: Candidate) -> tuple[Trial, ...]:
        return tuple(
            Trial(rank=rank, ridge=self._settings.ridge, error=float(abs_errors.mean()))
            for rank, abs_errors in enumerate(candidate.abs_errors, 1)
        )

    def comparison(
        self, abs_errors: np.ndarray, mixed: Side | None, orient: Orientation
    ) -> dict[str, float]:
        """The held-out errors of the fit and of baselines, also scaled if units are mixed."""
        held, training = self.held, self.held.training
        others = {
            f"{orient('rows')[:-1]} medians": held.by_medians(axis=1),
            f"{orient('columns')[:-1]} medians": held.by_medians(axis=0),
        }
        if time := self._time:
            others["interpolation"] = held.by_interpolation(SIDES.index(time.side), time.positions)
        found = {"fit": abs_errors} | {
            name: self._abs_errors(each) for name, each in others.items()
        }
        errors = {name: float(each.mean()) for name, each in found.items()}
        if mixed and not self._scaling:
            units = levels(training if mixed == "rows" else training.T).units()
            units = units[held.lines if mixed == "rows" else held.places]
            for name in ("fit", f"{orient(mixed)[:-1]} medians"):
                errors[f"{name}, scaled"] = float(np.mean(found[name] / units))
        return errors

    def _abs_errors(self, predicted: np.ndarray) -> np.ndarray:
        abs_errors = self.held.misses(predicted)
        return (
            abs_errors if self._weights is None else abs_errors * self.held.at_hidden(self._weights)
        )

    def _smallest_unbeaten(self, abs_errors: list[np.ndarray], groups: np.ndarray) -> int:
        """The smallest rank within one standard error and the margin of the best."""
        best = min(abs_errors, key=np.mean)
        margin = self._margin(best)
        return next(k for k, it in enumerate(abs_errors, 1) if not beats(best, it, groups, margin))

    def _smallest_close(self, abs_errors: list[np.ndarray]) -> int:
        """The smallest rank within the margin of the best."""
        best = min(abs_errors, key=np.mean)
        most = best.mean() + self._margin(best)
        return next(k for k, it in enumerate(abs_errors, 1) if it.mean() <= most)

    def _margin(self, abs_errors: np.ndarray) -> float:
        explained = max(self._error_of_medians - float(abs_errors.mean()), 0.0)
        return self._resolution + _MARGIN * min(float(np.median(abs_errors)), explained)

    @cached_property
    def _error_of_medians(self) -> float:
        return max(float(self._abs_errors(self.held.by_medians(axis)).mean()) for axis in (0, 1))
