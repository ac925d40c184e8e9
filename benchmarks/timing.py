"""Times of calls that are to be compared."""

import time
from collections.abc import Callable


def best_times(*calls: Callable[[], object], runs: int = 5) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell hits them alike."""
    best = [float("inf")] * len(calls)
    for _ in range(runs):
        for index, call in enumerate(calls):
            began = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - began)
    return best
