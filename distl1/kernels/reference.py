"""The closed form in plain NumPy: Lemma 1 and Theorems 2 and 3 of Meng and Xu."""

import numpy as np


def weighted_median(e: np.ndarray, u: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
    """For each line of `e` (lines x length), the lowest v that minimises sum |w (e - u v)|.

    NaN in `e` is missing. A line on which v has no effect gives NaN.

    >>> weighted_median(np.array([[2.0, -3.0, 100.0]]), np.array([1.0, -1.0, 1.0]))
    array([3.])
    """
    weight = np.where(np.isnan(e), 0.0, np.abs(u if w is None else w * u))
    ratio = np.divide(e, u, out=np.full(e.shape, np.inf), where=weight > 0)
    order = np.argsort(ratio, axis=1)
    cumulative = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    total = cumulative[:, -1]
    middle = np.argmax(cumulative >= total[:, None] / 2, axis=1)
    lines = np.arange(len(e))
    return np.where(total > 0, ratio[lines, order[lines, middle]], np.nan)
