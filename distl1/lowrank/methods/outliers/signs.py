"""Signs, in a fit without `contiguous`, that the outliers come in patches."""

import numpy as np

from distl1.core.panels import SIDES
from distl1.lowrank.factors import Factors

_RUN = 8  # entries in a row, which scattered outliers hardly ever make
_LEAST_SHARE = 0.002  # of the entries, in runs
_LEAST_FLAGGED = 0.2  # and of the flagged ones
_MINORITY = 0.5
_HIGH = 0.3  # of a component's peak
_CONCENTRATED = 0.9  # of its energy is in the high lines


def lie_in_runs(strips: list[np.ndarray]) -> bool:
    """Whether many of the flagged entries in these parts of a matrix do, along either axis."""
    flagged = in_runs = 0
    for flags in strips:
        # A line that is wrong throughout is a wild line, which the plain fit copes with.
        flags = flags & (flags.mean(axis=0) < 0.9) & (flags.mean(axis=1) < 0.9)[:, None]
        flagged += int(flags.sum())
        in_runs += int((_in_runs(flags) | _in_runs(flags.T).T).sum())
    return in_runs > max(
        _LEAST_FLAGGED * flagged, _LEAST_SHARE * sum(it.size for it in strips), 4 * _RUN
    )


def _in_runs(flags: np.ndarray) -> np.ndarray:
    """Down the columns."""
    found, count = np.zeros_like(flags), len(flags) - _RUN + 1
    if count > 0:
        starts = np.logical_and.reduce([flags[at : at + count] for at in range(_RUN)])
        for at in range(_RUN):
            found[at : at + count] |= starts
    return found


def patch_component(factors: Factors) -> int | None:
    """The first component that lives in a minority of the rows and of the columns, and in runs."""
    for index in range(factors.rank):
        parts = [_high_lines(factors[side][index]) for side in SIDES]
        if all(part.any() for part in parts):
            lengths = (part.sum() / (np.diff(part, prepend=False) & part).sum() for part in parts)
            if max(lengths) >= _RUN:
                return index
    return None


def _high_lines(component: np.ndarray) -> np.ndarray:
    """None of them, unless they are a minority that holds nearly all of the component."""
    sizes = abs(component) / (abs(component).max() or 1)
    high = sizes > _HIGH
    is_local = high.mean() < _MINORITY and sizes[high] @ sizes[high] > _CONCENTRATED * (
        sizes @ sizes
    )
    return high & is_local
