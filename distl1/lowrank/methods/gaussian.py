"""Random factors, of which a task can draw any run of lines without those before it."""

from typing import NamedTuple, Self

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.lowrank.methods.problem import Problem

_RUN = 2**15  # lines that come from one stream


class Draw(NamedTuple):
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
        """rank x lines."""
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
