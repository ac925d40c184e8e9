"""The linear system for a block's gaps: conjugate gradients, preconditioned feature by feature."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

Operator = Callable[[np.ndarray], np.ndarray]

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-7  # of the first squared residual
_WIDEST_BAND = 8


class Gaps:
    """The gaps of lines x features as one vector of unknowns, a feature after the other."""

    def __init__(self, gaps: np.ndarray) -> None:
        self.mask = gaps
        self.features, self.lines = np.nonzero(gaps.T)
        self._flat = self.lines * gaps.shape[1] + self.features

    def __len__(self) -> int:
        return len(self._flat)

    def of(self, array: np.ndarray) -> np.ndarray:
        return array.take(self._flat)

    def spread(self, unknowns: np.ndarray) -> np.ndarray:
        """With zeros elsewhere."""
        array = np.zeros(self.mask.shape)
        array.ravel()[self._flat] = unknowns
        return array

    def within_features(self, matrix: sparse.sparray, scales: np.ndarray) -> sparse.sparray:
        """The block diagonal of scales[j] * matrix, cut down to the gaps of each feature j."""
        entries, numbers = matrix.tocoo(), self.spread(np.arange(len(self))).astype(np.int32)
        which, feature = np.nonzero(self.mask[entries.row] & self.mask[entries.col])
        places = numbers[entries.row[which], feature], numbers[entries.col[which], feature]
        return sparse.coo_array((entries.data[which] * scales[feature], places), (len(self),) * 2)


def inverse_of(matrix: sparse.sparray) -> Operator:
    """Factorize a positive definite matrix once, for many right-hand sides."""
    if not matrix.shape[0]:
        return np.copy
    lower = sparse.tril(matrix).tocoo()
    if (width := int((lower.row - lower.col).max(initial=0))) > _WIDEST_BAND:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    bands = np.zeros((width + 1, matrix.shape[0]))
    bands[lower.row - lower.col, lower.col] = lower.data
    return banded_inverse(bands)


def banded_inverse(bands: np.ndarray) -> Operator:
    """Row d of `bands` is the d-th diagonal below the main one."""
    factor = linalg.cholesky_banded(bands, lower=True, check_finite=False)
    return lambda right: linalg.cho_solve_banded((factor, True), right, check_finite=False)


def conjugate_gradients(
    product: Operator, right: np.ndarray, precondition: Operator, tolerance: float = _TOLERANCE
) -> np.ndarray:
    """Solve A x = right, where `product` multiplies by A.

    It stops on the preconditioned residual, which has no units. SciPy's stops on the plain one, in
    which a feature with little noise would drown all the others.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    first = size = float(residual @ direction)
    for _ in range(_MOST_ITERATIONS):
        if size <= tolerance * first:
            break
        image = product(direction)
        if (curvature := float(direction @ image)) <= 0:
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        preconditioned = precondition(residual)
        before, size = size, float(residual @ preconditioned)
        direction = preconditioned + size / before * direction
    return x
