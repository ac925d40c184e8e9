"""One step of iteratively reweighted least squares (IRLS) for every line, in a single pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distl1.kernels.equations import Equations, Reweighting, clear, move
from distl1.kernels.gram import LANES, accumulate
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
BATCH_BYTES = 2**20  # of equations, which then stay in the CPU's cache until they are solved
_ONE = np.float32(1)

MoreTerms = Callable[[range, Equations], None]  # adds to the equations of these lines


class Stepped(NamedTuple):
    coefficients: np.ndarray  # k x lines
    objective: np.ndarray  # sum W |r| of each line, before the step
    movement: np.ndarray  # the step's weighted sum of squares, in units of eps
    sample: np.ndarray  # of |r| before the step, as `take_sample` gives it
    line_eps: np.ndarray  # above `eps` for a line that `line_scale` has rescaled


def leverage(fixed: np.ndarray) -> np.ndarray:
    """The norm of each line of the fixed factor. Its entries' influence is proportional to it."""
    return np.sqrt(np.einsum("ij,ij->j", fixed, fixed))


def step(
    values: np.ndarray,
    weights: np.ndarray | None,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    how: Reweighting,
    more: MoreTerms | None = None,
) -> Stepped:
    arrays = *entries(values, weights), start, frozen(fixed)

    def add_entries(lines: range, equations: Equations, out: Stepped, sampled: int) -> int:
        weighting = how.eps, how.cutoff, how.rescale_above, how.weight_unit
        options = how.components, how.norms, how.stride, how.leverage_cap, how.rank, how.thin_below
        outputs = *equations, out.coefficients, out.objective, out.sample, sampled
        return _add_entries(*arrays, lines.start, lines.stop, *weighting, *options, *outputs)

    most_sampled = len(values) * (values.shape[1] // how.stride + 1)
    return step_with(add_entries, own, how, most_sampled, more)


def step_with(
    add_entries: Callable[[range, Equations, Stepped, int], int],
    own: np.ndarray,
    how: Reweighting,
    most_sampled: int,
    more: MoreTerms | None,
) -> Stepped:
    """The step, for any kind of panel.

    `add_entries` sets up the equations of some lines, adds to their objective and to the sample,
    and returns the sample's new size.
    """
    count, unknowns = own.shape[1], len(how.components)
    out = Stepped(
        coefficients=np.array(own, order="C"),
        objective=np.zeros(count),
        movement=np.zeros(count),
        sample=np.empty(most_sampled),
        line_eps=np.empty(count),
    )
    batch = LANES * max(BATCH_BYTES // (8 * LANES * (unknowns + 3) ** 2), 1)
    equations, sampled = Equations.empty(min(batch, count), unknowns), 0
    for first in range(0, count, batch):
        lines = range(first, min(first + batch, count))
        sampled = add_entries(lines, equations, out, sampled)
        out.line_eps[first : lines.stop] = equations.line_eps.ravel()[: len(lines)]
        if more:
            more(lines, equations)
        move(equations, lines, how, out.coefficients, out.movement)
    return out._replace(sample=out.sample[:sampled].copy())


@compiled
def _add_entries(
    values: np.ndarray,
    weights: np.ndarray,
    start: int,
    fixed: np.ndarray,
    first_line: int,
    stop: int,
    eps: float,
    cutoff: float,
    rescale_above: float,
    weight_unit: float,
    components: np.ndarray,
    norms: np.ndarray,
    stride: int,
    leverage_cap: float,
    rank: int,
    thin_below: float,
    grams: np.ndarray,
    gradients: np.ndarray,
    all_line_eps: np.ndarray,
    ridge_shares: np.ndarray,
    own: np.ndarray,
    objective: np.ndarray,
    sample: np.ndarray,
    count: int,
) -> int:
    length, free = values.shape[1], len(components)
    tile = min(TILE, length)
    pitch = (tile + 15) // 16 * 16 + 16  # rows a power of two apart would share cache sets
    q, wq = aligned(grams.shape[1], pitch, np.float32), aligned(4, pitch, np.float32)
    wz, kept = aligned(2, pitch, np.float32), aligned(1, pitch, np.float32)[0]
    r, given = aligned(1, tile, np.float64)[0], np.empty(tile if len(weights) else 0)
    c, probes = np.zeros((LANES, len(fixed))), np.empty(PROBES)

    for group, first in enumerate(range(first_line, stop, LANES)):
        width = min(LANES, stop - first)
        gram, gradient = grams[group], gradients[group]
        line_eps, shares = all_line_eps[group], ridge_shares[group]
        clear(gram, gradient, line_eps, shares)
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
            if group == 0 or tile < length:
                for j in range(free):
                    source, unit = fixed[components[j], at : at + n], 1 / norms[j]
                    for i in range(n):
                        q[j, i] = source[i] * unit
                if leverage_cap < np.inf:
                    fill_leverage_weights(kept[:n], fixed[:rank], at, leverage_cap, r)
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
                reweight(w, z, r, given, line_eps[lane], eps / cutoff, weight_unit)
                if leverage_cap < np.inf:
                    for i in range(n):
                        w[i] *= kept[i]
                accumulate(gram, gradient, lane, q, w, z, wq)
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
def fill_leverage_weights(
    kept: np.ndarray, fixed: np.ndarray, at: int, leverage_cap: float, work: np.ndarray
) -> None:
    """min(1, leverage_cap / leverage), the factor on the weight of each entry from `at`."""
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
def reweight(
    w: np.ndarray,
    z: np.ndarray,
    r: np.ndarray,
    given: np.ndarray,
    eps: float,
    eps_over_cutoff: float,
    weight_unit: float,
) -> None:
    """z = r / eps and w = W / max(|z|, 1) / (1 + (r / cutoff)^2), within the range of float32."""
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
