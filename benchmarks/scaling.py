"""Two cores beside one, and a sweep at ten times the size: python benchmarks/scaling.py"""

import os
import time
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
from experiments import faces, synthetic
from timing import ratio, times_in_turn

import distl1
from distl1.lowrank.methods import passes, warm_up


def fit_on(cores: int, X: np.ndarray) -> None:
    os.environ["DISTL1_THREADS"] = str(cores)
    distl1.factorize(X, 20)
    del os.environ["DISTL1_THREADS"]


@patch.object(passes, "suit", lambda *_: False)
def iteration_seconds(X: np.ndarray, method: str, phase: str) -> float:
    """The median time of such an iteration on the whole matrix, not on a sample of it."""
    ends: list[tuple[str, float]] = []
    distl1.factorize(
        X,
        5,
        method=method,
        max_iter=3 if method == "dc" else None,
        progress=lambda step: ends.append((step.phase, time.perf_counter())),
    )
    phases, times = zip(*ends, strict=True)
    return float(np.median(np.diff(times)[np.array(phases[1:]) == phase]))


def main() -> None:
    warnings.simplefilter("ignore", distl1.ConvergenceWarning)
    X, _ = faces(0.2, 0)
    warm_up()
    one, two = times_in_turn(partial(fit_on, 1, X), partial(fit_on, 2, X), runs=11)
    print(f"E5: one core {np.median(one):.2f} s, two {np.median(two):.2f} s: {ratio(one, two)}\n")

    shapes = (3000, 2000), (30000, 2000), (3000, 20000)
    matrices = [synthetic(shape, 5, 40, 0, noise=0.1)[0] for shape in shapes]
    print("| | 3000 x 2000 | 10x the rows | 10x the columns |\n|---|---|---|---|")
    for method, phase in (("robust", "anneal"), ("robust", "sweep"), ("dc", "sweep")):
        turns = [[iteration_seconds(X, method, phase) for X in matrices] for _ in range(3)]
        base, *larger = np.transpose(turns)
        ratios = " | ".join(ratio(seconds, base) for seconds in larger)
        print(f"| `{method}`, {phase} | {1e3 * np.median(base):.0f} ms | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
