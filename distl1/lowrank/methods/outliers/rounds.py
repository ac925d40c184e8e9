"""The rounds of a fit that learns a mixture, each one pass over fixed blocks of lines.

`contiguous` starts from the medians and raises the rank step by step, so that a patch is set aside
before there is a component to spare for it. `loss="squared"` adds a few rounds to either fit.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from distl1.core.panels import OTHER, SIDES, Panel, Side, join, pieces
from distl1.core.records import Snapshot
from distl1.core.scaling import medians as medians_of
from distl1.core.sparse_lines import edges_by_size
from distl1.kernels.equations import Reweighting
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.linalg import lengths
from distl1.lowrank.methods.nonnegative import nearest_nonnegative
from distl1.lowrank.methods.outliers import mixture, patches
from distl1.lowrank.methods.outliers.block import (
    Lines,
    Outcome,
    Round,
    Tally,
    Weighting,
    outside_patches,
    sample_of,
    work,
)
from distl1.lowrank.methods.outliers.least_squares import Sums, stepped
from distl1.lowrank.methods.prior import Prior, line_distribution
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.start import given_start
from distl1.lowrank.methods.state import Schedule, State
from distl1.lowrank.noise import Law, Neighbours, Noise
from distl1.lowrank.solution import Solution

_SAMPLE_SIZE = 2**15
_FIRST_ROUNDS = 2  # at rank 1, and at every rank for pictures, whose masks take longer to settle
_GROWTH = 1.5  # of the rank
_SEARCH_ROUNDS = 6  # at the full rank, at least
_HEARING_EVERY = 3  # rounds
_HEARINGS = (1.0, 0.1)  # in turn: see `Round.hearing`
_SETTLED = 0.2  # times tol: a smaller relative fall of the noise ends the search
_LAST_ROUNDS = 2  # under the loss itself. More would begin to reject shadows.
_PSEUDO_COUNT = 5.0  # entries of the typical scale that every line is lent
_LEAST_SCALE = 0.5  # of the typical line's
_LOST, _ROOM = 0.2, 10.0  # the share of a line outside patches below which its scale grows so
_STILL = 0.01  # of the values' size: the first guess of the noise, where most lines are constant
_SCALE_PER_MAD = 1.3
_SCALE_PER_GAUGE = 1.4  # the geometric mean of Gaussian noise, as `block` takes it


class Blocks(Protocol):
    def fold(
        self,
        side: Side,
        edges: Sequence[int],
        margin: int,
        kernel: Callable[..., Any],
        own: Lines,
        *options: Any,
    ) -> Any:
        """`kernel(panel, its part of own, *options)` for the block between each two edges, with
        its margins. The results are `merged` along one fixed tree.
        """
        ...


class Standing(NamedTuple):
    """Where such a fit stands. `state.schedule.streak` counts the rounds of its phase."""

    state: State
    noise: Noise

    def added_to(self, snapshot: Snapshot) -> Snapshot:
        snapshot.arrays.update(self.noise.arrays)
        snapshot.notes["noise"] = self.noise.to_json()
        return snapshot

    @classmethod
    def of(cls, state: State, snapshot: Snapshot | None) -> "Standing | None":
        stored = snapshot and snapshot.notes.get("noise")
        return cls(state, Noise.from_json(stored, snapshot.arrays)) if snapshot and stored else None


@dataclass(frozen=True, kw_only=True)
class Rounds:
    problem: Problem
    blocks: Blocks  # of the matrix in its own units
    loss: Weighting
    priors: dict[Side, Prior] | None = None  # of the only sides that move, if the rest is given

    def standings(self, standing: Standing) -> Iterator[Standing]:
        """grow -> search (-> search under a bound) -> gauge -> finish -> done."""
        while standing.state.phase != "done" and not self._is_out_of_time(standing.state):
            standing = self._next(standing)
            if self._is_out_of_time(standing.state):
                standing = self._cut_short(standing)
            yield standing

    def from_medians(self, neighbours: Neighbours) -> Standing:
        problem, survey = self.problem, self.problem.survey
        side = neighbours.sensors
        other, levels = OTHER[side], problem.engine.map(side, _medians, None, None)
        medians, spread = map(np.nan_to_num, levels)
        level = _SCALE_PER_MAD * float(np.median(spread[survey.seen[side]]))
        level = max(level or _STILL * survey.magnitude, self._rounding)
        scales = {other: np.ones(len(survey.seen[other]))}
        scales[side] = _limited(_SCALE_PER_MAD * spread / level, neighbours, side, "grow")

        if not neighbours.picture and side not in problem.centered:
            # A long run shifts a median, and the first component would set out towards the runs.
            medians = np.where(abs(medians) > spread, medians, 0.0)
        # A little chance keeps the first component alive where the medians are zero or offsets.
        chance = np.random.default_rng(problem.seed).normal(0, 0.1 * level, len(medians))
        first = {
            side: chance * survey.seen[side] + medians * (side not in problem.centered),
            other: problem.ones(other) * (side not in problem.centered),
        }
        offsets = {it: medians if it == side else 0.0 * first[it] for it in problem.centered}
        stacked = {
            it: np.array(
                [first[it], *(offsets[it] if c == it else problem.ones(it) for c in offsets)]
            )
            for it in SIDES
        }
        factors = Factors(stacked["rows"], stacked["columns"], problem.centered)
        factors = given_start(problem, factors) or factors
        state = State(phase="search" if problem.init else "grow", factors=factors)
        law = Law(level=level, centre=0.0, width=level)
        return self._with_first_law(
            Standing(state, Noise(law=law, scales=scales, neighbours=neighbours))
        )

    def from_fit(self, state: State | None) -> Standing:
        """A robust fit, to be finished under the squared loss."""
        assert state is not None
        level = max(_SCALE_PER_MAD * state.schedule.residuals.noise, self._rounding)
        scales = {side: np.ones(len(self.problem.survey.seen[side])) for side in SIDES}
        noise = Noise(law=Law(level=level, centre=0.0, width=level), scales=scales)
        return self._with_first_law(
            Standing(_entering(replace(state, previous=None), "gauge"), noise)
        )

    def sample(self, standing: Standing, wanted: dict[Side, np.ndarray]) -> list[np.ndarray]:
        """The values and weights where these rows and columns cross, without the patches."""
        (state, noise), side = standing, self._side(standing.noise)
        lines, places = (
            Lines.of(state.factors, noise, self.problem.scaling, it) for it in (side, OTHER[side])
        )
        edges, margin = self._edges(noise)
        found = self.blocks.fold(side, edges, margin, outside_patches, lines, places, noise, wanted)
        return [np.vstack(parts) if side == "rows" else np.vstack(parts).T for parts in found]

    def _with_first_law(self, standing: Standing) -> Standing:
        noise = standing.noise
        sample = _joined(
            self._pass(Standing(standing.state, replace(noise, neighbours=None))).samples
        )
        law = mixture.first_law(sample.value, noise.law.level) if len(sample.value) else noise.law
        if noise.neighbours and noise.neighbours.picture:
            law = mixture.with_grey_levels(law, sample)
        if standing.state.phase == "gauge":
            law = mixture.with_dead_values(law, sample)
        return standing._replace(noise=replace(noise, law=law))

    def _next(self, standing: Standing) -> Standing:
        state, problem = standing.state, self.problem
        count = state.schedule.streak + 1
        if state.phase == "gauge":
            found = self._round(standing, None, gauges=count == 1)
            then = "search" if found.noise.neighbours else "finish"
            state = _counted(state, count) if count < 2 else _entering(state, then)
            return Standing(state, found.noise)
        if state.phase == "finish":
            state, noise = self._round(standing, self.loss)
            return Standing(
                _counted(state, count) if count < _LAST_ROUNDS else _entering(state, "done"), noise
            )
        if state.phase == "grow":
            assert standing.noise.neighbours
            rank, has_pictures = state.factors.rank, standing.noise.neighbours.picture is not None
            if count < _FIRST_ROUNDS and (rank == 1 or has_pictures):
                state, noise = self._round(standing, "cauchy")
                return Standing(_counted(state, count), noise)
            grown = min(problem.rank, max(rank + 1, int(_GROWTH * rank)))
            state, noise = self._round(standing, "cauchy", more=grown - rank)
            return Standing(_entering(state, "search" if grown == problem.rank else "grow"), noise)
        state, noise = self._round(standing, "cauchy")
        falls = noise.law.level < (1 - _SETTLED * problem.method.tol) * standing.noise.law.level
        side = noise.neighbours.sensors if noise.neighbours else "rows"
        jumps = abs(np.log(noise.scales[side] / standing.noise.scales[side])).max() > math.log(2)
        if count < _SEARCH_ROUNDS * (1 + 2 * jumps) or falls:
            return Standing(_counted(state, count), noise)
        if problem.method.is_bounded and not state.schedule.bounded:
            return Standing(_entering(self._bounded(state, noise), "search"), noise)
        return Standing(_entering(state, "finish"), noise)

    def _is_out_of_time(self, state: State) -> bool:
        return state.phase != "done" and len(state.history) >= self.problem.method.max_iter

    def _cut_short(self, standing: Standing) -> Standing:
        """It still has the rank and keeps the bound that were asked for."""
        state, noise = standing
        k = state.factors.rank
        padded = (
            np.pad(state.factors[side][:k], ((0, self.problem.rank - k), (0, 0))) for side in SIDES
        )
        state = replace(state, factors=state.factors.with_components(*padded))
        return Standing(
            self._bounded(state, noise) if self.problem.method.is_bounded else state, noise
        )

    def _bounded(self, state: State, noise: Noise) -> State:
        problem = self.problem
        doubt = noise.law.level * math.sqrt(problem.exact_share * math.prod(problem.survey.lines))
        like = given_start(problem, state.factors)
        factors = nearest_nonnegative(problem.engine, state.factors, doubt, like)
        return replace(state, factors=factors, schedule=replace(state.schedule, bounded=True))

    def _round(
        self, standing: Standing, weighting: Weighting | None, more: int = 0, gauges: bool = False
    ) -> Standing:
        """Without a `weighting`, only the noise is learned. `more` components are added last."""
        (state, noise), survey = standing, self.problem.survey
        problem = self.problem if state.schedule.bounded else self.problem.relaxed
        side, factors = self._side(noise), state.factors
        other, moving = OTHER[side], self.priors or SIDES
        steps = {it: self._step(problem, standing, it) for it in moving if weighting}
        probes = None
        if more:
            rng = np.random.default_rng([problem.seed, len(state.history)])
            probes = rng.standard_normal((factors[other].shape[1], more), np.float32)
        found = self._pass(
            standing,
            weighting=weighting or "l1",
            line_step=steps.get(side),
            place_step=steps.get(other),
            hearing=_hearing(standing),
            gauges=gauges,
            probes=probes,
        )
        tallies = {
            side: Tally._make(map(np.concatenate, zip(*found.tallies, strict=True))),
            other: Tally(found.sums["total"], found.sums["inliers"]),
        }
        noise = self._learned(standing, tallies, _joined(found.samples), gauges)
        if not weighting:
            return Standing(state, noise)
        factors = factors.with_side(side, np.hstack(found.factors))
        if other in steps:
            sums = Sums(found.sums["gram"], found.sums["gradient"])
            factors = factors.with_side(other, stepped(factors[other], sums, steps[other]))
        for it in steps:
            factors[it][:, ~survey.seen[it]] = 0
        if not self.priors:
            factors = problem.balance(factors).applied(problem.engine, factors)
        if more:
            factors = _with_more(factors, other, found.sums["probes"], noise.law.level)
        return Standing(state.after(found.sums["objective"], factors=factors), noise)

    def _pass(self, standing: Standing, **work_to_do: Any) -> Outcome:
        (state, noise), survey = standing, self.problem.survey
        side = self._side(noise)
        lines = {it: Lines.of(state.factors, noise, self.problem.scaling, it) for it in SIDES}
        idle: dict[str, Any] = {"weighting": "l1", "line_step": None, "place_step": None}
        task = Round(
            law=noise.law,
            places=lines[OTHER[side]],
            neighbours=noise.neighbours,
            weight_unit=survey.weight_unit,
            stride=max(survey.observed // _SAMPLE_SIZE, 1),
            **idle | work_to_do,
        )
        kernel = work if work_to_do else sample_of
        return self.blocks.fold(side, *self._edges(noise), kernel, lines[side], task)

    def _side(self, noise: Noise) -> Side:
        return noise.neighbours.side if noise.neighbours else self.problem.sides[1]

    def _edges(self, noise: Noise) -> tuple[list[int], int]:
        engine, side = self.problem.engine, self._side(noise)
        if noise.neighbours:
            return patches.blocks(engine.shape, noise.neighbours)
        counts = self.problem.survey.counts[side]
        sizes = counts if engine.sparse else np.full(len(counts), min(engine.shape))
        return edges_by_size(
            np.maximum(sizes, patches.BLOCK_ENTRIES // patches.BLOCK_LINES), patches.BLOCK_ENTRIES
        ), 0

    def _step(self, problem: Problem, standing: Standing, side: Side) -> Reweighting:
        factors, level, survey = standing.state.factors, standing.noise.law.level, problem.survey
        free, seen = factors.free(side), survey.seen[side]
        norms = lengths(factors[OTHER[side]])[free]
        # A new component has no length on one side until that has moved.
        norms = np.where(
            factors[OTHER[side]][free].any(axis=1), norms, lengths(factors[side])[free]
        )
        prior = Prior.flat(len(free))
        if self.priors:
            prior = self.priors[side]
        elif standing.state.history and seen.sum() > len(free):
            prior = line_distribution(problem.engine, factors, side, seen).gaussian(
                int(seen.sum()), level
            )
        is_squared = self.loss == "squared" and standing.state.phase == "finish"
        variance = standing.noise.law.variance if is_squared else 1.0
        ridge = problem.ridge / survey.weight_unit * (free < factors.rank)
        return Reweighting(
            eps=level,
            cutoff=np.inf,
            rescale_above=np.inf,
            weight_unit=1.0,
            components=free,
            norms=norms,
            ridge=np.minimum(ridge * level / norms**2, 1e30),
            precision=variance * prior.precision * np.outer(level / norms, level / norms),
            mean=prior.mean,
            stride=1,
            lowest=problem.method.lowest,
        )

    def _learned(
        self, standing: Standing, tallies: dict[Side, Tally], sample: mixture.Sample, gauges: bool
    ) -> Noise:
        noise, phase = standing.noise, standing.state.phase
        total, count = (float(array.sum(dtype=float)) for array in tallies["rows"])
        if not count:
            return noise
        mean, scales, law = total / count, dict(noise.scales), noise.law
        if self.priors:  # The law is the fit's, so a new column's scale carries the whole change.
            mean = -math.log(_SCALE_PER_GAUGE) if gauges else 1.0
        # The level stops at a floor, and the scales, which count in it, must not make up for that.
        least = max(self._rounding, law.least_level) / law.level
        mean = mean if gauges or self.priors else max(mean, least)
        change = _SCALE_PER_GAUGE * math.exp(mean) if gauges else mean
        for side in self.priors or SIDES:
            if side == "columns" and noise.neighbours and noise.neighbours.picture:
                continue  # With a scale of its own, a dark picture would reject its lit part.
            totals, counts = (array.astype(float) for array in tallies[side])
            if gauges:
                found = scales[side] * np.exp((totals - mean * counts) / (counts + _PSEUDO_COUNT))
            else:
                found = scales[side] * totals / mean + _PSEUDO_COUNT
                found /= counts + _PSEUDO_COUNT
            if not self.priors:
                typical = float(np.median(found[self.problem.survey.seen[side]]))
                typical = max(typical, least / change)
                found, change = found / typical, change * typical
            if noise.neighbours and side == noise.neighbours.sensors and not gauges:
                # A line that is nearly all in patches is only badly fitted: it gets room to move.
                is_lost = counts < _LOST * self.problem.survey.counts[side]
                found = np.where(is_lost, scales[side] * _ROOM, found)
            scales[side] = _limited(found, noise.neighbours, side, phase)
        if self.priors:
            return replace(noise, scales=scales)
        if self.loss == "squared" and phase == "search":
            law = mixture.with_dead_values(law, sample)
        if not gauges:
            law = mixture.with_learned_outliers(law, sample)
        if noise.neighbours:  # The sample lacks the patches, so it says little of their values.
            law = replace(law, bins=(1.0,))
        law = replace(law, level=law.level * change)
        return replace(noise, law=law, scales=scales)

    @property
    def _rounding(self) -> float:
        survey = self.problem.survey
        return survey.rounding(survey.magnitude) or 1.0


def refined(
    problem: Problem, blocks: Blocks, loss: Weighting, solution: Solution, factors: Factors
) -> Factors:
    """The coefficients of new columns under a fit's mixture. `factors` has their first guess."""
    noise = solution.noise
    assert noise is not None
    old, seen = solution.factors, solution.column_counts > 0
    old = old.scaled("rows", solution.known("rows")).scaled("columns", seen)
    if solution.scaling and problem.scaling:
        old = old.scaled(solution.scaling.side, 1 / solution.scaling.units)
        factors = factors.scaled(problem.scaling.side, 1 / problem.scaling.units)
    prior = Prior.flat(len(free := old.free("columns")))
    if seen.sum() > len(free):
        lines = line_distribution(problem.engine, old, "columns", seen)
        prior = lines.gaussian(int(seen.sum()), noise.law.level)
    noise = replace(noise, scales=noise.scales | {"columns": np.ones(problem.engine.shape[1])})
    has_scales = not (noise.neighbours and noise.neighbours.picture)
    state = State(
        phase="gauge" if has_scales else "search", factors=factors, schedule=Schedule(bounded=True)
    )
    rounds = Rounds(problem=problem, blocks=blocks, loss=loss, priors={"columns": prior})
    for standing in rounds.standings(Standing(state, noise)):
        factors = standing.state.factors
    return (
        factors.scaled(problem.scaling.side, problem.scaling.units) if problem.scaling else factors
    )


def _medians(panel: Panel, _own: None, _fixed: None) -> tuple[np.ndarray, ...]:
    """Each line's median and MAD, even if that is zero: a patch would swell a mean."""
    found = []
    for _, piece in pieces(panel):
        middle = medians_of(piece.values)
        found.append(
            (middle, medians_of(abs(piece.values - middle[:, None].astype(piece.values.dtype))))
        )
    return join(found)


def _hearing(standing: Standing) -> float | None:
    """A short line is heard again only once the noise is small: before, a run would win it over."""
    (state, noise), rounds = standing, len(standing.state.history)
    if not noise.neighbours or state.phase not in ("grow", "search"):
        return None
    if not noise.neighbours.picture:
        is_late = state.phase == "search" and state.schedule.streak >= _HEARING_EVERY
        return _HEARINGS[0] if is_late else None
    turn, wait = divmod(rounds, _HEARING_EVERY)
    return _HEARINGS[turn % len(_HEARINGS)] if rounds and not wait else None


def _limited(
    scales: np.ndarray, neighbours: Neighbours | None, side: Side, phase: str
) -> np.ndarray:
    """While the rank grows, a sensor's long run would pass for its noise."""
    is_held = neighbours and not neighbours.picture and side == neighbours.sensors
    return np.clip(scales, _LEAST_SCALE, 1.0 if is_held and phase == "grow" else 1e9)


def _joined(samples: list[mixture.Sample]) -> mixture.Sample:
    return mixture.Sample._make(map(np.concatenate, zip(*samples, strict=True)))


def _with_more(factors: Factors, side: Side, directions: np.ndarray, level: float) -> Factors:
    """New components along these directions of `side`, with coefficients of zero."""
    k, (new, sizes) = factors.rank, np.linalg.qr(directions)
    singular = level * np.sqrt(np.maximum(abs(sizes.diagonal()), 1))
    new = (new * np.sqrt(singular)).T
    more = {side: new, OTHER[side]: np.zeros((len(new), factors[OTHER[side]].shape[1]))}
    return factors.with_components(*(np.vstack([factors[it][:k], more[it]]) for it in SIDES))


def _counted(state: State, count: int) -> State:
    return replace(state, schedule=replace(state.schedule, streak=count))


def _entering(state: State, phase: str) -> State:
    return replace(_counted(state, 0), phase=phase)
