"""The inverses of many small positive definite matrices. LAPACK spends longer on each call."""

import numpy as np

from distl1.kernels.jit import compiled


@compiled
def invert_in_place(matrices: np.ndarray) -> None:
    """Gauss-Jordan elimination of each k x k matrix. Definiteness makes pivoting needless."""
    k = matrices.shape[1]
    row = np.empty(k)
    for a in matrices:
        for pivot in range(k):
            unit = 1 / a[pivot, pivot]
            for j in range(k):
                row[j] = a[pivot, j] * unit
            row[pivot] = unit
            for i in range(k):
                share = a[i, pivot]
                a[i, pivot] = 0.0
                for j in range(k):
                    a[i, j] -= share * row[j]
            for j in range(k):
                a[pivot, j] = row[j]
