"""What `fill` has learned of a matrix, and how that fills a block of its lines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distl1.core.bounds import Bounds, clipped, outside
from distl1.core.interpolation import interpolate
from distl1.impute.model import screening, smoothing
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.neighbours import local_means
from distl1.impute.model.standardizing import Standardizer


class Estimate(NamedTuple):
    values: np.ndarray  # what the model expects in the gaps and in place of the outliers
    scores: np.ndarray  # of each observed entry: above 1 for an outlier


class Times(NamedTuple):
    """Where a block's lines, or else its features, lie in time, in units of the usual step."""

    of_lines: bool
    positions: np.ndarray

    @property
    def axis(self) -> int:
        return int(not self.of_lines)

    def of_block(self, lines: slice | np.ndarray) -> "Times":
        return self._replace(positions=self.positions[lines]) if self.of_lines else self

    def of_features(self, features: np.ndarray) -> "Times":
        return self if self.of_lines else self._replace(positions=self.positions[features])


@dataclass(frozen=True, kw_only=True)
class GapModel:
    known: np.ndarray  # the features that were ever observed; the fields below have only those
    standardizer: Standardizer
    screen: Gaussian  # fitted with heavy tails, to find outliers
    levels: Gaussian  # fitted without the outliers, to predict
    redundancy: float = 1.0  # so many neighbouring lines counted as one in learning the levels
    references: np.ndarray  # complete lines, standardised
    locality: float = 0.0  # how far a line's mean moves to that of its nearest references
    steps: Gaussian | None = None  # of the change from one line to the next, if they are times
    reversion: float | None = None  # see `smoothing`; None if time does not help
    snap: np.ndarray | None = None  # within this of a feature's median, an estimate becomes it
    limits: np.ndarray | None = None  # the floor and the ceiling of each feature
    bounds: Bounds | None = None

    def estimate(
        self, values: np.ndarray, weights: np.ndarray | None, times: Times | None
    ) -> Estimate:
        """Lines with nothing observed get the typical line, and features never observed NaN."""
        found = Estimate(values=np.full(values.shape, np.nan), scores=np.zeros(values.shape))
        part = values[:, self.known].astype(float)
        wrong = outside(part, self.bounds)
        given = 1.0 * ~(np.isnan(part) | wrong)
        if weights is not None:
            given *= weights[:, self.known]
        standard, own_times = (
            self.standardizer.forward(part),
            times and times.of_features(self.known),
        )
        scores = screening.outlier_scores(self.screen, standard, given, times and times.axis)
        given[scores > 1] = 0
        found.values[:, self.known] = self.predict(standard, given, own_times)
        found.scores[:, self.known] = np.where(wrong, np.inf, scores)
        if times and not times.of_lines and not self.known.all():
            found.values[:] = interpolate(found.values.T, times.positions).T
        clipped(found.values, self.bounds, values.dtype)
        return found

    def predict(
        self,
        standard: np.ndarray,
        given: np.ndarray,
        times: Times | None,
        near: np.ndarray | None = None,
    ) -> np.ndarray:
        """The known features in their own units, from the standardised entries of weight > 0.

        `near` are the lines' `local_means`, if the caller has them already.
        """
        seen = given > 0
        mean = self.levels.mean
        if self.locality:
            near = local_means(self.references, standard, seen) if near is None else near
            mean = mean + self.locality * (near - mean)
        completed = np.where(seen, standard, self.levels.complete(standard, given, mean))
        if times:
            completed = self._along_time(completed, seen, np.broadcast_to(mean, seen.shape), times)
        if self.snap is not None:
            completed = np.where(~seen & (abs(completed) < self.snap), 0.0, completed)
        values, empty = self.standardizer.back(completed), seen.sum(axis=1) == 0
        if times and times.of_lines and 0 < empty.sum() < len(seen):
            values = interpolate(np.where(empty[:, None], np.nan, values), times.positions)
        return (
            values if self.limits is None else np.where(seen, values, np.clip(values, *self.limits))
        )

    def _along_time(
        self, completed: np.ndarray, seen: np.ndarray, mean: np.ndarray, times: Times
    ) -> np.ndarray:
        if self.reversion is None:
            return completed
        order = time_order(times.positions)
        positions, back = times.positions[order], np.argsort(order)
        if self.steps is None:
            fitted = self.levels.complete(completed, 1.0 * seen, mean)
            residuals = np.where(seen, completed - fitted, np.nan).T[order]
            return fitted + smoothing.smooth_apart(residuals, positions, self.reversion)[back].T
        metrics = self.steps.precision(), self.levels.precision()
        arrays = completed[order], ~seen[order], mean[order], positions
        return smoothing.smooth_together(*arrays, *metrics, self.reversion)[back]


def time_order(positions: np.ndarray) -> np.ndarray:
    """Times that repeat belong to several series one after another, and stay as they are."""
    order = np.argsort(positions, kind="stable")
    repeats = np.mean(np.diff(positions[order]) == 0) if len(order) > 1 else 0.0
    return np.arange(len(order)) if repeats > 0.25 else order
