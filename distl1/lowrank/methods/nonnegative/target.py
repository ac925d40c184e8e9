"""The product that non-negative factors are to match."""

from typing import NamedTuple

import numpy as np

from distl1.lowrank.methods.balancing import lengths

Pair = tuple[np.ndarray, np.ndarray]  # two factors, components x lines

WORTHWHILE = 0.003  # the least gain, as a share of the squared distance plus the doubt
_ROUNDING = 1e-30


class Target(NamedTuple):
    """A' B. Its components are orthogonal, and its largest singular value is 1."""

    A: np.ndarray
    B: np.ndarray
    doubt: float  # the squared distance by which it may itself be off

    @property
    def T(self) -> "Target":
        return self._replace(A=self.B, B=self.A)

    @property
    def negligible(self) -> float:
        """A squared distance that is not worth closing."""
        return WORTHWHILE * self.doubt + _ROUNDING

    def least_squares(self, V: np.ndarray) -> np.ndarray:
        """The U, of any sign, for which U' V is nearest."""
        return np.linalg.pinv(V @ V.T, hermitian=True) @ (V @ self.B.T) @ self.A

    def squared_distance(self, U: np.ndarray, V: np.ndarray) -> float:
        """Of U' V, along the components of B and across them, so that nothing large cancels."""
        sizes = lengths(self.B)[:, None]
        along = self.B @ V.T / sizes
        across = V - (along / sizes).T @ self.B
        inside = along @ U - sizes * self.A
        return float(np.vdot(inside, inside) + np.vdot(U @ U.T, across @ across.T))
