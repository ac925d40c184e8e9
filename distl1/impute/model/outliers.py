"""Find the outliers: entries far from what the rest of their line predicts.

The noise is taken for Student's t, on a scale of each line's own. An entry is judged by its
leave-one-out residual, since a line with few entries would bend to its own outlier.
"""

from dataclasses import dataclass

import numpy as np

from distl1.core.interpolation import nearest_observed
from distl1.impute.model.gaussian import Gaussian, outer, traces
from distl1.impute.model.stage import Block, Stored

OUTLIER_SCORE = 5.0  # in units of the predicted noise; an entry there keeps half of its weight
_DEGREES_OF_FREEDOM = 4.0
_GAUSSIAN_SHARE = 0.45  # of the fit's variance: unlike the noise, it has no heavy tails
_NOISIEST_LINE = 6.0  # times the usual variance: a noisier one has taken in outliers
_FAR_OUT = 4.0  # standard deviations: at first an entry beyond that has almost no weight
_SPIKE_FACTOR = 2.5  # on the score of one that is far out in a series, and in no smooth run
_SCALE_PRIOR = 4.0  # observations' worth of belief that a line is as noisy as the others
_MOST_ROUNDS = 40
_SETTLED = 0.03


def first_weights(scores: np.ndarray) -> np.ndarray:
    """From each entry's distance to its feature's median alone."""
    return 1 / np.clip(abs(scores) / _FAR_OUT, 1, 1e30) ** 6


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
    """For features that mostly hold one value, such as rain or a flag: the others are no errors."""
    floors = np.zeros(values.shape[1])
    for feature, column in enumerate(values.T):
        distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        share = counts.max() / counts.sum()
        if 0.25 < share < 1 and counts.max() > 2 and (share < 0.9 or len(distinct) <= 3):
            others = np.repeat(abs(distinct - distinct[counts.argmax()]), counts)
            floors[feature] = (np.quantile(others[others > 0], 0.75, method="lower") / 1.5) ** 2
    return floors


@dataclass(frozen=True, kw_only=True, eq=False)
class Screen(Stored, kind="screen"):
    gaussian: Gaussian  # fitted under heavy-tailed noise

    def scores(self, block: Block) -> np.ndarray:
        """Above 1 for an outlier, and 0 in a gap.

        In a series, a value whose residual persists is an event, not an error.
        """
        values, given, axis = block.values, block.weights, block.places.time_axis
        batches = self.gaussian.batches(len(values))
        parts = [_left_out(self.gaussian, values[at], given[at]) for at in batches]
        scores, residuals = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        scores /= OUTLIER_SCORE
        if axis is None:
            return scores
        series = (
            np.moveaxis(np.where(given > 0, it, np.nan), axis, 0) for it in (values, residuals)
        )
        events, spikes = (np.moveaxis(it, 0, axis) for it in _events_and_spikes(*series))
        scores = np.where(spikes, _SPIKE_FACTOR * scores, scores)
        return np.where(events, np.minimum(scores, 1), scores)


def _events_and_spikes(values: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of steps x series. Far out, only a smooth run is an event, so a stuck sensor is none."""
    before, after = nearest_observed(~np.isnan(values))

    def neighbours(series: np.ndarray) -> np.ndarray:
        padded = np.pad(series, ((0, 1), (0, 0)), constant_values=np.nan)
        steps = np.roll(before, 1, axis=0), np.roll(after, -1, axis=0)
        steps[0][0] = steps[1][-1] = -1
        return np.array([np.take_along_axis(padded, each, axis=0) for each in steps])

    near = neighbours(values)
    moving = _alike(values, near, 1.5) & (values != near)
    # Five in a row: a few spikes in a row must not pass for a run.
    in_a_run = moving.all(axis=0)
    in_a_run &= (neighbours(1.0 * in_a_run) == 1).all(axis=0)
    for _ in range(2):
        in_a_run |= (moving & (neighbours(1.0 * in_a_run) == 1)).any(axis=0)
    far_out = abs(values) >= _FAR_OUT
    persists = _alike(residuals, neighbours(residuals), 3)
    events = np.where(
        far_out, in_a_run, (persists & (in_a_run | (abs(near) < _FAR_OUT))).any(axis=0)
    )
    return events, far_out & ~in_a_run


def _alike(first: np.ndarray, second: np.ndarray, factor: float) -> np.ndarray:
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
