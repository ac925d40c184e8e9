"""Filter each column of steps x series by coefficients of its own, at a few lags."""

import numpy as np

from distl1.kernels.jit import compiled, frozen


def filtered(series: np.ndarray, lags: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """series[t] - sum over i of coefficients[i] * series[t - lags[i]], with zeros beyond the ends.

    With the lags negated, this is the filter's transpose.
    """
    out = np.array(series, float, order="C")
    _subtract(frozen(series), frozen(lags.astype(np.int64)), frozen(coefficients), out)
    return out


@compiled
def _subtract(series: np.ndarray, lags: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    steps, count = series.shape
    for t in range(steps):
        for i in range(len(lags)):
            then = t - lags[i]
            if 0 <= then < steps:
                for j in range(count):
                    out[t, j] -= weights[i, j] * series[then, j]
