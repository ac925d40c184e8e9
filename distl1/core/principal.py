"""The same low-rank matrix, written in its principal axes."""

import numpy as np


def principal_axes(U: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD (left, strengths, right) of U @ V.T, which is never built.

    The largest entry of each left vector is positive, so the signs do not depend on the start.
    """
    (left, left_core), (right, right_core) = np.linalg.qr(U), np.linalg.qr(V)
    left_turn, strengths, right_turn = np.linalg.svd(left_core @ right_core.T)
    left, right = left @ left_turn, right @ right_turn.T
    signs = np.array([np.sign(axis[abs(axis).argmax()]) for axis in left.T])
    left *= signs
    right *= signs
    return left, strengths, right
