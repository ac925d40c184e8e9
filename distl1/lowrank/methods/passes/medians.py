"""Exact weighted medians of lines that cross all blocks, so that no task holds one whole.

The step s of a line minimises  sum mass |knot - s| + slope s + curvature s^2 / 2.  A first pass
counts the knots into bins, which tells the bin where the slope of that sum changes sign. That bin
is the next bracket. Once few knots are left in it, they are listed, and the step is among them.
"""

from collections.abc import Callable

import numpy as np

from distl1.kernels.knots import COUNT, GREATEST, LEAST, MASS, Brackets, Knots
from distl1.kernels.median import AGREEMENT

_ALL_BINS, _BINS = 2**17, (16, 2048)  # for all lines together, and for each
_ALL_LISTED, _FEWEST_LISTED = 2**19, 16
_FIRST_REACH = 2.0**10  # typical knots

Gather = Callable[[Brackets, int], Knots]  # one pass, given how many knots it will list


def weighted_medians(
    gather: Gather,
    current: np.ndarray,
    slope: np.ndarray,
    curvature: float,
    typical_knot: float,
) -> np.ndarray:
    """Each line's lowest minimiser, as in `kernels.median`. One without an effect stays."""
    count = len(current)
    low, high, reach = np.outer([-np.inf, np.inf, _FIRST_REACH * typical_knot], np.ones(count))
    bins = int(np.clip(_ALL_BINS // count, *_BINS))
    best, inside = current.copy(), np.full(count, np.inf)
    need = None  # by how much the slope must rise from the start of the bracket
    while len(lines := np.flatnonzero(low <= high)):
        listed = inside <= max(_ALL_LISTED // count, _FEWEST_LISTED)
        brackets = Brackets(low=low, high=high, reach=reach, listed=listed, bins=bins)
        knots = gather(brackets, int(inside[lines][listed[lines]].sum()))
        if need is None:
            need = knots.bins[..., MASS].sum(axis=1) - slope
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        for line, cells, exact in _cells(knots, lines, listed):
            cell, step, need[line] = _crossing(cells, need[line], curvature)
            if cell is not None and cells[cell, LEAST] < cells[cell, GREATEST]:
                inside[line], low[line], high[line] = cells[cell, [COUNT, LEAST, GREATEST]]
                continue
            best[line] += step
            if cell is not None and exact is not None:
                agrees = step != 0 and abs(exact[cell] - best[line]) <= AGREEMENT * abs(step)
                best[line] = exact[cell] if agrees else best[line]
    return best


def _cells(
    knots: Knots, lines: np.ndarray, listed: np.ndarray
) -> list[tuple[int, np.ndarray, np.ndarray | None]]:
    """Each line's bins that are not empty, in order. A listed knot is a bin, and has its e / u."""
    line, knot, mass, exact = knots.listed[:, np.lexsort(knots.listed[1::-1])]
    as_bins = np.stack([mass, np.ones(len(mass)), knot, knot], axis=1)
    runs = map(slice, np.searchsorted(line, lines), np.searchsorted(line, lines, "right"))
    return [
        (i, as_bins[run], exact[run])
        if listed[i]
        else (i, knots.bins[i, knots.bins[i, :, COUNT] > 0], None)
        for i, run in zip(lines.tolist(), runs, strict=True)
    ]


def _crossing(cells: np.ndarray, need: float, curvature: float) -> tuple[int | None, float, float]:
    """The cell where the slope changes sign, its least knot, and the rise still needed there.

    With curvature that may happen between the cells: then None, and the step itself.
    """
    rise = np.concatenate([[0.0], 2 * np.cumsum(cells[:, MASS])])
    if not curvature:
        if not len(cells):
            return None, 0.0, need
        cell = min(int(np.searchsorted(rise[1:], need)), len(cells) - 1)
    else:
        cell = int(np.searchsorted(rise[1:] + curvature * cells[:, GREATEST], need))
        if cell == len(cells) or rise[cell] + curvature * cells[cell, LEAST] >= need:
            return None, (need - rise[cell]) / curvature, need
    return cell, cells[cell, LEAST], need - rise[cell]
