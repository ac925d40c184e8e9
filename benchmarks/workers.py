"""What a second worker gains, beside what a second process gains that shares nothing.

    python benchmarks/workers.py [--runs N] [--folder DIR]

Each of the processes fits the same matrix as the workers, by itself and on one thread. Starting and
compiling are left out.
"""

import argparse
import os
import tempfile
import time

import numpy as np
from stores import LONG
from timing import ratio

import distl1
from distl1.execution.cluster import connect
from distl1.lowrank.methods import warm_up


def timed_fit(path: str, client: object = False) -> tuple[float, float]:
    began = time.perf_counter()
    fit = distl1.factorize(path, LONG.rank, client=client)
    return time.perf_counter() - began, fit.objective


def on_workers(path: str, count: int) -> tuple[float, float]:
    with connect(workers=count, memory_limit="1GiB") as client:
        client.run(warm_up)
        return timed_fit(path, client)


def by_itself(path: str) -> float:
    os.environ["DISTL1_THREADS"] = "1"
    return timed_fit(path)[0]


def gain_of_sharing_nothing(path: str) -> float:
    """Virtual cores may share a real one, and all cores share the memory."""
    with connect(workers=2, memory_limit="1GiB") as client:
        client.run(warm_up)
        (alone,) = client.run(by_itself, path, workers=list(client.nthreads())[:1]).values()
        return 2 * alone / max(client.run(by_itself, path).values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3, help="turns of the set-ups")
    parser.add_argument("--lines", type=int, default=LONG.lines)
    parser.add_argument("--folder", help="that keeps the stores for the next run")
    options = parser.parse_args()
    warm_up()
    with tempfile.TemporaryDirectory() as temporary:
        path = LONG._replace(lines=options.lines).write(options.folder or temporary)
        gains, limits, objectives = [], [], set()
        for _ in range(options.runs):
            (one, first), (two, second) = on_workers(path, 1), on_workers(path, 2)
            gains.append(one / two)
            limits.append(gain_of_sharing_nothing(path))
            objectives |= {first, second}
            print(
                f"1 worker {one:.1f} s, 2 workers {two:.1f} s; alone {limits[-1]:.2f}x", flush=True
            )
    shares = np.divide(gains, limits)
    print(
        f"two workers gain {ratio(np.array(gains), 1)}, two processes {ratio(np.array(limits), 1)}"
    )
    checks = {
        f"the one over the other: {ratio(shares, 1)} >= 0.9": np.median(shares) >= 0.9,
        "all runs end with the same objective": len(objectives) == 1,
    }
    for claim, holds in checks.items():
        print(f"{'met' if holds else 'MISSED':<8}{claim}")


if __name__ == "__main__":
    main()
