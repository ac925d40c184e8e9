"""One step of iteratively reweighted least squares (IRLS) for every line, in a single pass."""

from typing import NamedTuple

import numpy as np

from distl1.kernels.gram import LANES, accumulate, solve
from distl1.kernels.jit import aligned, compiled, entries, frozen, inner
from distl1.kernels.residual import (
    PROBES,
    absolute_sum,
    fill_residual,
    line_scale,
    scramble,
    take_sample,
)

TILE = 1024
_ONE = np.float32(1)


class Reweighting(NamedTuple):
    """Entry weights are W / weight_unit / max(|r| / eps, 1) / (1 + (r / cutoff)^2)."""

    eps: float
    cutoff: float
    rescale_above: float  # both grow for a line whose residuals are above this: see `line_scale`
    weight_unit: float
    components: np.ndarray  # those that are fitted; the others stay as they are
    norms: np.ndarray  # of each in the fixed factor, which enters the sums divided by them
    ridge: np.ndarray  # on each, towards zero, in those units
    precision: np.ndarray  # of their prior, likewise
    mean: np.ndarray  # of their prior, in their own units
    stride: int  # one residual in this many is sampled
    leverage_cap: float = np.inf  # an entry of higher `leverage` loses weight in proportion
    rank: int = 0  # the components that count towards leverage
    thin_below: float = 0.0  # a line with fewer observations gets its share of the ridge


class Stepped(NamedTuple):
    coefficients: np.ndarray  # k x lines
    objective: np.ndarray  # sum W |r| of each line, before the step
    movement: np.ndarray  # the step's weighted sum of squares, in units of eps
    sample: np.ndarray  # of |r| before the step, as `take_sample` gives it


def leverage(fixed: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", fixed, fixed))


def step(
    values: np.ndarray,
    weights: np.ndarray | None,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    how: Reweighting,
) -> Stepped:
    lines, length = values.shape
    out = Stepped(
        coefficients=np.array(own, order="C"),
        objective=np.zeros(lines),
        movement=np.zeros(lines),
        sample=np.empty(lines * (length // how.stride + 1)),
    )
    count = _step(*entries(values, weights), start, frozen(fixed), *how, *out)
    return out._replace(sample=out.sample[:count].copy())


@compiled
def _step(
    values: np.ndarray,
    weights: np.ndarray,
    start: int,
    fixed: np.ndarray,
    eps: float,
    cutoff: float,
    rescale_above: float,
    weight_unit: float,
    components: np.ndarray,
    norms: np.ndarray,
    ridge: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    stride: int,
    leverage_cap: float,
    rank: int,
    thin_below: float,
    own: np.ndarray,
    objective: np.ndarray,
    movement: np.ndarray,
    sample: np.ndarray,
) -> int:
    lines, length = values.shape
    free = len(ridge)
    padded = (free + 3) // 4 * 4
    tile = min(TILE, length)
    pitch = (tile + 15) // 16 * 16 + 16  # rows a power of two apart would share cache sets
    q, wq = aligned(padded, pitch, np.float32), aligned(4, pitch, np.float32)
    wz, kept = aligned(2, pitch, np.float32), aligned(1, pitch, np.float32)[0]
    r, given = aligned(1, tile, np.float64)[0], np.empty(tile if len(weights) else 0)
    gram = np.empty((padded, padded, LANES))
    gradient, change = np.empty((padded, LANES)), np.empty((padded, LANES))
    c = np.zeros((LANES, len(fixed)))
    line_eps, probes = np.ones(LANES), np.empty(PROBES)
    work, shares = np.empty((2, LANES)), np.ones(LANES)
    count = 0

    for first in range(0, lines, LANES):
        width = min(LANES, lines - first)
        for j in range(padded):
            gram[j, : j + 1] = 0.0
        gradient[:] = 0.0
        for j in range(len(fixed)):
            for lane in range(width):
                c[lane, j] = own[j, first + lane]
        for lane in range(width):
            line_eps[lane] = eps * line_scale(
                values[first + lane], c[lane], fixed, rescale_above, probes
            )
            shares[lane] = _observed_share(values[first + lane], thin_below)
        for at in range(0, length, tile):
            n = min(tile, length - at)
            if first == 0 or tile < length:
                for j in range(free):
                    source, unit = fixed[components[j], at : at + n], 1 / norms[j]
                    for i in range(n):
                        q[j, i] = source[i] * unit
                if leverage_cap < np.inf:
                    _fill_leverage_weights(kept[:n], fixed[:rank], at, leverage_cap, r)
            for lane in range(width):
                line = first + lane
                x = values[line, at : at + n]
                fill_residual(r, x, c[lane], fixed, at)
                if len(weights):
                    line_weights = weights[line, at : at + n]
                    for i in range(n):
                        given[i] = line_weights[i]
                objective[line] += absolute_sum(r[:n], given)
                count = take_sample(
                    sample, count, r, x, (scramble(start + line) - at) % stride, stride
                )
                w, z = wz[0, :n], wz[1, :n]
                _reweight(w, z, r, given, line_eps[lane], eps / cutoff, weight_unit)
                if leverage_cap < np.inf:
                    for i in range(n):
                        w[i] *= kept[i]
                accumulate(gram, gradient, lane, q, w, z, wq)

        _add_prior(c, gram, gradient, change, line_eps, components, norms, precision, mean)
        _move(c, gram, gradient, change, line_eps, components, norms, ridge, shares, work)
        for lane in range(width):
            movement[first + lane] = work[0, lane]
        for j in components:
            for lane in range(width):
                own[j, first + lane] = c[lane, j]
    return count


@inner
def _observed_share(x: np.ndarray, enough: float) -> float:
    """A line's observations over `enough`, and at most 1."""
    seen = 0
    for i in range(len(x)):
        if seen >= enough:
            return 1.0
        seen += x[i] == x[i]
    return min(seen / enough, 1.0)


@inner
def _fill_leverage_weights(
    kept: np.ndarray, fixed: np.ndarray, at: int, leverage_cap: float, work: np.ndarray
) -> None:
    """The share of its weight that each entry from `at` keeps, given its `leverage`."""
    n, unit = len(kept), 1 / leverage_cap
    for i in range(n):
        work[i] = 0.0
    for j in range(len(fixed)):
        source = fixed[j, at : at + n]
        for i in range(n):
            work[i] += (source[i] * unit) ** 2
    for i in range(n):
        kept[i] = 1 / np.sqrt(work[i] if work[i] > 1 else 1.0)


@inner
def _add_prior(
    c: np.ndarray,
    gram: np.ndarray,
    gradient: np.ndarray,
    away: np.ndarray,
    line_eps: np.ndarray,
    components: np.ndarray,
    norms: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
) -> None:
    """`away` is workspace, for each lane's distance from the mean."""
    lanes = len(c)
    for j in range(len(mean)):
        for lane in range(lanes):
            away[j, lane] = (c[lane, components[j]] - mean[j]) * (norms[j] / line_eps[lane])
    for i in range(len(mean)):
        for j in range(len(mean)):
            entry = precision[i, j]
            for lane in range(lanes):
                gradient[i, lane] -= entry * away[j, lane]
            if j <= i:
                for lane in range(lanes):
                    gram[i, j, lane] += entry


@inner
def _move(
    c: np.ndarray,
    gram: np.ndarray,
    gradient: np.ndarray,
    change: np.ndarray,
    line_eps: np.ndarray,
    components: np.ndarray,
    norms: np.ndarray,
    ridge: np.ndarray,
    shares: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add each lane's step to `c`, and leave its movement in work[0].

    Idle lanes are computed too: a shorter loop would round its last lanes differently, and the
    result would depend on where the panel ends.
    """
    lanes = len(c)
    for j in range(len(ridge)):
        for lane in range(lanes):
            weight = ridge[j] * shares[lane]
            gram[j, j, lane] += weight
            gradient[j, lane] -= weight * (c[lane, components[j]] * (norms[j] / line_eps[lane]))
            change[j, lane] = gradient[j, lane]
    solve(gram, change, len(ridge), work)
    for lane in range(lanes):
        work[0, lane] = 0.0
    for j in range(len(ridge)):
        for lane in range(lanes):
            c[lane, components[j]] += change[j, lane] * (line_eps[lane] / norms[j])
            work[0, lane] += change[j, lane] * gradient[j, lane]


@inner
def _reweight(
    w: np.ndarray,
    z: np.ndarray,
    r: np.ndarray,
    given: np.ndarray,
    eps: float,
    eps_over_cutoff: float,
    weight_unit: float,
) -> None:
    """Fill in the weights and the residuals in units of eps, both within float32's range."""
    unit, closeness = 1 / eps, np.float32(eps_over_cutoff)
    largest, smallest = np.float32(1e18), np.float32(1e-24)
    for i in range(len(w)):  # apart, or the next loop would run at float64's vector length
        z[i] = r[i] * unit
    for i in range(len(w)):
        value = z[i]
        size = abs(value)
        capped = size if size < largest else largest
        far = capped * closeness
        weight = _ONE / ((capped if capped > _ONE else _ONE) * (_ONE + far * far))
        w[i] = weight if (size >= 0) & (weight > smallest) else np.float32(0)
        z[i] = capped if value > 0 else -capped
    if len(given):
        unit = 1 / weight_unit
        for i in range(len(w)):
            w[i] *= np.float32(given[i] * unit)
