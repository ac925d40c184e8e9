"""Fill gaps along time from the nearest observations on both sides."""

import numpy as np


def nearest_observed(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, steps x series, the last observed step up to it and the first from it on.

    Where there is none, they are -1 and the number of steps.
    """
    steps = np.arange(len(observed))[:, None]
    before = np.maximum.accumulate(np.where(observed, steps, -1), axis=0)
    after = np.minimum.accumulate(np.where(observed, steps, len(steps))[::-1], axis=0)[::-1]
    return before, after


def interpolate(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate each column linearly in `positions`, and constantly beyond its ends.

    An empty column stays NaN.
    """
    order = np.argsort(positions, kind="stable")
    values, times = values[order], positions[order]
    before, after = nearest_observed(~np.isnan(values))
    before = np.where(before < 0, after, before).clip(max=len(times) - 1)
    after = np.where(after == len(times), before, after)
    span = times[after] - times[before]
    share = np.divide(
        times[:, None] - times[before], span, out=np.full(span.shape, 0.5), where=span > 0
    )
    first, last = (np.take_along_axis(values, steps, axis=0) for steps in (before, after))
    return (first + share * (last - first))[np.argsort(order)]


def triangular_sums(values: np.ndarray, width: int) -> np.ndarray:
    """Down each column, with a weight that falls from 1 at the step to 0 `width` steps away."""
    from scipy.ndimage import uniform_filter1d

    sums = uniform_filter1d(uniform_filter1d(values, width, axis=0), width, axis=0)
    return np.maximum(width * sums, 0)
