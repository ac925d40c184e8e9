"""The odds that an entry is an outlier, and how their law is learned from a sample.

An inlier's residual r follows Student's t with three degrees of freedom and the entry's scale s.
An outlier's value x has a density h, whatever the fit. With z = r / s, the likelihood ratio is

    h(x) s (1 + z^2 / 3)^2 / t(0).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distl1.lowrank.noise import Law

_PEAK = 0.3676  # t(0)
_LEAST_SPREAD = 0.5  # the most that outliers' density may be of the inliers' peak
NOISY = 3.0  # levels, from which an entry's noise lowers its weight
_BINS = 16
_EVEN = 0.6  # of the histogram, so that no value is ruled out as an outlier
_GREY_LEVELS = 32  # Whole numbers with a smaller range are more likely exact than rounded.
_EM_ROUNDS = 8
_SHARES = (1e-4, 0.7)
_FAR = 4.0  # scales
_DEAD_SHARE, _DEAD_COUNT = 0.05, 10  # of the far entries, that make a value a candidate


class Sample(NamedTuple):
    """Entries outside patches."""

    raw: np.ndarray  # as in X
    value: np.ndarray  # in the units of the fit, as are the next two
    residual: np.ndarray
    scale: np.ndarray
    unit: np.ndarray  # of its line

    def where(self, keep: np.ndarray) -> "Sample":
        return Sample._make(array[keep] for array in self)


def first_law(values: np.ndarray, level: float) -> Law:
    """Outliers spread about as the values do. The largest are clipped, as they may be wild."""
    centre = float(np.median(values))
    away = abs(values - centre)
    reach = 3 * float(np.quantile(away[away > 0], 0.75)) if away.any() else 0.0
    return Law(level=level, centre=centre, width=max(2 * float(away.clip(max=reach).mean()), level))


def with_grey_levels(law: Law, sample: Sample) -> Law:
    """In a still clip most pixels repeat exactly, and yet a flicker by one grey level is noise."""
    raw = sample.raw
    if not len(raw) or (raw != raw.round()).any() or np.ptp(raw) < _GREY_LEVELS:
        return law
    least = 0.5 / float(np.median(sample.unit))
    return replace(law, level=max(law.level, least), least_level=least)


def _squashed(law: Law, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value in (-1, 1), and the density of one that is uniform there, per `law.level`."""
    away = np.empty(values.shape, np.float32)
    with np.errstate(over="ignore"):
        np.multiply(values - law.centre, 1 / law.width, out=away, casting="unsafe")
    shrink = abs(np.clip(away, -1e6, 1e6, out=away))
    shrink += 1
    away *= np.reciprocal(shrink, out=shrink)
    shrink *= shrink
    return away, np.multiply(shrink, np.float32(law.level / law.width / 2), out=shrink)


def _bins(squashed: np.ndarray, count: int) -> np.ndarray:
    return ((squashed + 1) * np.float32(count / 2 - 1e-3)).astype(np.uint8)


def odds_at_fit(law: Law, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The likelihood ratio if the residual were zero. `scales` count in `law.level`."""
    (squashed, density), count = _squashed(law, values), len(law.bins)
    shares = np.array(law.bins, np.float32) * np.float32(count / _PEAK)
    density *= shares.take(_bins(squashed, count)) if count > 1 else shares[0]
    density *= scales
    return np.clip(density, 1e-20, _LEAST_SPREAD, out=density)


def surprise(z: np.ndarray) -> np.ndarray:
    """t(0) / t(z)."""
    found = z * z
    found *= np.float32(1 / 3)
    found += 1
    return np.multiply(found, found, out=found)


def inlier_chance(law: Law, raw: np.ndarray, at_fit: np.ndarray, z: np.ndarray) -> np.ndarray:
    prior = at_fit * np.float32(law.share / (1 - law.share))
    for value, odds in law.dead:
        np.putmask(prior, raw == value, 1 / max(odds, 1e-9))
    prior *= surprise(z)
    prior += 1
    return np.reciprocal(prior, out=prior)


def with_dead_values(law: Law, sample: Sample) -> Law:
    """A dead value turns up whatever the fit is. So its rate where the fit is far from it tells
    how many of those near the fit are dead too.
    """
    far = abs(sample.residual) > _FAR * sample.scale
    values, counts = np.unique(sample.raw[far], return_counts=True)
    fitted, dead = sample.value - sample.residual, []
    for value in values[counts >= max(_DEAD_SHARE * far.sum(), _DEAD_COUNT)].tolist():
        distance, has_it = abs(value / sample.unit - fitted) / sample.scale, sample.raw == value
        near = distance <= _FAR
        # A heavy tail thins out with the distance, so only the farther half gives the rate.
        rate = has_it[distance >= np.median(distance[~near])].mean()
        if rate > 0:
            excess = has_it[near].mean() / rate - 1 if near.any() else 0.0
            dead.append((value, max(float(excess), 0.0)))
    return replace(law, dead=tuple(dead))


def with_learned_outliers(law: Law, sample: Sample) -> Law:
    """Their share and their histogram, by expectation-maximisation. Dead values are apart."""
    sample = sample.where(~np.isin(sample.raw, [value for value, _ in law.dead]))
    if not len(sample.raw):
        return law
    z = np.clip(sample.residual / sample.scale, -1e6, 1e6)
    squashed, density = _squashed(law, sample.value)
    bins = _bins(squashed, _BINS)
    at_fit, unlikely = density * sample.scale / (law.level * _PEAK), surprise(z)
    share, histogram = max(law.share, 0.05), np.full(_BINS, 1 / _BINS)
    for _ in range(_EM_ROUNDS):
        odds = np.minimum(at_fit * (_BINS * histogram)[bins], _LEAST_SPREAD) * unlikely
        chance = odds / (odds + (1 - share) / share)
        share = float(np.clip(chance.mean(), *_SHARES))
        counts = np.bincount(bins, chance, _BINS) + 1
        histogram = (1 - _EVEN) * counts / counts.sum() + _EVEN / _BINS
    squares = (z * np.minimum(sample.scale / law.level, NOISY)) ** 2
    variance = float((1 - chance) @ squares / max((1 - chance).sum(), 1))
    return replace(law, share=share, bins=tuple(histogram.tolist()), variance=variance)
