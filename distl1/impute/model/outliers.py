"""Find the outliers: entries far from what the rest of their line predicts.

The noise is taken for Student's t, on a scale of each line's own. An entry is judged by its
leave-one-out residual, since a line with few entries would bend to its own outlier.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from distl1.core.interpolation import nearest_observed
from distl1.impute.model.gaussian import Gaussian, outer, traces
from distl1.impute.model.marginals import PointMass
from distl1.impute.model.stage import Block
from distl1.impute.model.storing import Stored

OUTLIER_SCORE = 5.0  # in units of the predicted noise; an entry there keeps half of its weight
_DEGREES_OF_FREEDOM = 4.0
_GAUSSIAN_SHARE = 0.45  # of the fit's variance: unlike the noise, it has no heavy tails
_NOISIEST_LINE = 6.0  # times the usual variance: a noisier one has taken in outliers
FAR_OUT = 4.0  # standard deviations: at first an entry beyond that has almost no weight
_ABSURD = 50.0  # standard deviations
_SPIKY = 0.005  # of the observations
_SPIKE_FACTOR = 2.5  # on the score of one that is far out in a series, and in no smooth run
_SCALE_PRIOR = 4.0  # observations' worth of belief that a line is as noisy as the others
_MOST_ROUNDS = 40
_SETTLED = 0.03
_SENTINEL = re.compile(r"9{2,}(\.9+)?|3276[78]|65535|[\d.]+e\+[23]\d|2.147484e\+09")


def first_weights(scores: np.ndarray) -> np.ndarray:
    """From each entry's distance to its feature's median alone."""
    return 1 / np.clip(abs(scores) / FAR_OUT, 1, 1e30) ** 6


def left_out_scores(
    residuals: np.ndarray, leverages: np.ndarray, fitted: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Leave-one-out residuals over their standard deviation. `fitted` is the fit's variance."""
    growth = 1 / np.clip(1 - leverages, 1e-9, 1)
    return np.minimum(
        abs(residuals) * growth / np.sqrt(noise + _GAUSSIAN_SHARE * fitted * growth), 1e15
    )


def inlier_share(scores: np.ndarray) -> np.ndarray:
    """How far each entry counts as an observation: about 1 up to `OUTLIER_SCORE`, then 0."""
    return 1 / (1 + np.square(np.square(np.square(scores / OUTLIER_SCORE))))


def next_weights(weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Halfway to Student's weights, or the weights of two conflicting entries would oscillate."""
    aim = inlier_share(scores) * (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + scores**2)
    return np.maximum(np.sqrt(weights * aim), aim / 2)


def line_scales(squares: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each line's noise variance beside the usual, from its weighted squared residuals."""
    return ((squares.sum(axis=1) + _SCALE_PRIOR) / (kept.sum(axis=1) + _SCALE_PRIOR))[:, None]


def least_noise(values: np.ndarray) -> np.ndarray:
    """A feature with a point mass is as noisy as its departures from that are large."""
    masses = map(PointMass.of, values.T)
    return np.array([(mass.size(0.75) / 1.5) ** 2 if mass else 0.0 for mass in masses])


def plausible_range(values: np.ndarray) -> np.ndarray:
    """For features that mostly hold one value: Tukey's outer fence on the others' logarithms."""
    ends = np.full((2, values.shape[1]), np.nan)
    for feature, mass in enumerate(map(PointMass.of, values.T)):
        if mass and mass.share > 0.5:
            fence = mass.size(0.75) * max(mass.size(0.75) / mass.size(0.25), 1.5) ** 3
            sides = np.array([-1, 1])
            is_usual = (np.sign(mass.others)[:, None] == sides).mean(axis=0) > 0.1
            ends[:, feature] = mass.value + sides * fence * is_usual
    return ends


def sentinels_of(values: np.ndarray) -> np.ndarray:
    """For each column, a code such as -9999 that recurs far from its other values; or NaN."""
    found = np.full(values.shape[1], np.nan)
    recurs = cache(lambda code: (values == code).sum() > 1)
    for ends in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for column, end in enumerate(ends):
            if not (_SENTINEL.fullmatch(f"{abs(end):.7g}") and recurs(end)):
                continue
            others = values[abs(values[:, column] - end) > 0, column]
            low, high = np.quantile(others, [0.01, 0.99]) if len(others) else (end, end)
            if max(low - end, end - high) > 3 * (high - low) > 0 or end < min(
                3 * low, -high / 100, 0
            ):
                found[column] = end
    return found


@dataclass(frozen=True, kw_only=True, eq=False)
class Screen(Stored, kind="screen"):
    gaussian: Gaussian  # fitted under heavy-tailed noise
    plausible: np.ndarray | None = None  # for each feature, a range in which nothing is wrong
    support: int = 2  # of twice as many nearest steps, so many must be like an event

    def scores(self, block: Block) -> np.ndarray:
        """Above 1 for an outlier, and 0 in a gap.

        In a series, a value whose residual persists is an event, not an error.
        """
        values, given, axis = block.values, block.weights, block.places.time_axis
        batches = self.gaussian.batches(len(values))
        parts = [_left_out(self.gaussian, values[at], given[at]) for at in batches]
        scores, residuals = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        scores /= OUTLIER_SCORE
        if self.plausible is not None:
            scores[(self.plausible[0] <= values) & (values <= self.plausible[1])] = 0
        if axis is None:
            return scores
        series = (
            np.moveaxis(np.where(given > 0, it, np.nan), axis, 0) for it in (values, residuals)
        )
        events = np.moveaxis(self.events(*series), 0, axis)
        scores = np.where(abs(values) >= FAR_OUT, _SPIKE_FACTOR * scores, scores)
        return np.where(events, np.minimum(scores, 1), scores)

    def events(self, values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The entries of steps x series that their neighbours in time bear out.

        Within the usual range, one neighbour with a like residual is enough. Far out, it takes a
        run of like values. A constant at an absurd level is a stuck sensor, and no event.
        """
        near = neighbours_of(values)
        around = [*near(values)]
        for _ in range(self.support - 1):
            around += [near(around[-2])[0], near(around[-1])[1]]
        like = sum(alike(values, it, 2) & ((it != values) | (abs(it) < _ABSURD)) for it in around)
        in_a_run = like >= self.support
        persists = alike(residuals, near(residuals), 3)
        persists &= in_a_run | (abs(np.array(around[:2])) < FAR_OUT)
        return np.where(abs(values) < FAR_OUT, persists.any(axis=0), in_a_run)

    @classmethod
    def learned(cls, gaussian: Gaussian, block: Block) -> "Screen":
        """`gaussian` is fitted to the block under heavy-tailed noise."""
        noise = np.maximum(gaussian.noise, least_noise(block.values))
        screen = cls(
            gaussian=replace(gaussian, noise=noise), plausible=plausible_range(block.values)
        )
        if (axis := block.places.time_axis) is None:
            return screen
        # Where spikes are common, a few of them in a row are no event.
        series = np.moveaxis(
            np.where(block.seen & (noise == gaussian.noise), block.values, np.nan), axis, 0
        )
        spikes = (abs(series) >= FAR_OUT) & (abs(neighbours_of(series)(series)) < FAR_OUT / 2).all(
            axis=0
        )
        return replace(screen, support=4 if spikes.sum() > _SPIKY * block.seen.sum() else 2)


def shared_by_a_category(outlying: np.ndarray, seen: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The entries that are far out along with most of their category, which makes them real."""
    found = np.zeros(outlying.shape, bool)
    for column in codes.T:
        members = 1.0 * (column[:, None] == np.unique(column))
        counts = members.T @ outlying
        found |= members @ ((counts > 2) & (counts > members.T @ seen / 2)) > 0
    return found


def neighbours_of(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Gives an array's entries at the observed step before each step, and at the one after."""
    before, after = nearest_observed(~np.isnan(values))
    steps = np.roll(before, 1, axis=0), np.roll(after, -1, axis=0)
    steps[0][0] = steps[1][-1] = -1

    def near(series: np.ndarray) -> np.ndarray:
        padded = np.pad(series, ((0, 1), (0, 0)), constant_values=np.nan)
        return np.array([np.take_along_axis(padded, each, axis=0) for each in steps])

    return near


def alike(first: np.ndarray, second: np.ndarray, factor: float) -> np.ndarray:
    """Of one sign, and within this factor of each other."""
    return (factor + 1) * abs(first - second) < (factor - 1) * abs(first + second)


def _left_out(
    model: Gaussian, values: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scores and the residuals, once the weights of each line have settled."""
    deviations = np.where(given > 0, values - model.mean, 0.0)
    moments, scores = outer(model.loadings), np.zeros_like(deviations)
    weights, scales = first_weights(deviations), np.ones((len(values), 1))
    lines, last = np.arange(len(values)), np.empty_like(deviations)
    for round in range(_MOST_ROUNDS):
        seen, trust = given[lines] > 0, given[lines] * weights[lines]
        found = model.posterior(deviations[lines], trust / scales[lines])
        residuals = last[lines] = deviations[lines] - found.means @ model.loadings.T
        fitted = np.maximum(traces(found.covariances, moments), 0)
        before, squares = scales[lines], trust * (residuals**2 + fitted) / model.noise
        scales[lines] = line_scales(squares, seen * inlier_share(scores[lines]))
        leverages = trust * fitted / (before * model.noise)
        scores[lines] = seen * left_out_scores(
            residuals, leverages, fitted, scales[lines] * model.noise
        )
        new = next_weights(weights[lines], scores[lines])
        moved = (abs(new - weights[lines]) * seen).max(axis=1)
        moved += abs(np.log(scales[lines] / before))[:, 0]
        weights[lines] = new
        if not len(lines := lines[(moved > _SETTLED) | (round < 2)]):
            break
    return scores * np.sqrt(np.maximum(scales / _NOISIEST_LINE, 1)), last
