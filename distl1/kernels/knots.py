"""A block's contribution to the weighted medians of lines that cross all blocks.

For one component u, an entry has the *knot* (breakpoint) r / u and the *mass* w |u|. Each crossing
line has a bracket, and the block either makes a histogram of the knots inside it or lists them.
"""

from typing import NamedTuple

import numpy as np

from distl1.kernels.jit import aligned, compiled, entries, frozen
from distl1.kernels.residual import fill_residual

MASS, COUNT, LEAST, GREATEST = range(4)  # the fields of a bin
_OCTAVES = 64  # that the bins of a bracket around zero cover on each side


class Brackets(NamedTuple):
    """One for each crossing line. Both ends belong to it, and it is empty once the line is done."""

    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray  # the bins end here, if an end is infinite
    listed: np.ndarray  # whether its knots are few enough to list
    bins: int


class Knots(NamedTuple):
    bins: np.ndarray  # lines x bins x 4
    listed: np.ndarray  # 4 x knots: the crossing line, the knot, its mass, and e / u

    def merged(self, later: "Knots") -> "Knots":
        bins = self.bins + later.bins
        for field, best in ((LEAST, np.minimum), (GREATEST, np.maximum)):
            best(self.bins[..., field], later.bins[..., field], out=bins[..., field])
        return Knots(bins=bins, listed=np.hstack([self.listed, later.listed]))


def gather(
    values: np.ndarray,
    weights: np.ndarray | None,
    own: np.ndarray,
    fixed: np.ndarray,
    component: int,
    brackets: Brackets,
    most_listed: int,
) -> Knots:
    """Bins are even in the bits of a float, so they are logarithmic until a bracket is narrow."""
    low, high, reach, is_listed, count = brackets
    ends = np.stack([np.where(np.isinf(low), -reach, low), np.where(np.isinf(high), reach, high)])
    floor = np.where((low <= 0) & (high >= 0), abs(ends).max(axis=0) * 2.0**-_OCTAVES, 0.0)
    first, last = np.sign(ends).astype(int) * (abs(ends).view(int) - floor.view(int)).clip(0)
    shift = np.frexp((last - first).clip(0) // count)[1].astype(np.int64)
    bins = np.empty((len(low), count, 4))
    bins[:] = 0, 0, np.inf, -np.inf
    listed = np.empty((4, min(most_listed, values.size)))
    arrays = *entries(values, weights), frozen(own), frozen(fixed)
    scales = floor.view(np.int64), first, shift
    found = _gather(*arrays, component, low, high, is_listed, *scales, bins, listed)
    return Knots(bins=bins, listed=listed[:, :found].copy())


@compiled
def _gather(
    values: np.ndarray,
    weights: np.ndarray,
    own: np.ndarray,
    fixed: np.ndarray,
    component: int,
    low: np.ndarray,
    high: np.ndarray,
    is_listed: np.ndarray,
    floor: np.ndarray,
    first: np.ndarray,
    shift: np.ndarray,
    bins: np.ndarray,
    listed: np.ndarray,
) -> int:
    lines, length = values.shape
    knots, c = aligned(1, length, np.float64)[0], np.empty(len(fixed))
    bits, found = knots.view(np.int64), 0
    for line in range(lines):
        for j in range(len(c)):
            c[j] = own[j, line]
        u = c[component]
        if u == 0:
            continue
        fill_residual(knots, values[line], c, fixed, 0)
        for i in range(length):
            knots[i] /= u
        for i in range(length):
            knot = knots[i]
            if not low[i] <= knot <= high[i]:
                continue
            mass = abs(u * weights[line, i] if len(weights) else u)
            if is_listed[i]:
                if found < listed.shape[1]:
                    e = np.float64(values[line, i])
                    for other in range(len(c)):
                        e -= fixed[other, i] * c[other] if other != component else 0.0
                    listed[0, found], listed[1, found] = i, knot
                    listed[2, found], listed[3, found] = mass, e / u
                    found += 1
                continue
            key = max((bits[i] & 0x7FFFFFFFFFFFFFFF) - floor[i], 0)
            index = ((key if knot > 0 else -key) - first[i]) >> shift[i]
            cell = bins[i, min(max(index, 0), bins.shape[1] - 1)]
            cell[MASS] += mass
            cell[COUNT] += 1
            cell[LEAST], cell[GREATEST] = min(cell[LEAST], knot), max(cell[GREATEST], knot)
    return found
