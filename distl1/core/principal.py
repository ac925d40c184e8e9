"""The same low-rank matrix, written in its principal axes."""

import numpy as np


def principal_axes(U: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD (left, singular values, right) of U @ V.T, without forming that product.

    The largest entry of each left vector is positive, so the signs do not depend on the start.
    """
    (left, left_core), (right, right_core) = np.linalg.qr(U), np.linalg.qr(V)
    left_rotation, singular, right_rotation = np.linalg.svd(left_core @ right_core.T)
    left, right = left @ left_rotation, right @ right_rotation.T
    signs = np.array([np.sign(axis[abs(axis).argmax()]) for axis in left.T])
    left *= signs
    right *= signs
    return left, singular, right
