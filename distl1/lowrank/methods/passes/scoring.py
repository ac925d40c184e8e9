"""What a pass learns of the residuals, and what it leaves behind for each line."""

from typing import NamedTuple

import numpy as np

from distl1.core.panels import Panel
from distl1.kernels import across, tasks
from distl1.kernels.equations import Reweighting
from distl1.kernels.summaries import Counted

# The rows that follow a line's coefficients, once it has been scored.
COUNT, SCORE = -2, -1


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
