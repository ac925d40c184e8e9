"""The change of basis that leaves the least of two factors below zero, and their product as it is.

Where non-negative factors exist, Gauss-Newton steps on the k x k change find them in tens of
rounds. Alternating least squares takes thousands, as the few lines below zero hardly pull.
"""

import numpy as np

from distl1.lowrank.methods.nonnegative.target import Pair

_ROUNDS = 250
_CHEAP_RANK = 20  # above it, solving for the k x k unknowns takes most of a round
_DAMPING = 3e-4  # of the mean curvature
_STEP_LENGTHS = 0.5 ** np.arange(12)
_WORTHWHILE = 1e-3  # the least gain of a full step, as a share of the squares below zero


def turned(U: np.ndarray, V: np.ndarray, negligible: float) -> Pair:
    """Each component should be as long in U as in V. `negligible` is a sum of squares."""
    left = _below_zero(U, V)
    for _ in range(_ROUNDS if len(U) <= _CHEAP_RANK else _ROUNDS // 5):
        if left <= negligible:
            break
        step = _newton_step(U, V)
        for length in _STEP_LENGTHS:
            change = np.eye(len(U)) + length * step
            tried = change @ U, np.linalg.pinv(change).T @ V
            if (less := _below_zero(*tried)) < (1 - _WORTHWHILE * length) * left:
                break
        else:
            break
        (U, V), left = tried, less
    return U, V


def _below_zero(*factors: np.ndarray) -> float:
    return sum(float(np.sum(factor[factor < 0] ** 2)) for factor in factors)


def _newton_step(U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The D for which the negative entries of U + D U and V - D' V have the least squares."""
    k = len(U)
    curvature, pull = np.zeros((k, k, k, k)), np.zeros((k, k))
    for j in range(k):
        in_u, in_v = (lines @ lines.T for lines in (U[:, U[j] < 0], V[:, V[j] < 0]))
        curvature[j, :, j, :] += in_u
        curvature[:, j, :, j] += in_v
        pull[j] -= in_u[j]
        pull[:, j] += in_v[j]
    # The diagonal would only shrink one factor at the other's cost.
    mixing = ~np.eye(k, dtype=bool)
    system, step = curvature[mixing][:, mixing], np.zeros((k, k))
    system.flat[:: len(system) + 1] += _DAMPING * np.trace(curvature.reshape(k * k, -1)) / k**2
    step[mixing] = np.linalg.solve(system, pull[mixing])
    return step
