"""Many symmetric tridiagonal systems at once, by Thomas's algorithm."""

import numpy as np

from distl1.kernels.jit import compiled, frozen


def solve(diagonal: np.ndarray, beside: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each column is a system. `beside` has one row less: row t couples unknowns t and t + 1."""
    solution = np.array(right, float, order="C")
    _solve(frozen(diagonal), frozen(beside), solution)
    return solution


@compiled
def _solve(diagonal: np.ndarray, beside: np.ndarray, x: np.ndarray) -> None:
    steps, systems = x.shape
    pivots = diagonal.copy()
    for t in range(1, steps):
        for j in range(systems):
            ratio = beside[t - 1, j] / pivots[t - 1, j]
            pivots[t, j] -= ratio * beside[t - 1, j]
            x[t, j] -= ratio * x[t - 1, j]
    for t in range(steps - 1, -1, -1):
        for j in range(systems):
            later = beside[t, j] * x[t + 1, j] if t + 1 < steps else 0.0
            x[t, j] = (x[t, j] - later) / pivots[t, j]
