"""Coordinate descent over blocks: `methods.sweeps.Sweep` for a long factor that stays in blocks.

A line of the short side crosses all blocks, so its weighted median is found in passes. Its step s
minimises

    sum mass |knot - s| + slope s + curvature s^2 / 2

where an entry has the knot (breakpoint) r / u and the mass w |u|. A pass makes a histogram of the
knots, and the bin where the derivative changes sign is the next bracket. Once few knots are left in
the bracket, they are listed, which gives the exact step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distl1.core.blocks import PerLine
from distl1.core.panels import Panel, Side
from distl1.kernels import knots, tasks
from distl1.kernels.knots import COUNT, GREATEST, LEAST, MASS, Brackets, Knots
from distl1.kernels.median import AGREEMENT
from distl1.lowrank.methods.divide_and_conquer import RandomFactors
from distl1.lowrank.methods.passes.problem import COUNT_ROW, LongProblem, Totals, score
from distl1.lowrank.methods.start import initial_scale, offsets_of_zero

Step = tuple[Any, ...]  # the options of `tasks.weighted_medians`

_ALL_BINS, _BINS = 2**17, (16, 2048)  # for all lines together, and for each
_ALL_LISTED, _FEWEST_LISTED = 2**19, 16
_FIRST_REACH = 2.0**10  # typical knots

Gather = Callable[[Brackets, int], Knots]  # one pass, given how many knots it will list


class BlockSweep:
    """One sweep. Steps on the long side are deferred to the next pass, which saves a read."""

    def __init__(
        self, problem: LongProblem, rank: int, fixed: np.ndarray, own: PerLine, knots: np.ndarray
    ) -> None:
        """`knots` has the size of a large knot for each component, to lay out the bins by."""
        self._problem, self.fixed, self.own, self._knots = problem, fixed, own, knots
        self._ridge = problem.sample.ridge * (np.arange(len(fixed)) < rank)
        self._lowest, self._waiting = problem.sample.method.lowest, list[Step]()

    def minimise(self, side: Side, components: Sequence[int] | np.ndarray) -> None:
        if side == self._problem.long:
            options = np.asarray(components), self._ridge, None, np.inf, np.inf, self._lowest
            self._waiting.append(options)
        else:
            for component in components:
                self._minimise_across(int(component))

    def scored(self) -> tuple[Totals, PerLine]:
        return self._pass(score, self.fixed, self._problem.stride)

    def _minimise_across(self, component: int) -> None:
        def gather(brackets: knots.Brackets, listed: int) -> knots.Knots:
            options = self.fixed, component, brackets, listed
            if not self._waiting:
                return self._problem.reduce(_knots, self.own, *options)
            return self._pass(_knots_and_own, *options)[0]

        ridge, current = self._ridge[component], self.fixed[component]
        best = weighted_medians(gather, current, ridge * current, ridge, self._knots[component])
        self.fixed = self.fixed.copy()
        self.fixed[component] = np.maximum(best, self._lowest)

    def _pass(self, kernel: Any, *options: Any) -> tuple[Any, PerLine]:
        steps, self._waiting = self._waiting, []
        found, self.own = self._problem.update(_after, self.own, steps, kernel, *options)
        return found, self.own


def _after(
    panel: Panel, own: np.ndarray, steps: list[Step], kernel: Any, fixed: np.ndarray, *options: Any
) -> Any:
    own = own[: len(fixed)]
    for step in steps:
        own = tasks.weighted_medians(panel, own, fixed, *step).coefficients
    return kernel(panel, own, fixed, *options)


def _knots(panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any) -> knots.Knots:
    return knots.gather(panel.values, panel.weights, own[: len(fixed)], fixed, *options)


def _knots_and_own(panel: Panel, own: np.ndarray, *options: Any) -> tuple[knots.Knots, np.ndarray]:
    return _knots(panel, own, *options), own


class _Nothing(NamedTuple):
    def merged(self, later: "_Nothing") -> "_Nothing":
        return self


def random_start(problem: LongProblem) -> tuple[np.ndarray, PerLine, Totals, float]:
    """`divide_and_conquer.random_start`: both factors, their residuals, and the data's scale."""
    sample, long, short = problem.sample, problem.long, problem.short
    offsets = offsets_of_zero(sample)
    _, own = problem.update(_repeated_line, None, offsets[long][:, :1])
    knots = np.full(len(sample.centered), sample.survey.magnitude or 1.0)
    sweep = BlockSweep(problem, 0, offsets[short], own, knots)
    for side in (side for side in (short, long) if side in sample.centered):
        sweep.minimise(side, offsets.free(side))
    totals, own = sweep.scored()
    mean = totals.objective.sum() / problem.census.weights.sum()
    scale = initial_scale(totals.residuals, mean)
    draw, counts = RandomFactors.of(sample, problem.engine.shape, scale), problem.census.counts
    fixed = np.vstack([draw.lines(short, 0, len(counts)) * (counts > 0), sweep.fixed])
    totals, own = problem.update(_with_drawn_lines, own, fixed, problem.stride, draw)
    return fixed, own, totals, scale


def _repeated_line(panel: Panel, _own: None, line: np.ndarray) -> tuple[_Nothing, np.ndarray]:
    return _Nothing(), line * (tasks.count(panel, None, None).observed > 0)


def _with_drawn_lines(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, stride: int, draw: RandomFactors
) -> tuple[Totals, np.ndarray]:
    offsets, counts = own[:COUNT_ROW], own[COUNT_ROW]
    drawn = draw.lines(panel.side, panel.start, panel.start + len(counts)) * (counts > 0)
    return score(panel, np.vstack([drawn, offsets]), fixed, stride)


def weighted_medians(
    gather: Gather,
    current: np.ndarray,
    slope: np.ndarray,
    curvature: float,
    typical_knot: float,
) -> np.ndarray:
    """Each line's lowest minimiser, as in `kernels.median`. A value with no effect is kept."""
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
