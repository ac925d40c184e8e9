"""How far an estimate may be off, learned from the errors on the held-out entries.

The size of an error is exp(c . b), with b a feature's coefficients and c the entry's covariates:
what its line says of it, how far the nearest observations are, how rough its series is there, and
the estimate itself. The errors over their sizes give the quantiles, so these need not be Gaussian.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from distl1.core.interpolation import nearest_observed, triangular_sums
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.stage import Block
from distl1.impute.model.storing import Stored

_SCORES = np.linspace(-3.3, 3.3, 67)  # the quantiles that are kept, as standard normal scores
_FARTHEST = 256.0  # steps or pixels, beyond which an observation is of no help
_ROUGHNESS_STEPS = 13
# So many errors' worth of belief that a feature is like the others, and that those are Gaussian.
_POOLED_BELIEF, _GAUSSIAN_BELIEF = 100.0, 10.0
_ROUNDS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty(Stored, kind="uncertainty"):
    coefficients: np.ndarray  # features x covariates
    ends: np.ndarray  # of each covariate on the held-out entries, and a little beyond
    quantiles: np.ndarray  # features x `_SCORES`, of an error over its size
    draw_scales: np.ndarray | None = None  # bring each feature's draws to the size of its errors

    def errors(self, covariates: np.ndarray, features: np.ndarray, quantile: float) -> np.ndarray:
        """That quantile of truth - estimate, for entries of these features."""
        score = special.ndtri(quantile)
        ratios = np.array([np.interp(score, _SCORES, row) for row in self.quantiles])
        # An interval holds its estimate, even after the rounding of the way back to the units.
        ratios = np.sign(score) * (np.maximum(np.sign(score) * ratios, 0) + 1e-9)
        return ratios[features] * self._sizes(covariates, features)

    def _sizes(self, covariates: np.ndarray, features: np.ndarray) -> np.ndarray:
        logs = np.einsum("ij,ij->i", covariates.clip(*self.ends), self.coefficients[features])
        return np.exp(logs.clip(-40, 40))

    @classmethod
    def learned(
        cls,
        covariates: np.ndarray,
        features: np.ndarray,
        errors: np.ndarray,
        folds: np.ndarray,
        count: int,
    ) -> "Uncertainty":
        """From errors of `count` features. Without any, it is the low-rank Gaussian's own.

        The errors within one long gap are alike, and sizes that were fitted to them would flatter
        them. So the quantiles are of each fold's errors over the sizes that the others predict.
        """
        ratios = np.empty(len(errors))
        for fold in np.unique(folds):
            own = folds == fold
            others = cls._sized(covariates[~own], features[~own], errors[~own], count)
            ratios[own] = errors[own] / others._sizes(covariates[own], features[own])
        usual = _shrunk_quantiles(ratios, _SCORES / 0.8, _GAUSSIAN_BELIEF)
        each = [
            _shrunk_quantiles(ratios[features == j], usual, _POOLED_BELIEF) for j in range(count)
        ]
        return replace(cls._sized(covariates, features, errors, count), quantiles=np.array(each))

    @classmethod
    def _sized(
        cls, covariates: np.ndarray, features: np.ndarray, errors: np.ndarray, count: int
    ) -> "Uncertainty":
        width = covariates.shape[1]
        pooled, ends = np.zeros((1, width)), np.outer([-np.inf, np.inf], np.ones(width))
        pooled[0, :2] = np.log(0.8), 1.0  # The mean absolute value of a Gaussian.
        if len(errors):
            ends = np.array([covariates.min(axis=0) - 1, covariates.max(axis=0) + 1])
            pooled[0, 0] = np.log(np.mean(abs(errors) / np.exp(covariates[:, 1])) + 1e-12)
        pooled = _regressed(covariates, 0 * features, abs(errors), pooled, _GAUSSIAN_BELIEF)
        own = _regressed(
            covariates, features, abs(errors), pooled.repeat(count, 0), _POOLED_BELIEF / 2
        )
        return cls(coefficients=own, ends=ends, quantiles=np.empty(0))

    def with_draws(
        self, deviations: np.ndarray, features: np.ndarray, errors: np.ndarray
    ) -> "Uncertainty":
        """Given how far one draw lies from the estimates, at the entries that have these errors."""
        count = len(self.coefficients)
        counts = np.bincount(features, minlength=count)
        wanted, found = (
            np.bincount(features, abs(it), count) + 1e-12 for it in (errors, deviations)
        )
        logs = np.log(wanted / found)
        usual = (counts * logs).sum() / (counts.sum() + _POOLED_BELIEF)
        scales = np.exp((counts * logs + _POOLED_BELIEF * usual) / (counts + _POOLED_BELIEF))
        return replace(self, draw_scales=scales)


def _regressed(
    covariates: np.ndarray,
    features: np.ndarray,
    sizes: np.ndarray,
    prior: np.ndarray,
    belief: float,
) -> np.ndarray:
    """Gamma regression with a log link, for each feature, by Fisher scoring about a prior."""
    count, width = prior.shape

    def sums(terms: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(features, term, count) for term in terms.T])

    grams = np.stack([sums(covariates * column[:, None]) for column in covariates.T], axis=1)
    inverses, found = np.linalg.inv(grams + belief * np.eye(width)), prior.copy()
    for _ in range(_ROUNDS):
        expected = np.exp(np.einsum("ij,ij->i", covariates, found[features]).clip(-40, 40))
        # Clipping keeps a few gross errors from setting the size of all.
        surprise = np.minimum(sizes / expected - 1, 5)
        slope = sums(covariates * surprise[:, None]) - belief * (found - prior)
        found += np.einsum("fij,fj->fi", inverses, slope)
    return found


def _shrunk_quantiles(ratios: np.ndarray, prior: np.ndarray, belief: float) -> np.ndarray:
    if not len(ratios):
        return prior
    own = np.quantile(ratios, special.ndtr(_SCORES), method="weibull")
    return (len(ratios) * own + belief * prior) / (len(ratios) + belief)


def covariates_of(
    block: Block, levels: Gaussian, estimate: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Entries x covariates, for the gaps that `at` marks. `estimate` is standardised."""
    places, seen, level = block.places, block.seen, estimate[at].clip(-4, 4)
    deviation = (np.sqrt(levels.variances(block.weights)) * block.scale)[at]
    in_time = in_space = roughness = np.zeros(len(level))
    if places.time_axis is not None:
        turn = np.transpose if places.time_axis else np.asarray
        in_time = np.log(turn(_distances_in_time(turn(seen), places.clock))[at])
    if places.time_axis == 0:
        roughness = np.log(_roughness(block)[at])
    if places.picture is not None:
        in_space = np.log(_distances_in_space(block)[at])
    columns = np.log(deviation), in_time, in_space, roughness, level, abs(level), level == 0
    return np.column_stack([np.ones(len(level)), *columns])


def _distances_in_time(seen: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """The harmonic mean of both sides' distances, as in the variance of a Brownian bridge."""
    times = np.append(clock, np.inf)
    sides = (
        abs(times[steps] - clock[:, None]).clip(0.1, _FARTHEST) for steps in nearest_observed(seen)
    )
    return 2 / np.sum([1 / side for side in sides], axis=0)


def _distances_in_space(block: Block) -> np.ndarray:
    picture, distances = block.places.picture, np.full(block.values.shape, _FARTHEST)
    assert picture is not None
    scanline, x, _ = np.unravel_index(
        block.places.lines, (picture.planes * picture.height, picture.width, picture.channels)
    )
    # The patches of a sample are pushed together, which keeps this small.
    y, x = (np.unique(it, return_inverse=True)[1] for it in (scanline, x))
    for feature, seen in enumerate(block.seen.T):
        if seen.any() and not seen.all():
            unseen = np.ones((y.max() + 1, x.max() + 1), bool)
            unseen[y[seen], x[seen]] = False
            distances[:, feature] = ndimage.distance_transform_edt(unseen)[y, x]
    return distances.clip(0.5, _FARTHEST)


def _roughness(block: Block) -> np.ndarray:
    """The size of the observed changes nearby, over their usual size."""
    pairs = 1.0 * (block.seen & np.roll(block.seen, 1, axis=0))
    sizes = pairs * abs(block.completed - np.roll(block.completed, 1, axis=0))
    sizes /= sizes.sum(axis=0) / np.maximum(pairs.sum(axis=0), 1) + 1e-12
    sums, counts = (triangular_sums(it, _ROUGHNESS_STEPS) for it in (sizes, pairs))
    return (sums + 1) / (counts + 1)
