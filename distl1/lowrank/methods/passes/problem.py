"""A long matrix with the fit of its sample, and the sums that a pass returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distl1.core.blocks import BlockEngine, PerLine
from distl1.core.panels import OTHER, Panel, Side
from distl1.kernels import across, tasks
from distl1.kernels.equations import Reweighting
from distl1.kernels.summaries import Counted
from distl1.lowrank.methods.passes.sample import Census, SampledLines
from distl1.lowrank.methods.problem import Problem, exact_share
from distl1.lowrank.methods.state import Residuals
from distl1.lowrank.methods.survey import stride_for

# The rows that follow a line's coefficients, once it has been scored.
COUNT_ROW, SCORE_ROW = -2, -1


@dataclass(frozen=True, kw_only=True)
class LongProblem:
    engine: BlockEngine
    census: Census
    taken: SampledLines
    sample: Problem  # of those lines alone

    @property
    def long(self) -> Side:
        return self.engine.side

    @property
    def short(self) -> Side:
        return OTHER[self.engine.side]

    @property
    def stride(self) -> int:
        return stride_for(self.census.nonzero)

    @property
    def multiple(self) -> float:
        """The number of lines that each sampled line represents."""
        return self.census.seen_lines / len(self.taken.lines)

    def for_all_lines(self, objective: float) -> float:
        """The sample's objective, extrapolated to the whole matrix."""
        ratio = self.census.weights.sum() / self.sample.survey.weights["rows"].sum()
        return min(objective * float(ratio), np.finfo(float).max.item())

    @cached_property
    def exact_share(self) -> float:
        shape = self.census.seen_lines, int(np.count_nonzero(self.census.counts))
        return exact_share(shape, self.sample.rank, self.census.observed)

    def residuals(self, sample: np.ndarray) -> Residuals:
        return self.sample.residuals(sample, self.exact_share)

    def reduce(
        self,
        kernel: Callable[..., Any],
        own: PerLine,
        *options: Any,
        among: np.ndarray | None = None,
    ) -> Any:
        """`BlockEngine.reduce`, in the units that the sample is fitted in."""
        return self.engine.reduce(_in_units, own, self._units, kernel, options, among=among)

    def update(self, kernel: Callable[..., Any], own: PerLine, *options: Any) -> Any:
        return self.engine.update(_in_units, own, self._units, kernel, options)

    def in_units(self, taken: SampledLines) -> Panel:
        panel = Panel(side=self.long, start=0, values=taken.values, weights=taken.weights)
        return _divided(panel, self._units)

    @property
    def _units(self) -> np.ndarray | None:
        return self.sample.scaling.units if self.sample.scaling else None


def _in_units(
    panel: Panel,
    own: np.ndarray | None,
    units: np.ndarray | None,
    kernel: Callable[..., Any],
    options: tuple[Any, ...],
) -> Any:
    return kernel(_divided(panel, units), own, *options)


def _divided(panel: Panel, units: np.ndarray | None) -> Panel:
    if units is None:
        return panel
    return panel._replace(values=np.divide(panel.values, units, out=np.empty_like(panel.values)))


class Totals(NamedTuple):
    lines: int  # that are not empty
    objective: np.ndarray  # sum W |r| of each line of the short side
    residuals: np.ndarray  # a sample of |r|
    outer: np.ndarray  # the Gram matrix of the long factor
    gram: np.ndarray  # the short side's normal equations, as in `across.Sums`
    gradient: np.ndarray

    def merged(self, later: "Totals") -> "Totals":
        return Totals(
            lines=self.lines + later.lines,
            objective=self.objective + later.objective,
            residuals=np.hstack([self.residuals, later.residuals]),
            outer=self.outer + later.outer,
            gram=self.gram + later.gram,
            gradient=self.gradient + later.gradient,
        )


def score(
    panel: Panel,
    own: np.ndarray,
    fixed: np.ndarray,
    stride: int,
    step: tuple[Reweighting, np.ndarray] | None = None,
    counted: Counted | None = None,
) -> tuple[Totals, np.ndarray]:
    """A block's totals, and its coefficients with two more rows: each line's count and mean |r|."""
    own, counted = own[: len(fixed)], counted or tasks.count(panel, None, None)
    sums = across.sums(panel.values, panel.weights, panel.start, own, fixed, stride, step)
    scores = sums.line_objective / np.where(counted.weight > 0, counted.weight, np.nan)
    totals = Totals(
        lines=int(np.count_nonzero(counted.observed)),
        objective=sums.objective,
        residuals=sums.sample,
        outer=np.dot(own, own.T),
        gram=sums.gram,
        gradient=sums.gradient,
    )
    return totals, np.vstack([own, counted.observed, scores])
