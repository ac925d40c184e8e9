"""The range that fitted values must not leave."""

import numpy as np
from numpy.typing import DTypeLike

Bounds = tuple[float | None, float | None]


def clipped(values: np.ndarray, bounds: Bounds | None, dtype: DTypeLike = float) -> np.ndarray:
    """`values`, changed in place so that they lie within the bounds even once cast to `dtype`."""
    if bounds is None:
        return values
    low, high = _ends(bounds)
    if np.dtype(dtype) == np.float32 and low < high:
        with np.errstate(over="ignore"):
            near_low, near_high = np.float32(low), np.float32(high)
        low = float(near_low if float(near_low) >= low else np.nextafter(near_low, near_high))
        high = float(near_high if float(near_high) <= high else np.nextafter(near_high, near_low))
    return np.clip(values, low, high, out=values)


def outside(values: np.ndarray, bounds: Bounds | None) -> np.ndarray:
    low, high = _ends(bounds or (None, None))
    return (values < low) | (values > high)


def _ends(bounds: Bounds) -> tuple[float, float]:
    low, high = bounds
    return -np.inf if low is None else low, np.inf if high is None else high
