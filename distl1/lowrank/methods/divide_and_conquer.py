"""Algorithms 1 and 2 of Meng and Xu, step for step. Algorithm 1 is the case W = 1.

With E = X - (the sum of u_j v_j' over j != i), the best scalar of v_i for one column e of E is

    argmin over v of  sum |w (e - u_i v)|  =  the median of e / u_i, weighted by |w u_i|

(their Theorem 3), and likewise for u_i and the rows. `kernels.reference` has that line in NumPy,
and `Sweep.minimise` maps its compiled twin over the lines, on threads or on a cluster.
`passes.sweeps.BlockSweep.minimise` does the same for lines too long for any worker.
"""

from typing import NamedTuple, Self

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.nonnegative import nearest_nonnegative
from distl1.lowrank.methods.problem import CoordinateDescent, Problem
from distl1.lowrank.methods.start import given_start, offsets_alone
from distl1.lowrank.methods.state import State
from distl1.lowrank.methods.sweeps import Sweep

_RUN = 2**15  # lines for each random stream


def random_start(problem: Problem) -> State:
    """Gaussian U and V, on the scale of X."""
    offsets, schedule = offsets_alone(problem)
    draw, seen = (
        RandomFactors.of(problem, problem.engine.shape, schedule.scale),
        problem.survey.seen,
    )
    U, V = (draw.lines(side, 0, len(seen[side])) * seen[side] for side in SIDES)
    given = given_start(problem, offsets) if schedule.scale else None
    if given and problem.method.is_bounded:  # not in the paper
        given = nearest_nonnegative(problem.engine, given)
    return State(phase="sweep", factors=given or offsets.with_components(U, V), schedule=schedule)


def paper_order(sweep: CoordinateDescent, factors: Factors, _sides: tuple[Side, Side]) -> None:
    """The body of the paper's loop, which is repeated until convergence."""
    for i in range(factors.rank):
        sweep.minimise("columns", [i])  # every scalar of v_i, with all else fixed
        sweep.minimise("rows", [i])  # then every scalar of u_i
    for side in factors.centered:  # not in the paper
        sweep.minimise(side, [factors.offset_index(side)])


def paper_sweep(problem: Problem, state: State) -> State:
    sweep = Sweep(problem, state)
    paper_order(sweep, state.factors, problem.sides)
    return sweep.finish(problem.residuals(problem.measure(sweep.factors).sample).corrected)


class RandomFactors(NamedTuple):
    """Gaussian starting factors. A task can draw any range of lines without drawing the others."""

    seed: int
    shape: tuple[int, int]
    rank: int
    size: float
    is_positive: bool

    @classmethod
    def of(cls, problem: Problem, shape: tuple[int, int], scale: float) -> Self:
        size = np.sqrt(scale / problem.rank)
        return cls(problem.seed, shape, problem.rank, size, is_positive=problem.method.is_bounded)

    def lines(self, side: Side, start: int, stop: int) -> np.ndarray:
        """The coefficients of lines `start` to `stop`, as rank x lines."""
        runs = range(start // _RUN, -(-stop // _RUN))
        drawn = np.vstack([self._run(SIDES.index(side), run) for run in runs])
        drawn = self.size * drawn[start % _RUN :][: stop - start].T
        return abs(drawn) if self.is_positive else drawn

    def _run(self, axis: int, run: int) -> np.ndarray:
        """The first runs of U and of V share the seed's own stream."""
        random = np.random.default_rng([self.seed, axis, run] if run else self.seed)
        if axis and not run:
            random.standard_normal((min(self.shape[0], _RUN), self.rank))
        return random.standard_normal((min(self.shape[axis] - run * _RUN, _RUN), self.rank))
