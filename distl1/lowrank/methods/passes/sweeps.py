"""Sweeps of the closed form over blocks: `methods.sweeps.Sweep`, for a factor that stays put."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distl1.core.blocks import PerLine
from distl1.core.panels import Panel, Side
from distl1.kernels import knots, tasks
from distl1.lowrank.methods.gaussian import Draw
from distl1.lowrank.methods.passes.medians import weighted_medians
from distl1.lowrank.methods.passes.problem import LongProblem
from distl1.lowrank.methods.passes.scoring import COUNT, Totals, score
from distl1.lowrank.methods.start import offsets_of_zero

Step = tuple[Any, ...]  # the options of `tasks.weighted_medians`


class BlockSweep:
    """A step on the long side waits for the next pass, so it costs no read of its own."""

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
    sizes = totals.residuals[totals.residuals > 0]
    mean = totals.objective.sum() / problem.census.weights.sum()
    scale = float(np.median(sizes) if len(sizes) else mean)
    draw, counts = Draw.of(sample, problem.engine.shape, scale), problem.census.counts
    fixed = np.vstack([draw.lines(short, 0, len(counts)) * (counts > 0), sweep.fixed])
    totals, own = problem.update(_with_drawn_lines, own, fixed, problem.stride, draw)
    return fixed, own, totals, scale


def _repeated_line(panel: Panel, _own: None, line: np.ndarray) -> tuple[_Nothing, np.ndarray]:
    return _Nothing(), line * (tasks.count(panel, None, None).observed > 0)


def _with_drawn_lines(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, stride: int, draw: Draw
) -> tuple[Totals, np.ndarray]:
    offsets, counts = own[:COUNT], own[COUNT]
    drawn = draw.lines(panel.side, panel.start, panel.start + len(counts)) * (counts > 0)
    return score(panel, np.vstack([drawn, offsets]), fixed, stride)
