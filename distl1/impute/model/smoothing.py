"""Fill along time: the gaps that make both the steps and the levels of a series most likely.

With x(t) the line at time t, the gaps minimise the sum over t of

    |x(t) - x(t - 1)|^2 / (time between them) + reversion * |x(t) - mean(t)|^2,

each in the metric of its own learned covariance. A short gap thus follows its neighbours in time,
and the steps of the other features. A long one reverts to what the other features' levels say.
"""

import numpy as np

from distl1.impute.model.gaussian import Precision
from distl1.kernels import tridiagonal

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-7  # of the first squared gradient
_SHORTEST_STEP = 0.01  # of the usual one
_LONGEST_STEP = 4.0  # likewise, among those that the covariance is learned from


def usual_step(times: np.ndarray) -> float:
    steps = np.diff(np.sort(times))
    return float(np.median(steps[steps > 0])) if steps.any() else 1.0


def increments(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The changes between consecutive steps that are not empty, as if each took the usual time."""
    occupied = ~np.isnan(values).all(axis=1)
    steps = _durations(times[occupied])
    changes = np.diff(values[occupied], axis=0) / np.sqrt(steps)
    return changes[steps[:, 0] <= _LONGEST_STEP * np.median(steps)] if len(steps) else changes


def smooth_together(
    start: np.ndarray,
    gaps: np.ndarray,
    mean: np.ndarray,
    times: np.ndarray,
    of_steps: Precision,
    of_levels: Precision,
    reversion: float,
) -> np.ndarray:
    """`start`, steps x features, with its `gaps` solved for by conjugate gradients."""
    links, pull = 1 / _durations(times), reversion * ~gaps.all(axis=1, keepdims=True)

    def gradient(x: np.ndarray, about: np.ndarray | float) -> np.ndarray:
        found = pull * of_levels.times(x - about)
        flow = links * of_steps.times(np.diff(x, axis=0))
        found[1:] += flow
        found[:-1] -= flow
        return found * gaps

    # Each feature alone is a tridiagonal system, which preconditions the whole.
    system = _system(gaps, links * of_steps.diagonal(), (pull + 1e-9) * of_levels.diagonal())
    x, residual = start.copy(), -gradient(start, mean)
    direction = tridiagonal.solve(*system, residual)
    first = size = float(np.vdot(residual, direction))
    for _ in range(_MOST_ITERATIONS):
        bent = gradient(direction, 0.0)
        curvature = float(np.vdot(direction, bent))
        if size <= _TOLERANCE * first or curvature <= 0:
            break
        x += size / curvature * direction
        residual -= size / curvature * bent
        preconditioned = tridiagonal.solve(*system, residual)
        before, size = size, float(np.vdot(residual, preconditioned))
        direction = preconditioned + size / before * direction
    return x


def smooth_apart(residuals: np.ndarray, times: np.ndarray, reversion: float) -> np.ndarray:
    """The same for each column alone, about a mean of 0: NaN are the gaps to solve for."""
    gaps, known = np.isnan(residuals), np.nan_to_num(residuals)
    links = np.broadcast_to(1 / _durations(times), known[1:].shape)
    pulls = np.zeros_like(known)
    pulls[1:] += links * known[:-1]
    pulls[:-1] += links * known[1:]
    return known + tridiagonal.solve(*_system(gaps, links, reversion), pulls * gaps)


def _durations(times: np.ndarray) -> np.ndarray:
    return np.maximum(abs(np.diff(times)), _SHORTEST_STEP)[:, None]


def _system(
    gaps: np.ndarray, links: np.ndarray, pulls: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    diagonal = np.zeros(gaps.shape) + pulls
    diagonal[1:] += links
    diagonal[:-1] += links
    return diagonal, -links * (gaps[1:] & gaps[:-1])
