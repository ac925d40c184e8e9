"""What `fill` has learned of a matrix, and how that fills a block of its lines."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distl1.core.bounds import Bounds, clipped, outside
from distl1.core.errors import InputError
from distl1.core.interpolation import interpolate
from distl1.impute.model.encoding import Encoding
from distl1.impute.model.low_rank import LowRank
from distl1.impute.model.marginals import Marginals
from distl1.impute.model.means import GroupLevels
from distl1.impute.model.outliers import Screen, shared_by_a_category
from distl1.impute.model.stage import Block, Places, Stage
from distl1.impute.model.storing import Stored
from distl1.impute.model.uncertainty import Uncertainty, covariates_of


class Estimate(NamedTuple):
    values: np.ndarray  # what the model expects in the gaps and in place of the outliers
    scores: np.ndarray  # of each observed entry: above 1 for an outlier
    quantiles: tuple[np.ndarray, ...] = ()  # those that were asked for, like the values


@dataclass(frozen=True, kw_only=True, eq=False)
class GapModel(Stored, kind="model"):
    """Encode and standardise, set the outliers aside, run the stages in order, and go back."""

    known: np.ndarray  # the columns that were ever observed; the fields below have only those
    encoding: Encoding
    marginals: Marginals
    screen: Screen
    stages: tuple[Stage, ...] = ()
    bounds: Bounds | None = None
    sentinels: np.ndarray | None = None  # a value of each column that stands for a gap, or NaN
    interpolates_steps: bool = True  # the empty ones, in place of what the stages make of them
    uncertainty: Uncertainty | None = None

    @property
    def continuous(self) -> np.ndarray:
        """The columns whose estimates can be averaged."""
        found = np.ones(len(self.known), bool)
        found[self.known] = self.encoding.plain & ~self.encoding.whole
        return found

    def describe(self) -> str:
        words = [*(stage.describe() for stage in self.stages), self.marginals.describe()]
        return ", ".join(filter(None, words))

    def estimate(
        self,
        values: np.ndarray,
        weights: np.ndarray | None,
        places: Places,
        quantiles: tuple[float, ...] = (),
        draw: int | None = None,
    ) -> Estimate:
        """With `draw`, the values are the draw that has this seed.

        Lines with nothing observed get the typical line, and columns never observed NaN.
        """
        known, scores = self.known, np.zeros(values.shape)
        is_code = np.zeros(len(known), bool)
        is_code[known] = self.encoding.levels > 0
        wrong = outside(values, self.bounds) & ~is_code
        if self.sentinels is not None:
            wrong[:, known] |= values[:, known] == self.sentinels
        part = np.where(wrong, np.nan, values)[:, known].astype(float)
        given = None if weights is None else weights[:, known]
        block, scores[:, known] = self.screened(part, given, places.of_features(known))
        done = through(self.stages, block)
        parts = [self.in_units(done) if draw is None else self._drawn(block, done, draw)]
        parts += self._quantiles(done, quantiles) if quantiles else []

        def whole(part: np.ndarray) -> np.ndarray:
            found = np.full(values.shape, np.nan)
            found[:, known] = part
            if places.time_axis == 1 and not known.all():
                found = interpolate(found.T, places.times).T
                found = np.round(found) if self.encoding.whole.all() else found
            found[:, ~is_code] = clipped(found[:, ~is_code], self.bounds, values.dtype)
            return found

        estimate, *ends = map(whole, parts)
        return Estimate(estimate, np.where(wrong, np.inf, scores), tuple(ends))

    def screened(
        self, values: np.ndarray, weights: np.ndarray | None, places: Places
    ) -> tuple[Block, np.ndarray]:
        """The known columns as the stages take them, without the outliers; and the scores."""
        block = standardised(values, weights, places, self.encoding, self.marginals)
        encoding, scores = self.encoding, np.zeros(values.shape)
        if encoding.plain.any():
            scores[:, encoding.plain] = self.screen.scores(for_screen(block, encoding))
        real = shared_by_a_category(scores > 1, ~np.isnan(values), values[:, encoding.levels > 0])
        scores[real] = np.minimum(scores[real], 1)
        weights = np.where(scores[:, encoding.columns] > 1, 0.0, block.weights)
        return Block.of(block.values, weights, places), scores

    def in_units(self, done: Block) -> np.ndarray:
        """The known columns of a block that has been through the stages."""
        return self.encoding.back(self._features(done))

    def _features(self, done: Block) -> np.ndarray:
        seen, marginals = done.seen, self.marginals
        values = marginals.back(
            np.where(seen, done.standardised, marginals.snapped(done.standardised))
        )
        empty = seen.sum(axis=1) == 0
        if self.interpolates_steps and done.places.time_axis == 0 and 0 < empty.sum() < len(seen):
            values = interpolate(np.where(empty[:, None], np.nan, values), done.places.clock)
        return np.where(seen, values, marginals.limited(values))

    def centre(self, done: Block) -> np.ndarray:
        """The estimates, standardised again: errors are measured from these."""
        return self.marginals.forward(self._features(done))

    def covariates(self, done: Block, at: np.ndarray) -> np.ndarray:
        (levels,) = (stage.levels for stage in self.stages if isinstance(stage, LowRank))
        return covariates_of(done, levels, self.centre(done), at)

    def _learned_uncertainty(self) -> Uncertainty:
        if self.uncertainty is None:
            raise InputError(
                "release 0.2 learned this model, without intervals or draws: learn it again"
            )
        return self.uncertainty

    def _quantiles(self, done: Block, quantiles: tuple[float, ...]) -> list[np.ndarray]:
        """A category has none, and keeps its estimate. Those of an angle may leave its turn."""
        uncertainty, encoding, gaps = self._learned_uncertainty(), self.encoding, ~done.seen
        covariates, features = self.covariates(done, gaps), np.nonzero(gaps)[1]
        centre, estimate, errors = self.centre(done), self.in_units(done), np.zeros(gaps.shape)
        found = []
        for quantile in quantiles:
            errors[gaps] = uncertainty.errors(covariates, features, quantile)
            ends = encoding.back(self.marginals.limited(self.marginals.back(centre + errors)))
            turns = (errors[:, encoding.firsts] / (2 * np.pi)).clip(-0.5, 0.5)
            found.append(np.where(encoding.plain, ends, estimate + turns * encoding.circles))
        return found

    def deviations(self, block: Block, done: Block, seed: int) -> np.ndarray:
        """One draw of the gaps, less their estimates. Only the last stage draws.

        The parameters are drawn from the seed alone, so that all tiles share them.
        """
        shared = np.random.default_rng(seed)
        *stages, last = (stage.perturbed(shared) for stage in self.stages)
        random = np.random.default_rng([seed, 1 + int(block.places.lines[0])])
        return (
            last.apply(through(stages, block)._replace(random=random)).standardised
            - done.standardised
        )

    def _drawn(self, block: Block, done: Block, seed: int) -> np.ndarray:
        scales, encoding = self._learned_uncertainty().draw_scales, self.encoding
        is_code = encoding.levels[encoding.columns] > 0  # Those are drawn by their chances.
        deviations = self.deviations(block, done, seed) * scales * ~is_code
        drawn = self.marginals.back(self.marginals.snapped(self.centre(done) + deviations))
        random = np.random.default_rng([seed, 1 + int(block.places.lines[0]), 1])
        return encoding.back(self.marginals.limited(drawn), random)


def standardised(
    values: np.ndarray,
    weights: np.ndarray | None,
    places: Places,
    encoding: Encoding,
    marginals: Marginals,
) -> Block:
    features = marginals.forward(encoding.forward(values))
    given = 1.0 if weights is None else weights[:, encoding.columns]
    return Block.of(features, np.where(np.isnan(features), 0.0, given), places)


def for_screen(block: Block, encoding: Encoding) -> Block:
    """Only plain numbers can be outliers, and they are judged within their groups."""
    own = encoding.plain[encoding.columns]
    if own.any() and not own.all():
        block = Block.of(block.values[:, own], block.weights[:, own], block.places)
    return GroupLevels().apply(block)


def through(stages: Iterable[Stage], block: Block) -> Block:
    for stage in stages:
        block = stage.apply(block)
    return block
