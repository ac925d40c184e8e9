"""What `fill` has learned of a matrix, and how that fills a block of its lines."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distl1.core.bounds import Bounds, clipped, outside
from distl1.core.interpolation import interpolate
from distl1.impute.model.marginals import Marginals
from distl1.impute.model.outliers import Screen
from distl1.impute.model.stage import Block, Places, Stage, Stored


class Estimate(NamedTuple):
    values: np.ndarray  # what the model expects in the gaps and in place of the outliers
    scores: np.ndarray  # of each observed entry: above 1 for an outlier


@dataclass(frozen=True, kw_only=True, eq=False)
class GapModel(Stored, kind="model"):
    """Standardise, set the outliers aside, run the stages in order, and go back to the units."""

    known: np.ndarray  # the features that were ever observed; the fields below have only those
    marginals: Marginals
    screen: Screen
    stages: tuple[Stage, ...] = ()
    bounds: Bounds | None = None

    def describe(self) -> str:
        words = [stage.describe() for stage in self.stages]
        return ", ".join([*words, *["skew evened out"] * (len(self.marginals.knots) > 2)])

    def estimate(self, values: np.ndarray, weights: np.ndarray | None, places: Places) -> Estimate:
        """Lines with nothing observed get the typical line, and features never observed NaN."""
        found = Estimate(values=np.full(values.shape, np.nan), scores=np.zeros(values.shape))
        part = values[:, self.known].astype(float)
        wrong = outside(part, self.bounds)
        given = 1.0 * ~(np.isnan(part) | wrong)
        if weights is not None:
            given *= weights[:, self.known]
        block = Block.of(self.marginals.forward(part), given, places.of_features(self.known))
        scores = self.screen.scores(block)
        block = Block.of(block.values, np.where(scores > 1, 0.0, given), block.places)
        found.values[:, self.known] = self.in_units(through(self.stages, block))
        found.scores[:, self.known] = np.where(wrong, np.inf, scores)
        if places.time_axis == 1 and not self.known.all():
            found.values[:] = interpolate(found.values.T, places.times).T
        clipped(found.values, self.bounds, values.dtype)
        return found

    def in_units(self, block: Block) -> np.ndarray:
        """The known features of a block that has been through the stages."""
        seen, marginals = block.seen, self.marginals
        values = marginals.back(np.where(seen, block.completed, marginals.snapped(block.completed)))
        empty = seen.sum(axis=1) == 0
        if block.places.time_axis == 0 and 0 < empty.sum() < len(seen):
            values = interpolate(np.where(empty[:, None], np.nan, values), block.places.times)
        return np.where(seen, values, marginals.limited(values))


def through(stages: Iterable[Stage], block: Block) -> Block:
    for stage in stages:
        block = stage.apply(block)
    return block
