"""Trial fits of a sample, scored on its hidden entries.

One fit at a generous rank scores every lower rank too: the prior lets spare components die out,
and the others come ordered by strength. The rank doubles only while it is nearly used up.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distl1.core.geometry import TimeAxis
from distl1.core.holdout import HeldOut, beats
from distl1.core.in_memory import ArrayEngine
from distl1.core.options.model import Settings
from distl1.core.panels import OTHER, SIDES, Engine, Side
from distl1.core.records import Progress
from distl1.core.sampling import Sample
from distl1.core.scaling import Scaling, divided, levels
from distl1.lowrank.factors import Factors, interpolate_steps
from distl1.lowrank.methods.constraint import leading_components
from distl1.lowrank.methods.fitting import method_for, states
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.survey import choose_panels, survey
from distl1.lowrank.solution import Trial

FIRST_RANK = 8
_USED_UP = 0.75  # of the generous rank
# A smaller gain does not pay for more components. It is a share of the error or, where most of that
# is noise, of what the fit gains over the lines' medians.
_WORTHWHILE = 0.01
_FOLDS = 6  # at most
_DECISIVE = 20_000  # hidden entries, beyond which no fold is added
_TRIAL_ROUNDS = 300
_EVERY_RANK = 16  # is scored under a bound up to this, and then every eighth
_BOUNDING_ROUNDS = 50


class Candidate(NamedTuple):
    """A fit of the training entries, with the long side as its rows."""

    factors: Factors
    misses: list[np.ndarray]  # on the hidden entries, with its first 1, 2, ... components


class Turn(NamedTuple):
    """Names a side of the matrix in the sample, whose rows are the long side, and back."""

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

    def generous_rank(self) -> int:
        """One that leaves half of the entries spare: cutting short an exact fit says little."""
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
        misses = []
        for j in range(rank):
            if not problem.method.is_bounded:
                predicted += factors.rows[j, held.lines] * factors.columns[j, held.places]
            elif j < _EVERY_RANK or (j + 1) % FIRST_RANK == 0 or j + 1 == rank:
                yield progress  # Each has parts of its own, so those between score as the last.
                state = replace(state, factors=factors)
                part = leading_components(problem, state, j + 1, _BOUNDING_ROUNDS)
                predicted = np.sum(part.rows[:, held.lines] * part.columns[:, held.places], axis=0)
            misses.append(self._misses(predicted))
        return Candidate(factors=factors, misses=misses)

    def grow(self, candidate: Candidate, largest: int) -> Generator[Progress, None, Candidate]:
        """The fit that stands once doubling the generous rank no longer helps."""
        groups = self.held.groups
        rank = self._smallest_unbeaten(candidate.misses, groups)
        while _USED_UP * (generous := candidate.factors.rank) < rank and generous < largest:
            larger = yield from self.fit(min(2 * generous, largest), candidate.factors.centered)
            found = self._smallest_unbeaten(larger.misses, groups)
            ours, theirs = candidate.misses[rank - 1], larger.misses[found - 1]
            if beats(ours, theirs, groups, self._worthwhile(ours)):
                break
            candidate, rank = larger, found
        return candidate

    def choose_rank(
        self, candidate: Candidate, fold: Callable[[int], "Trials"]
    ) -> Generator[Progress, None, int]:
        """The smallest rank that is as good as the best.

        Among few hidden entries, chance hides a real gain. So while a gain is in doubt, further
        folds are pooled, and one that outlasts them counts.
        """
        misses, groups = candidate.misses, self.held.groups
        if len(groups) > _DECISIVE:
            return self._smallest_unbeaten(misses, groups)
        for number in range(1, min(_FOLDS, _DECISIVE // len(groups) + 1)):
            if self._smallest_unbeaten(misses, groups) == self._smallest_close(misses):
                break
            other = fold(number)
            more = yield from other.fit(candidate.factors.rank, candidate.factors.centered)
            misses = [np.hstack(pair) for pair in zip(misses, more.misses, strict=True)]
            groups = np.hstack([groups, other.held.groups])
        return self._smallest_close(misses)

    def error(self, candidate: Candidate, rank: int | str) -> float:
        """At a given rank, or at the best."""
        errors = [float(misses.mean()) for misses in candidate.misses]
        return min(errors) if rank == "auto" else errors[-1]

    def curve(self, candidate: Candidate) -> tuple[Trial, ...]:
        return tuple(
            Trial(rank=rank, ridge=self._settings.ridge, error=float(misses.mean()))
            for rank, misses in enumerate(candidate.misses, 1)
        )

    def comparison(self, misses: np.ndarray, mixed: Side | None, turn: Turn) -> dict[str, float]:
        """The error beside those of one-line alternatives, and again in each line's own units."""
        held, training = self.held, self.held.training
        others = {
            f"{turn('rows')[:-1]} medians": held.by_medians(axis=1),
            f"{turn('columns')[:-1]} medians": held.by_medians(axis=0),
        }
        if time := self._time:
            others["interpolation"] = held.by_interpolation(SIDES.index(time.side), time.positions)
        found = {"fit": misses} | {name: self._misses(each) for name, each in others.items()}
        errors = {name: float(each.mean()) for name, each in found.items()}
        if mixed and not self._scaling:
            units = levels(training if mixed == "rows" else training.T).units()
            units = units[held.lines if mixed == "rows" else held.places]
            for name in ("fit", f"{turn(mixed)[:-1]} medians"):
                errors[f"{name}, scaled"] = float(np.mean(found[name] / units))
        return errors

    def _misses(self, predicted: np.ndarray) -> np.ndarray:
        misses = self.held.misses(predicted)
        return misses if self._weights is None else misses * self.held.at_hidden(self._weights)

    def _smallest_unbeaten(self, misses: list[np.ndarray], groups: np.ndarray) -> int:
        """The smallest rank that the best beats by no more than chance and a negligible gain."""
        best = min(misses, key=np.mean)
        margin = self._worthwhile(best)
        return next(k for k, it in enumerate(misses, 1) if not beats(best, it, groups, margin))

    def _smallest_close(self, misses: list[np.ndarray]) -> int:
        """The same, with no allowance for chance."""
        best = min(misses, key=np.mean)
        most = best.mean() + self._worthwhile(best)
        return next(k for k, it in enumerate(misses, 1) if it.mean() <= most)

    def _worthwhile(self, misses: np.ndarray) -> float:
        explained = max(self._error_of_medians - float(misses.mean()), 0.0)
        return self._resolution + _WORTHWHILE * min(float(np.median(misses)), explained)

    @cached_property
    def _error_of_medians(self) -> float:
        return max(float(self._misses(self.held.by_medians(axis)).mean()) for axis in (0, 1))
