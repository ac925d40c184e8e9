"""Neighbouring lines are alike: a Gaussian Markov random field over time steps or pixels.

With x(i) the i-th line and m(i) its mean, the gaps minimise

    sum over neighbours i, j of |x(i) - x(j)|^2 / distance(i, j) + reversion * sum |x(i) - m(i)|^2,

each in the metric of its own learned covariance. A short gap thus follows its neighbours, and the
changes of the other features. A long one reverts to what the other features' levels say.

With L the Laplacian of the neighbours' graph, the first sum is x'Lx. For pixels it may be
x'(L + stiffness * L^2)x, which carries slopes into a gap, as a thin plate would. And the
pattern that all pictures share is taken out first, so that a cloud is filled with it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.low_rank import LowRank
from distl1.impute.model.solving import Gaps, conjugate_gradients, inverse_of
from distl1.impute.model.stage import Block, Places, Stage
from distl1.impute.model.variational import learn_gaussian

_TOLERANCES = {"time": 1e-7, "space": 1e-4}
_PATTERN_PIXELS = 3.0  # the lasting pattern is smoothed over about so many
_SHORTEST_STEP = 0.01  # of the usual one
_LONGEST_STEP = 4.0  # likewise, among those that the covariance is learned from
_FEWEST_CHANGES = 8  # of a feature, to learn their size from


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomField(Stage, kind="random field"):
    changes: Gaussian  # from a line to its neighbour
    levels: Gaussian
    reversion: float
    over: Literal["time", "space"] = "time"
    stiffness: float = 0.0

    def describe(self) -> str:
        return f"neighbours in {self.over}"

    def apply(self, block: Block) -> Block:
        occupied = block.seen.sum(axis=1, keepdims=True) > 0
        if not len(gaps := Gaps(~block.seen & (occupied | (self.over == "time")))):
            return block
        places = block.places
        differences = (
            chain(places.clock) if self.over == "time" else lattice(places, occupied[:, 0])
        )
        laplacian = (differences.T @ differences).tocsr()
        if self.stiffness:
            differences = sparse.vstack([differences, self.stiffness**0.5 * laplacian], "csr")
            differences /= (1 + 4 * self.stiffness) ** 0.5
        roughness = (differences.T @ differences).tocsr()
        of_changes, of_levels = self.changes.precision(), self.levels.precision()
        pull = self.reversion * occupied

        def gradient(changing: np.ndarray, away: np.ndarray) -> np.ndarray:
            return gaps.of(of_changes.times(roughness @ changing) + pull * of_levels.times(away))

        x, mean = block.completed, block.mean
        if self.over == "space":
            x, mean = x - _lasting_pattern(block, laplacian, self.levels), self.levels.mean
        right = -gradient(x, x - mean)
        if (random := block.random) is not None:  # Aiming at random changes gives a draw.
            changes = differences.T @ self.changes.deviations(differences.shape[0], random)
            levels = np.sqrt(pull) * self.levels.deviations(len(x), random)
            right += gaps.of(of_changes.times(changes) + of_levels.times(levels))
        own = gaps.within_features(roughness, of_changes.diagonal())
        own += sparse.diags_array(gaps.of((pull + 1e-9) * of_levels.diagonal()))
        move = conjugate_gradients(
            lambda unknowns: gradient(*[gaps.spread(unknowns)] * 2),
            right,
            inverse_of(own),
            _TOLERANCES[self.over],
        )
        return block._replace(completed=block.completed + gaps.spread(move))


@dataclass(frozen=True, kw_only=True, eq=False)
class ResidualsInTime(Stage, kind="residuals in time"):
    """Where the features are the time steps: that field on each line's residuals, line by line."""

    levels: Gaussian
    reversion: float

    def describe(self) -> str:
        return "neighbours in time"

    def apply(self, block: Block) -> Block:
        if not len(gaps := Gaps(~block.seen.T)):
            return block
        fitted = self.levels.complete(block.completed, 1.0 * block.seen, block.mean)
        residuals = np.where(block.seen, block.completed - fitted, 0.0).T
        differences = chain(block.places.times)
        precision = differences.T @ differences + self.reversion * sparse.eye_array(len(residuals))
        solve = inverse_of(gaps.within_features(precision, np.ones(len(fitted))))
        if block.random is not None:
            centred = replace(self.levels, mean=np.zeros_like(self.levels.mean))
            fitted = LowRank(levels=centred).apply(block).completed
        return block.estimated(fitted - gaps.spread(solve(gaps.of(precision @ residuals))).T)


def _lasting_pattern(block: Block, laplacian: sparse.sparray, levels: Gaussian) -> np.ndarray:
    """Each pixel's mean over the pictures, once each picture's own is taken out; smoothed."""
    pixels, _ = _two_way_means(block.completed - levels.mean, block.seen)
    smooth = inverse_of(sparse.eye_array(len(pixels)) + _PATTERN_PIXELS**2 * laplacian)
    return smooth(pixels)[:, None]


def _two_way_means(values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An effect for each line and one for each feature, by least squares."""
    given, weights = np.where(seen, values, 0.0), 1.0 * seen
    features = np.zeros(values.shape[1])
    for _ in range(8):
        lines = (given.sum(axis=1) - weights @ features) / np.maximum(seen.sum(axis=1), 1)
        features = (given.sum(axis=0) - lines @ weights) / np.maximum(seen.sum(axis=0), 1)
    return lines, features


def time_order(times: np.ndarray) -> np.ndarray:
    """Times that repeat belong to several series one after another, and stay as they are."""
    order = np.argsort(times, kind="stable")
    repeats = np.mean(np.diff(times[order]) == 0) if len(order) > 1 else 0.0
    return np.arange(len(order)) if repeats > 0.25 else order


def chain(times: np.ndarray) -> sparse.sparray:
    """The matrix that gives the changes between consecutive times."""
    order = time_order(times)
    return _differences(order[:-1], order[1:], _durations(times[order]), len(times))


def lattice(places: Places, occupied: np.ndarray) -> sparse.sparray:
    """The same between adjacent pixels. Land, where nothing is ever seen, has no neighbours."""
    picture, lines = places.picture, places.lines
    assert picture is not None
    _, y, x, _ = np.unravel_index(lines, picture.shape)
    aspect = float(np.clip(picture.spacing[0] / picture.spacing[1], 0.1, 10))
    parts = []
    for stride, has_next, distance in (
        (picture.scanline, y + 1 < picture.height, aspect),
        (picture.channels, x + 1 < picture.width, 1 / aspect),
    ):
        beside = np.searchsorted(lines, lines + stride).clip(max=len(lines) - 1)
        first = np.flatnonzero(
            has_next & (lines[beside] == lines + stride) & occupied & occupied[beside]
        )
        parts.append(_differences(first, beside[first], np.full(len(first), distance), len(lines)))
    return sparse.vstack(parts, "csr")


def inpainted(values: np.ndarray, places: Places) -> np.ndarray:
    """Pixels x pictures: a mean for each of both, and harmonic interpolation of what they leave."""
    seen, given = ~np.isnan(values), np.nan_to_num(values)
    pixels, pictures = _two_way_means(given, seen)
    means, occupied = pixels[:, None] + pictures, seen.sum(axis=1) > 0
    residuals, gaps = (given - means) * seen, Gaps(~seen & occupied[:, None])
    differences = lattice(places, occupied)
    precision = differences.T @ differences + 0.003 * sparse.eye_array(len(values))
    solve = inverse_of(gaps.within_features(precision, np.ones(values.shape[1])))
    return means + residuals - gaps.spread(solve(gaps.of(precision @ residuals)))


def _durations(times: np.ndarray) -> np.ndarray:
    return np.maximum(abs(np.diff(times)), _SHORTEST_STEP)


def _differences(
    first: np.ndarray, second: np.ndarray, distances: np.ndarray, lines: int
) -> sparse.sparray:
    """A row for each pair of neighbours: (x[second] - x[first]) / sqrt(distance)."""
    data = np.outer(distances**-0.5, [-1.0, 1.0]).ravel()
    parts = data, np.column_stack([first, second]).ravel(), 2 * np.arange(len(first) + 1)
    return sparse.csr_array(parts, (len(first), lines))


def changes_in_time(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Between consecutive steps that are not empty, as if each took the usual time."""
    order = time_order(times)
    order = order[~np.isnan(values).all(axis=1)[order]]
    steps = _durations(times[order])
    changes = np.diff(values[order], axis=0) / np.sqrt(steps)[:, None]
    return changes[steps <= _LONGEST_STEP * np.median(steps)] if len(steps) else changes


def learn_changes(changes: np.ndarray, tick: Callable[[], None]) -> Gaussian | None:
    seen = ~np.isnan(changes)
    counts = seen.sum(axis=0)
    if counts.max(initial=0) < _FEWEST_CHANGES:
        return None
    squares = np.nansum(changes**2, axis=0)
    usual = np.median((squares / np.maximum(counts, 1))[counts >= _FEWEST_CHANGES])
    size = np.sqrt((squares + usual) / (counts + 1)) + 1e-9
    found = learn_gaussian(changes / size, 1.0 * seen, tick, robust=False)
    # A steady drift is one more way in which the features change together.
    loadings = np.column_stack([found.loadings, found.mean]) * size[:, None]
    return Gaussian(mean=np.zeros(len(size)), loadings=loadings, noise=found.noise * size**2)
