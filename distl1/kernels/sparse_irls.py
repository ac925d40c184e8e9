"""`irls.step` for sparse panels.

A long line is gathered in tiles, which are treated like a dense line's. For short lines the loop
overhead would dominate, so lines of similar length are vectorised together, one entry at a time.
"""

from typing import NamedTuple

import numpy as np

from distl1.core.sparse_lines import SparseLines
from distl1.kernels.equations import Equations, Reweighting, clear
from distl1.kernels.gather import (
    Entries,
    Table,
    entries_of,
    gather,
    is_multiple,
    line_scale,
    sample_shift,
    table_of,
    take_sample,
)
from distl1.kernels.gram import LANES, accumulate
from distl1.kernels.irls import MoreTerms, Stepped, fill_leverage_weights, reweight, step_with
from distl1.kernels.jit import aligned, compiled, inner, unmanaged
from distl1.kernels.residual import FEWEST_PROBES, PROBES, absolute_sum, fill_residual

_SHORT = 16  # entries
_TILE = 256
_PITCH = _TILE + 16  # Rows a power of two apart would share cache sets.


@compiled
def _aligned_pair(doubles: int, singles: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Numba is slow to take a dtype from Python."""
    return aligned(doubles, width, np.float64), aligned(singles, width, np.float32)


class _Work(NamedTuple):
    """Rows of workspace, with a column for each entry of a tile or for each lane."""

    gathered: np.ndarray  # the gathered components
    c: np.ndarray  # the coefficients of each lane
    q: np.ndarray
    wq: np.ndarray
    doubles: np.ndarray
    singles: np.ndarray
    integers: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, k: int, width: int) -> "_Work":
        wide, narrow = _aligned_pair(2 * k + 5, k + 10, width)
        return cls(
            gathered=wide[:k],
            c=wide[k : 2 * k],
            doubles=wide[2 * k :],
            q=narrow[7:],
            wq=narrow[:4],
            singles=narrow[4:7],
            integers=np.zeros((3, width), np.int64),
            places=np.zeros(width, np.uint32),
        )


def step(
    values: SparseLines,
    weights: SparseLines | None,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    how: Reweighting,
    more: MoreTerms | None = None,
) -> Stepped:
    arrays, probes = (entries_of(values, weights), table_of(fixed)), np.empty(PROBES)
    thresholds = how.eps, how.rescale_above, how.thin_below
    weighting = how.eps / how.cutoff, how.weight_unit, how.leverage_cap, how.rank
    options = *weighting, how.components, 1 / how.norms, how.stride
    sizes = np.minimum(values.counts, _SHORT + 1).astype(np.uint8)

    def add_entries(lines: range, equations: Equations, out: Stepped, sampled: int) -> int:
        _begin(*arrays, lines.start, lines.stop, *thresholds, *equations, out.coefficients, probes)
        by_size = lines.start + sizes[lines.start : lines.stop].argsort(kind="stable")
        short = np.count_nonzero(sizes[lines.start : lines.stop] <= _SHORT)
        rest = lines.start, start, *options, *equations[:3], out.coefficients, out.objective
        if short:
            work = _Work.of(len(own), LANES), Equations.empty(LANES, len(how.components))[:2]
            sampled = _add_short_lines(*arrays, by_size[:short], *rest, out.sample, sampled, *work)
        if short < len(lines):
            tiles = _Work.of(len(own), _PITCH)
            sampled = _add_long_lines(*arrays, by_size[short:], *rest, out.sample, sampled, tiles)
        return sampled

    return step_with(add_entries, own, how, values.size + 1, more)


@unmanaged
def _begin(
    entries: Entries,
    table: Table,
    first_line: int,
    stop: int,
    eps: float,
    rescale_above: float,
    thin_below: float,
    grams: np.ndarray,
    gradients: np.ndarray,
    line_eps: np.ndarray,
    ridge_shares: np.ndarray,
    own: np.ndarray,
    probes: np.ndarray,
) -> None:
    """Clear the equations, and give each line its eps and its share of the ridge."""
    starts, places, values, _ = entries
    for group, first in enumerate(range(first_line, stop, LANES)):
        clear(grams[group], gradients[group], line_eps[group], ridge_shares[group])
        for lane in range(min(LANES, stop - first)):
            low, high = starts[first + lane], starts[first + lane + 1]
            line_eps[group, lane] = eps
            if high - low >= FEWEST_PROBES:
                line = values[low:high], places[low:high], own[:, first + lane]
                line_eps[group, lane] *= line_scale(*line, table, rescale_above, probes)
            if high - low < thin_below:
                ridge_shares[group, lane] = (high - low) / thin_below


@unmanaged
def _add_long_lines(
    entries: Entries,
    table: Table,
    lines: np.ndarray,
    first_line: int,
    start: int,
    eps_over_cutoff: float,
    weight_unit: float,
    leverage_cap: float,
    rank: int,
    components: np.ndarray,
    units: np.ndarray,
    stride: int,
    grams: np.ndarray,
    gradients: np.ndarray,
    line_eps: np.ndarray,
    own: np.ndarray,
    objective: np.ndarray,
    sample: np.ndarray,
    count: int,
    work: _Work,
) -> int:
    starts, all_places, values, weights = entries
    gathered, q, wq, wz = work.gathered, work.q[: grams.shape[1]], work.wq, work.singles
    r = work.doubles[0]
    for line in lines:
        group, lane = divmod(line - first_line, LANES)
        for at in range(starts[line], starts[line + 1], _TILE):
            n = min(_TILE, starts[line + 1] - at)
            x, places, given = values[at : at + n], all_places[at : at + n], weights[at : at + n]
            gather(gathered, table, places)
            fill_residual(r, x, own[:, line], gathered, 0)
            objective[line] += absolute_sum(r[:n], given)
            count = take_sample(sample, count, r, x, places, start + line, stride)
            w, z = wz[0, :n], wz[1, :n]
            reweight(w, z, r, given, line_eps[group, lane], eps_over_cutoff, weight_unit)
            _cap_leverage(w, gathered[:rank], leverage_cap, wz[2, :n], r)
            for j in range(len(components)):
                source, unit = gathered[components[j]], units[j]
                for i in range(n):
                    q[j, i] = source[i] * unit
            accumulate(grams[group], gradients[group], lane, q, w, z, wq)
    return count


@unmanaged
def _add_short_lines(
    entries: Entries,
    table: Table,
    lines: np.ndarray,
    first_line: int,
    start: int,
    eps_over_cutoff: float,
    weight_unit: float,
    leverage_cap: float,
    rank: int,
    components: np.ndarray,
    units: np.ndarray,
    stride: int,
    grams: np.ndarray,
    gradients: np.ndarray,
    line_eps: np.ndarray,
    own: np.ndarray,
    objective: np.ndarray,
    sample: np.ndarray,
    count: int,
    work: _Work,
    sums: tuple[np.ndarray, np.ndarray],
) -> int:
    """`lines` rise in size, and `sums` takes the equations of one group of them.

    A lane that has no further entry has a NaN, as in a dense line, and so a weight of zero.
    """
    starts, all_places, values, weights = entries
    lanes = gradients.shape[2]  # were it a constant, loops would unroll, not vectorise
    gathered, c, _, _, doubles, singles, integers, places = work
    x, r, given, total, per_eps = doubles[0], doubles[1], doubles[2], doubles[3], doubles[4]
    w, z, kept = singles[0], singles[1], singles[2]
    firsts, sizes, shifts = integers[0], integers[1], integers[2]
    used = given[: lanes if len(weights) else 0]
    gram, gradient, unknowns = sums[0][0], sums[1][0], len(components)
    for first in range(0, len(lines), lanes):
        group, longest = lines[first : first + lanes], 0
        for lane in range(lanes):
            sizes[lane], total[lane], given[lane] = 0, 0.0, 1.0
        for lane, line in enumerate(group):
            firsts[lane], shifts[lane] = starts[line], sample_shift(start + line, stride)
            sizes[lane] = longest = starts[line + 1] - starts[line]
            per_eps[lane] = 1 / line_eps[divmod(line - first_line, LANES)]
            for j in range(len(own)):
                c[j, lane] = own[j, line]
        gram[:], gradient[:] = 0.0, 0.0
        for entry in range(longest):
            for lane in range(lanes):
                at = np.uint64((firsts[lane] + entry) * (entry < sizes[lane]))
                places[lane], value = all_places[at], values[at]
                r[lane] = x[lane] = value if entry < sizes[lane] else np.nan
                if len(weights):
                    given[lane] = weights[at]
            gather(gathered, table, places)
            for j in range(len(own)):
                for lane in range(lanes):
                    r[lane] -= c[j, lane] * gathered[j, lane]
            for lane in range(lanes):
                if is_multiple(places[lane] + shifts[lane], stride):
                    sample[count] = abs(r[lane])  # Overwritten unless `count` advances.
                    count += abs(x[lane]) > 0
            for lane in range(lanes):
                total[lane] += given[lane] * abs(r[lane]) if r[lane] == r[lane] else 0.0
                r[lane] *= per_eps[lane]
            reweight(w, z, r, used, 1.0, eps_over_cutoff, weight_unit)
            _cap_leverage(w, gathered[:rank], leverage_cap, kept, r)
            _add_across(gram, gradient, gathered, components, units, w, z, r)
        for lane, line in enumerate(group):
            objective[line] += total[lane]
            home, place = divmod(line - first_line, LANES)
            for i in range(unknowns):
                gradients[home, i, place] = gradient[i, lane]
                for j in range(i + 1):
                    grams[home, i, j, place] = gram[i, j, lane]
    return count


@inner
def _cap_leverage(
    w: np.ndarray, gathered: np.ndarray, cap: float, kept: np.ndarray, work: np.ndarray
) -> None:
    if cap < np.inf:
        fill_leverage_weights(kept, gathered, 0, cap, work)
        for i in range(len(w)):
            w[i] *= kept[i]


@inner
def _add_across(
    gram: np.ndarray,
    gradient: np.ndarray,
    gathered: np.ndarray,
    components: np.ndarray,
    units: np.ndarray,
    w: np.ndarray,
    z: np.ndarray,
    wq: np.ndarray,
) -> None:
    """Add one entry to each lane's equations. `gathered` is rescaled, and `wq` is workspace."""
    for i in range(len(components)):
        q, unit, right_side = gathered[components[i]], units[i], gradient[i]
        for lane in range(len(w)):
            q[lane] *= unit
            wq[lane] = w[lane] * q[lane]
            right_side[lane] += wq[lane] * z[lane]
        for j in range(i + 1):
            other, sums = gathered[components[j]], gram[i, j]
            for lane in range(len(w)):
                sums[lane] += wq[lane] * other[lane]
