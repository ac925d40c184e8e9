"""Residuals of single lines. They live only while a line is in cache."""

import numpy as np

from distl1.kernels.jit import inner

PROBES = 32
FEWEST_PROBES = 8
ENOUGH_EVIDENCE = 8


@inner
def fill_residual(
    out: np.ndarray, x: np.ndarray, coefficients: np.ndarray, fixed: np.ndarray, at: int
) -> None:
    """out = x - coefficients @ fixed[:, at : at + len(x)], in float64."""
    n = len(x)
    last = len(coefficients) - 1
    if last < 0:
        for i in range(n):
            out[i] = x[i]
    for j in range(0, last + 1, 4):  # four components a pass: the loop is bound by its stores
        a, b = fixed[j, at : at + n], fixed[min(j + 1, last), at : at + n]
        c, d = fixed[min(j + 2, last), at : at + n], fixed[min(j + 3, last), at : at + n]
        ca = coefficients[j]
        cb = coefficients[j + 1] if j + 1 <= last else 0.0
        cc = coefficients[j + 2] if j + 2 <= last else 0.0
        cd = coefficients[j + 3] if j + 3 <= last else 0.0
        if j == 0:
            for i in range(n):
                out[i] = x[i] - (ca * a[i] + cb * b[i] + cc * c[i] + cd * d[i])
        else:
            for i in range(n):
                out[i] -= ca * a[i] + cb * b[i] + cc * c[i] + cd * d[i]


@inner
def absolute_sum(residual: np.ndarray, weights: np.ndarray) -> float:
    """Sum of w |r| over observed entries. Empty weights stand for ones."""
    total = 0.0
    if len(weights):
        for i in range(len(residual)):
            size = abs(residual[i])
            total += weights[i] * size if size >= 0 else 0.0
    else:
        for i in range(len(residual)):
            size = abs(residual[i])
            total += size if size >= 0 else 0.0
    return total


@inner
def scramble(number: int) -> int:
    """A well-mixed 31-bit hash (the finaliser of SplitMix64)."""
    z = np.uint64(number) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z >> np.uint64(33))  # type: ignore[return-value]


@inner
def take_sample(
    sample: np.ndarray, count: int, residual: np.ndarray, x: np.ndarray, first: int, stride: int
) -> int:
    """Append |r| at every `stride`-th entry from `first`, and return the new count.

    Zeros of x are skipped: a fit of zero matches them, so they would understate the noise.
    """
    for i in range(first, len(x), stride):
        size = abs(residual[i])
        if size >= 0 and x[i] != 0:
            sample[count] = size
            count += 1
    return count


@inner
def line_scale(
    x: np.ndarray,
    coefficients: np.ndarray,
    fixed: np.ndarray,
    rescale_above: float,
    probes: np.ndarray,
) -> float:
    """The factor on a line's eps and cutoff: 1, unless 3/4 of its |r| exceed `rescale_above`.

    Such a line is on a larger scale or not yet fitted, rather than full of outliers. The decision
    is made on one residual (a *probe*) from each of `PROBES` segments. A line with too few gets 1.
    """
    if len(x) < FEWEST_PROBES or rescale_above == np.inf:
        return 1.0
    taken = evidence = 0
    for segment in range(PROBES):
        low, first, high = probed_segment(segment, len(x))
        for place in range(first, first + high - low):
            i = place if place < high else place - (high - low)
            r = np.float64(x[i])
            if r == r:
                for j in range(len(coefficients)):
                    r -= coefficients[j] * fixed[j, i]
                probes[taken] = abs(r)
                taken += 1
                evidence += evidence_of(r, rescale_above)
                break
        if evidence >= ENOUGH_EVIDENCE:
            return 1.0
    return scale_of(probes[:taken], rescale_above)


@inner
def probed_segment(segment: int, length: int) -> tuple[int, int, int]:
    """A segment's start, the index from which to look for an observed entry, and its end."""
    low, high = segment * length // PROBES, (segment + 1) * length // PROBES
    # At even steps, the probes of a picture could all fall into one of its columns.
    return low, low + ((scramble(segment) * (high - low)) >> 31), high


@inner
def evidence_of(residual: float, rescale_above: float) -> int:
    """A probe's term in a sequential test, whose sum has mean 0 if 1/4 of the |r| are small."""
    return 3 if abs(residual) <= rescale_above else -1


@inner
def scale_of(probes: np.ndarray, rescale_above: float) -> float:
    """max(1, 4 q / rescale_above - 3), where q is the lower quartile of the probes."""
    taken = len(probes)
    if taken < FEWEST_PROBES:
        return 1.0
    quartile = 0.0
    for probe in probes:  # Counting has no branch to mispredict, unlike sorting.
        below = 0
        for i in range(len(probes)):
            below += probes[i] < probe
        quartile = max(quartile, probe if below <= len(probes) // 4 else 0.0)
    return max(1.0, 4 * (quartile / rescale_above) - 3)
