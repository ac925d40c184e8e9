"""A weighted least-squares step for many lines, from matrix products."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distl1.kernels.equations import Equations, Reweighting, move
from distl1.kernels.gram import LANES

_BATCH_ENTRIES = 2**17  # of Gram matrices, which then stay in the CPU's cache until they are solved


class Sums(NamedTuple):
    """The normal equations of a step. Their rounding slows it a little, and does not bias it."""

    gram: np.ndarray  # lines x the entries of a lower triangle
    gradient: np.ndarray  # lines x unknowns, in units of `Reweighting.eps`


class Regressors:
    """The fixed factor of a step, in the units of its equations."""

    def __init__(self, fixed: np.ndarray, how: Reweighting) -> None:
        self._factor = (fixed[how.components] / how.norms[:, None]).astype(np.float32)

    @cached_property
    def _pairs(self) -> np.ndarray:
        factor, count = self._factor, len(self._factor)
        pairs = np.empty((count * (count + 1) // 2, factor.shape[1]), np.float32)
        for j in range(count):
            np.multiply(factor[: j + 1], factor[j], out=pairs[j * (j + 1) // 2 :][: j + 1])
        return pairs

    def sums(self, weights: Any, pulls: Any) -> Sums:
        """`pulls` are the weights times the residuals. Both may be SciPy's sparse arrays."""
        return Sums(gram=weights @ self._pairs.T, gradient=pulls @ self._factor.T)


def stepped(own: np.ndarray, sums: Sums, how: Reweighting) -> np.ndarray:
    """`own` after the step, with the penalties and the bound of `how`."""
    own, unknowns = np.array(own, order="C"), len(how.components)
    count, triangle = own.shape[1], np.tril_indices(unknowns)
    batch = LANES * max(_BATCH_ENTRIES // (LANES * (unknowns + 3) ** 2), 1)
    movement = np.empty(count)
    for first in range(0, count, batch):
        lines = range(first, min(first + batch, count))
        equations = Equations.empty(len(lines), unknowns)
        gram, gradient = (_in_lanes(array[first : lines.stop]) for array in sums)
        equations.gram[:] = equations.gradient[:] = 0
        equations.gram[:, *triangle], equations.gradient[:, :unknowns] = gram, gradient
        equations.line_eps[:], equations.ridge_shares[:] = how.eps, 1
        move(equations, lines, how, own, movement)
    return own


def _in_lanes(array: np.ndarray) -> np.ndarray:
    padded = np.zeros((-(-len(array) // LANES) * LANES, array.shape[1]), array.dtype)
    padded[: len(array)] = array
    return padded.reshape(-1, LANES, array.shape[1]).mT
