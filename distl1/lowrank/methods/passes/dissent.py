"""The full data has the last word: find the lines that the sample's fit does not account for.

A component may live in so few lines that the sample has none of them, or too few to tell all of its
entries. Those lines are then mostly unexplained, or they all have the same entries rejected.
"""

import math
from typing import NamedTuple

import numpy as np

from distl1.core.panels import Panel
from distl1.lowrank.methods.balancing import gram_matrix, whitening
from distl1.lowrank.methods.passes.census import lottery
from distl1.lowrank.methods.passes.lines import Solved
from distl1.lowrank.methods.passes.problem import LongProblem
from distl1.lowrank.methods.state import State
from distl1.lowrank.methods.tuning import Tuning

_ROBUST = Tuning()
_ADDED_SHARE = 0.25  # of the sample, at most


class Criteria(NamedTuple):
    misfit_above: float  # a line's lower quartile of |r|
    whiten: np.ndarray  # turns a line's coefficients into a vector whose square is its leverage
    limit: float  # the residual above which an entry counts as rejected
    unit: float  # of the misfit, whose square could overflow
    most_lines: int

    @classmethod
    def of(cls, problem: LongProblem, state: State, limit: float) -> "Criteria":
        sample, factor = problem.sample, state.factors[problem.long]
        whiten, _ = whitening(gram_matrix(sample.engine, factor))
        return cls(
            misfit_above=limit / 2,
            whiten=whiten * math.sqrt(factor.shape[1] / len(factor)),
            limit=limit,
            unit=state.schedule.scale,
            most_lines=math.ceil(_ADDED_SHARE * factor.shape[1]),
        )


class Dissent(NamedTuple):
    misfits: int  # lines that are mostly unexplained
    squared_misfit: float  # what is left in them
    seen: np.ndarray  # the entries at each place among the lines of high leverage
    rejected: np.ndarray  # and those of them that are rejected
    found: int  # lines of either kind
    lines: np.ndarray  # some of them
    most_lines: int

    def merged(self, later: "Dissent") -> "Dissent":
        return Dissent(
            misfits=self.misfits + later.misfits,
            squared_misfit=self.squared_misfit + later.squared_misfit,
            seen=self.seen + later.seen,
            rejected=self.rejected + later.rejected,
            found=self.found + later.found,
            lines=_some(np.hstack([self.lines, later.lines]), self.most_lines),
            most_lines=self.most_lines,
        )

    def is_serious(self, problem: LongProblem, state: State) -> bool:
        """Whether a component seems to be missing, or a place wrongly rejected.

        These are the tests of `methods.restart` and of `methods.readmission`.
        """
        rank, schedule = problem.sample.rank, state.schedule
        weakest = schedule.singular[-1] * math.sqrt(problem.multiple)
        misfit = schedule.scale * math.sqrt(self.squared_misfit)
        if self.misfits > rank and misfit > _ROBUST.missed_share * weakest:
            return True
        return bool(np.any((2 * self.rejected > self.seen) & (self.rejected > 2 * rank + 4)))


def dissent(
    panel: Panel, solved: Solved, fixed: np.ndarray, observed: np.ndarray, criteria: Criteria
) -> Dissent:
    own, quartiles = solved
    misfit = quartiles > criteria.misfit_above
    high = np.square(criteria.whiten @ own).sum(axis=0) > _ROBUST.high_leverage
    residuals = abs(panel.values[high] - own[:, high].T @ fixed)
    lines = panel.start + np.flatnonzero(misfit | high)
    return Dissent(
        misfits=int(misfit.sum()),
        squared_misfit=float(np.square(quartiles[misfit] / criteria.unit) @ observed[misfit]),
        seen=(residuals >= 0).sum(axis=0),
        rejected=(residuals > criteria.limit).sum(axis=0),
        found=len(lines),
        lines=_some(lines, criteria.most_lines),
        most_lines=criteria.most_lines,
    )


def _some(lines: np.ndarray, most: int) -> np.ndarray:
    return lines if len(lines) <= most else lines[np.argsort(lottery(lines))[:most]]
