"""Neighbouring lines are alike: a Gaussian Markov random field over time steps.

With x(i) the i-th line and m(i) its mean, the gaps minimise

    sum over neighbours i, j of |x(i) - x(j)|^2 / distance(i, j) + reversion * sum |x(i) - m(i)|^2,

each in the metric of its own learned covariance. A short gap thus follows its neighbours, and the
changes of the other features. A long one reverts to what the other features' levels say.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.solving import Gaps, conjugate_gradients, inverse_of
from distl1.impute.model.stage import Block, Stage
from distl1.impute.model.variational import learn_gaussian

_SHORTEST_STEP = 0.01  # of the usual one
_LONGEST_STEP = 4.0  # likewise, among those that the covariance is learned from
_FEWEST_CHANGES = 8  # of a feature, to learn their size from


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomField(Stage, kind="random field"):
    changes: Gaussian  # from a line to its neighbour
    levels: Gaussian
    reversion: float

    def describe(self) -> str:
        return "neighbours in time"

    def apply(self, block: Block) -> Block:
        if not len(gaps := Gaps(~block.seen)):
            return block
        differences = chain(block.places.times)
        laplacian = (differences.T @ differences).tocsr()
        of_changes, of_levels = self.changes.precision(), self.levels.precision()
        pull = self.reversion * block.seen.any(axis=1, keepdims=True)

        def gradient(x: np.ndarray, mean: np.ndarray | float = 0.0) -> np.ndarray:
            return gaps.of(of_changes.times(laplacian @ x) + pull * of_levels.times(x - mean))

        own = gaps.within_features(laplacian, of_changes.diagonal())
        own += sparse.diags_array(gaps.of((pull + 1e-9) * of_levels.diagonal()))
        move = conjugate_gradients(
            lambda unknowns: gradient(gaps.spread(unknowns)),
            -gradient(block.completed, block.mean),
            inverse_of(own),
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
        return block.estimated(fitted - gaps.spread(solve(gaps.of(precision @ residuals))).T)


def usual_step(times: np.ndarray) -> float:
    steps = np.diff(np.sort(times))
    return float(np.median(steps[steps > 0])) if steps.any() else 1.0


def time_order(times: np.ndarray) -> np.ndarray:
    """Times that repeat belong to several series one after another, and stay as they are."""
    order = np.argsort(times, kind="stable")
    repeats = np.mean(np.diff(times[order]) == 0) if len(order) > 1 else 0.0
    return np.arange(len(order)) if repeats > 0.25 else order


def chain(times: np.ndarray) -> sparse.sparray:
    """The matrix that gives the changes between consecutive times."""
    order = time_order(times)
    return _differences(order[:-1], order[1:], _durations(times[order]), len(times))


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
