"""Times of calls that are to be compared, on a machine whose speed may drift."""

import time
from collections.abc import Callable

import numpy as np


def times_in_turn(*calls: Callable[[], object], runs: int = 7) -> np.ndarray:
    """Seconds, calls x runs. The calls take turns, so that a slow spell hits them alike."""
    seconds = np.empty((len(calls), runs))
    for run in range(runs):
        for index, call in enumerate(calls):
            began = time.perf_counter()
            call()
            seconds[index, run] = time.perf_counter() - began
    return seconds


def ratio(slow: np.ndarray, fast: np.ndarray) -> str:
    """The median of the ratios within a turn, and their range."""
    ratios = np.divide(slow, fast)
    return f"{np.median(ratios):.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"
