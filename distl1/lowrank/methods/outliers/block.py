"""One round's work on a block of whole lines: judge its entries, fit its lines, sum for the rest.

A *place* is a line of the other side. Its equations are summed over the blocks, so a round reads
X once, and the mask never exists beyond one block.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from distl1.core.panels import OTHER, Panel, Side
from distl1.core.scaling import Scaling, medians
from distl1.kernels.equations import Reweighting
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.outliers import mixture, patches
from distl1.lowrank.methods.outliers.least_squares import Regressors, Sums, stepped
from distl1.lowrank.noise import Law, Neighbours, Noise

Weighting = Literal["cauchy", "l1", "huber", "squared"]

_WILD = 1e6  # scales, at which a residual is cut off so that its fourth power fits a float32
_CLIP = 3.0  # scales, likewise in measuring the noise
_SCALE_PER_MEAN = 1.2  # of the clipped |r|. It is a little wide, as real tails are heavy.
_KNEES = {"l1": 1.0, "huber": 1.345 * 1.25 / _SCALE_PER_MEAN}  # in scales
_HEARD_FROM = 0.05  # of a line in patches
_PICTURE_STEPS, _LINE_STEPS = 3, 5  # of a second fit


class Lines(NamedTuple):
    """Some lines of one side."""

    factor: np.ndarray
    scales: np.ndarray  # of their noise
    units: np.ndarray  # by which a fit divides them

    @classmethod
    def of(cls, factors: Factors, noise: Noise, scaling: Scaling | None, side: Side) -> Self:
        """`factors` are in the units of the fit."""
        scales = noise.scales[side]
        units = scaling.units if scaling and scaling.side == side else np.ones(len(scales))
        return cls(factor=factors[side], scales=scales, units=units)

    def part(self, lines: Any) -> "Lines":
        return Lines._make(array[..., lines] for array in self)


class Block:
    """A panel's entries beside the model. Its arrays are lines x places, or flat if sparse."""

    def __init__(self, panel: Panel, lines: Lines, places: Lines, law: Law) -> None:
        self.panel, self.lines, self.places, self.law = panel, lines, places, law
        self.raw = panel.values.data if panel.sparse else np.ascontiguousarray(panel.values)
        gaps = np.isnan(self.raw)
        self.seen = ~gaps if gaps.any() else None
        self.values = self.raw if self.seen is None else np.where(gaps, 0, self.raw)
        if (lines.units != 1).any() or (places.units != 1).any():
            self.values = self.values / self.outer(lines.units, places.units)
        self.scales = self.outer(lines.scales.astype("f4"), places.scales.astype("f4"))

    def outer(self, of_lines: np.ndarray, of_places: np.ndarray) -> np.ndarray:
        if not self.panel.sparse:
            return of_lines[:, None] * of_places
        return np.repeat(of_lines, self.panel.values.counts) * of_places[self.panel.values.places]

    def matrix(self, entries: np.ndarray) -> Any:
        if not self.panel.sparse:
            return entries
        pattern = self.panel.values
        return csr_array((entries, pattern.places, pattern.starts), pattern.shape)

    def observed(self, entries: np.ndarray) -> np.ndarray:
        """With zeros in the gaps. It works in place."""
        return entries if self.seen is None else np.multiply(entries, self.seen, out=entries)

    def residuals(self, factor: np.ndarray) -> np.ndarray:
        fixed = self.places.factor
        fitted = (
            self.panel.values.fitted(factor, fixed)
            if self.panel.sparse
            else np.dot(factor.T, fixed)
        )
        return self.observed(np.subtract(self.values, fitted, out=fitted))

    def standardised(self, residuals: np.ndarray) -> np.ndarray:
        z = np.empty(residuals.shape, np.float32)
        with np.errstate(over="ignore"):
            np.multiply(residuals, 1 / self.law.level, out=z, casting="unsafe")
            z /= self.scales
        return np.clip(z, -_WILD, _WILD, out=z)

    @cached_property
    def at_fit(self) -> np.ndarray:
        return mixture.odds_at_fit(self.law, self.values, self.scales)

    def evidence(self, z: np.ndarray) -> np.ndarray:
        odds = mixture.surprise(z)
        odds *= self.at_fit
        most = min(patches.MOST_EVIDENCE, -math.log(self.law.share))  # It may be a scattered one.
        return self.observed(np.minimum(np.log(odds, out=odds), most, out=odds))

    def inlier_chance(self, z: np.ndarray) -> np.ndarray:
        return self.observed(mixture.inlier_chance(self.law, self.raw, self.at_fit, z))

    def weights(self, z: np.ndarray, weighting: Weighting) -> np.ndarray:
        """Under the user's weights. Residuals count in X's units, unless their noise is large."""
        if weighting == "squared":
            found = self.inlier_chance(z)
        else:
            sizes = abs(z) * np.minimum(self.scales, mixture.NOISY)
            if weighting == "cauchy":
                found = self.observed(1 / (1 + sizes * sizes))
            else:
                found = self.observed(1 / np.maximum(sizes / _KNEES[weighting], 1))
        return found if self.given is None else np.multiply(found, self.given, out=found)

    def trusting(self, weights: np.ndarray, *, places: bool) -> np.ndarray:
        """With less for the places, or else the lines, whose noise is large."""
        scales = (self.places if places else self.lines).scales
        if scales.max() <= mixture.NOISY:
            return weights
        trust = np.minimum(mixture.NOISY / scales, 1).astype(np.float32) ** 2
        if not self.panel.sparse:
            return weights * (trust if places else trust[:, None])
        pattern = self.panel.values
        return weights * (trust[pattern.places] if places else np.repeat(trust, pattern.counts))

    @cached_property
    def given(self) -> np.ndarray | None:
        if (weights := self.panel.weights) is None:
            return None
        return weights.data if self.panel.sparse else weights

    def some(self, lines: Any, places: Any = slice(None)) -> "Block":
        values, weights = self.panel.values[lines][:, places], self.panel.weights
        weights = None if weights is None else weights[lines][:, places]
        panel = Panel(self.panel.side, self.panel.start, values, weights)
        return Block(panel, self.lines.part(lines), self.places.part(places), self.law)

    def patches(self, neighbours: Neighbours, z: np.ndarray) -> np.ndarray:
        return patches.find(neighbours, self.evidence(z), z)


@dataclass(frozen=True, kw_only=True, eq=False)
class Round:
    """What every block of a round is told."""

    law: Law
    places: Lines
    neighbours: Neighbours | None
    weighting: Weighting
    weight_unit: float
    line_step: Reweighting | None  # None leaves the lines as they are
    place_step: Reweighting | None
    stride: int  # one entry in so many is sampled
    hearing: float | None = None  # in a second fit of a line, the weight of what was kept
    gauges: bool = False  # nothing is known of the scales yet
    probes: np.ndarray | None = None  # places x new components, for a power iteration


class Tally(NamedTuple):
    """Of each line: how far off its scale is, summed over its inliers, and their number."""

    total: np.ndarray
    inliers: np.ndarray


class Outcome(NamedTuple):
    """What blocks return. Lists follow the lines, and the rest are sums."""

    factors: list[np.ndarray]
    tallies: list[Tally]
    samples: list[mixture.Sample]
    sums: dict[str, Any]

    def merged(self, later: Self) -> "Outcome":
        sums = {name: value + later.sums[name] for name, value in self.sums.items()}
        lists = self.factors + later.factors, self.tallies + later.tallies
        return Outcome(*lists, self.samples + later.samples, sums)


def patches_in(panel: Panel, lines: Lines, places: Lines, noise: Noise) -> np.ndarray:
    """The mask of a block, without its margins."""
    assert noise.neighbours
    block = Block(panel, lines, places, noise.law)
    z = block.standardised(block.residuals(lines.factor))
    found = block.patches(noise.neighbours, z) | patches.spikes(noise.neighbours, z)
    return block.observed(found)[panel.margins[0] : len(found) - panel.margins[1]]


def sample_of(panel: Panel, lines: Lines, task: Round) -> Outcome:
    block = Block(panel, lines, task.places, task.law)
    return Outcome([], [], [_sample(block, block.residuals(lines.factor), None, task.stride)], {})


class Kept(NamedTuple):
    values: list[np.ndarray]
    weights: list[np.ndarray]

    def merged(self, later: Self) -> "Kept":
        return Kept(self.values + later.values, self.weights + later.weights)


def outside_patches(
    panel: Panel, lines: Lines, places: Lines, noise: Noise, wanted: dict[Side, np.ndarray]
) -> Kept:
    """Where the `wanted` rows and columns cross in a block, with gaps in place of the patches."""
    mask, first = patches_in(panel, lines, places, noise), panel.margins[0]
    inner = wanted[panel.side] - panel.start - first
    inner = inner[(inner >= 0) & (inner < len(mask))]
    at, in_mask = (np.ix_(inner + shift, wanted[OTHER[panel.side]]) for shift in (first, 0))
    values = np.where(mask[in_mask], np.nan, panel.values[at])
    return Kept([values], [np.ones_like(values) if panel.weights is None else panel.weights[at]])


def work(panel: Panel, lines: Lines, task: Round) -> Outcome:
    if panel.weights is not None:
        given = (
            panel.weights.data
            if panel.sparse
            else np.where(np.isnan(panel.values), 0, panel.weights)
        )
        given = (given / task.weight_unit).astype(np.float32)
        panel = panel._replace(weights=panel.weights.with_data(given) if panel.sparse else given)
    block, factor = Block(panel, lines, task.places, task.law), lines.factor
    z = block.standardised(residuals := block.residuals(factor))
    kept = None if task.neighbours is None else ~block.patches(task.neighbours, z)
    if any(panel.margins):
        assert kept is not None
        inner = slice(panel.margins[0], len(z) - panel.margins[1])
        block, factor, z, kept = block.some(inner), factor[:, inner], z[inner], kept[inner]
        residuals = residuals[inner]

    if task.hearing is not None and kept is not None and task.line_step:
        factor = _hear_again(block, task, factor, z, kept)
    weights = block.weights(z, task.weighting)
    if kept is not None:
        weights *= kept
    if task.line_step:
        regressors = Regressors(task.places.factor, task.line_step)
        own_weights = block.trusting(weights, places=True)
        factor = _fitted(block, regressors, task.line_step, factor, own_weights, z)
        z = block.standardised(residuals := block.residuals(factor))

    sizes = abs(residuals) if block.given is None else abs(residuals) * block.given
    sums: dict[str, Any] = {"objective": sizes.sum() * task.weight_unit}
    if task.place_step or task.probes is not None:
        # Pictures have no scales. A noisy pixel leans on the prior, or it would learn a ghost.
        weights = block.trusting(weights, places=bool(task.neighbours and task.neighbours.picture))
        pulls = block.matrix(weights * z * block.scales)
        if task.place_step:
            found = Regressors(factor, task.place_step).sums(block.matrix(weights).T, pulls.T)
            sums |= found._asdict()
        if task.probes is not None:
            sums["probes"] = pulls.T @ (pulls @ task.probes).astype(float)
    of_lines, of_places = _tallies(block, z, kept, task.gauges)
    sample = _sample(block, residuals, kept, task.stride)
    return Outcome([factor], [of_lines], [sample], sums | of_places._asdict())


def _fitted(
    block: Block,
    regressors: Regressors,
    how: Reweighting,
    factor: np.ndarray,
    weights: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    sums: Sums = regressors.sums(block.matrix(weights), block.matrix(weights * z * block.scales))
    return stepped(factor, sums, how)


def _hear_again(
    block: Block, task: Round, factor: np.ndarray, z: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Fit each line with large patches afresh, patches included, and keep the likelier fit.

    A mask confirms itself: what it hides never pulls the fit. So the lit half of a face, once set
    aside at a low rank, would stay so. `z` and `kept` are brought up to date in place.
    """
    assert task.neighbours and task.line_step
    heard = np.flatnonzero(kept.mean(axis=1) < 1 - _HEARD_FROM)
    if not len(heard):
        return factor
    picture, places, step = task.neighbours.picture, np.arange(z.shape[1]), 1
    if picture:
        picture, places, step = patches.thinned(picture)
    part, at = block.some(heard, places), np.ix_(heard, places)
    regressors = Regressors(part.places.factor, task.line_step)

    def judged(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a fit keeps, and its cost. A run crosses lines, so there each entry stands alone."""
        evidence = part.evidence(z)
        if not picture:
            return evidence <= 0, np.minimum(evidence, 0).sum(axis=1)
        found, costs = patches.in_pictures(picture, evidence, z, step)
        return ~found, costs

    rival, rival_z = factor[:, heard], z[at]
    cost = judged(rival_z)[1]
    weights = part.observed(np.where(kept[at], np.float32(task.hearing), np.float32(1)))
    for _ in range(_PICTURE_STEPS if picture else _LINE_STEPS):
        rival = _fitted(part, regressors, task.line_step, rival, weights, rival_z)
        rival_z = part.standardised(part.residuals(rival))
        rival_kept, rival_cost = judged(rival_z)
        if picture:
            weights = part.weights(rival_z, "l1") * rival_kept
        else:  # Each line at its own scale, which falls as its outliers lose their weight.
            sizes = abs(rival_z) if part.seen is None else np.where(part.seen, abs(rival_z), np.nan)
            scales = np.fmax(medians(sizes) / 2, 1).astype(np.float32)
            weights = part.weights(rival_z / scales[:, None], "cauchy")
    if not (wins := rival_cost < cost).any():
        return factor
    won, factor, winners = heard[wins], factor.copy(), block.some(heard[wins])
    factor[:, won] = rival[:, wins]
    z[won] = winners.standardised(winners.residuals(rival[:, wins]))
    if whole := task.neighbours.picture:
        kept[won] = ~patches.in_pictures(whole, winners.evidence(z[won]), z[won])[0]
    else:
        kept[won] = rival_kept[wins]
    return factor


def _tallies(
    block: Block, z: np.ndarray, kept: np.ndarray | None, gauges: bool
) -> tuple[Tally, Tally]:
    """Of the lines and of the places. A first gauge takes logarithms, which span any scale."""
    if gauges:
        counts, sizes = block.observed(np.ones_like(z)), np.log(abs(z) + np.float32(0.1))
        for value, _ in block.law.dead:
            counts *= block.raw != value
    else:
        counts, sizes = block.inlier_chance(z), np.minimum(abs(z), _CLIP)
        sizes *= np.float32(_SCALE_PER_MEAN)
        counts *= True if kept is None else kept
    sizes *= counts
    total, count = block.matrix(sizes), block.matrix(counts)
    along, across = (np.ones(size, np.float32) for size in total.shape[::-1])
    return Tally(total @ along, count @ along), Tally(across @ total, across @ count)


def _sample(
    block: Block, residuals: np.ndarray, kept: np.ndarray | None, stride: int
) -> mixture.Sample:
    rng = np.random.default_rng(block.panel.start)
    at = np.arange(0, residuals.size, stride)
    at += rng.integers(stride, size=len(at))
    at = at[at < residuals.size]
    for flags in (kept, block.seen):
        at = at if flags is None else at[flags.ravel()[at]]
    if block.panel.sparse:
        pattern = block.panel.values
        line, place = np.searchsorted(pattern.starts, at, side="right") - 1, pattern.places[at]
    else:
        line, place = np.divmod(at, residuals.shape[1])
    raw, value, residual, scale = (
        array.ravel()[at].astype(float)
        for array in (block.raw, block.values, residuals, block.scales)
    )
    unit = block.lines.units[line] * block.places.units[place]
    return mixture.Sample(raw, value, residual, scale * block.law.level, unit)
