"""Worker processes against threads, on the faces repeated to 10x the rows.

    python benchmarks/workers.py [--data DIR] [--repeats N]

The faces are from Extended Yale B (Georghiades, Belhumeur and Kriegman, PAMI 2001; Lee, Ho and
Kriegman, PAMI 2005). Starting the workers and compiling are left out of the times.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr

import distl1
from distl1.execution.cluster import connect
from distl1.methods import warm_up

RANK = 20
SETUPS = {"2 threads": None, "2 workers": 2, "1 worker": 1}


def write_faces(path, data, repeats):
    """Each copy gets its own 20% of dead pixels."""
    faces, _ = distl1.read(f"{data}/faces/*/*E[+-]??.pgm").read(slice(None), slice(None))
    X, rng = np.tile(faces.astype("u1"), (repeats, 1)), np.random.default_rng(0)
    dead = rng.random(X.shape, "f4") < 0.2
    X[dead] = 255 * rng.integers(2, size=dead.sum(), dtype="u1")
    zarr.create_array(path, data=X, chunks=(4032, X.shape[1]))
    return X.shape


def timed_fit(path, workers):
    with connect(workers=workers, memory_limit="4GiB") as client:
        client.run(warm_up) if client else warm_up()
        began = time.perf_counter()
        fit = distl1.factorize(path, RANK, client=client or False)
        return time.perf_counter() - began, fit


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", default=Path(__file__).resolve().parents[2] / "shared/data")
    parser.add_argument("--repeats", type=int, default=10, help="copies of the faces")
    parser.add_argument("--runs", type=int, default=3, help="the best of so many counts")
    options = parser.parse_args()
    os.environ["DISTL1_THREADS"] = "2"
    times, objectives = {name: [] for name in SETUPS}, set()
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/X.zarr"
        print("{} x {}, rank {}".format(*write_faces(path, options.data, options.repeats), RANK))
        for _ in range(options.runs):
            for name, workers in SETUPS.items():
                seconds, fit = timed_fit(path, workers)
                times[name].append(seconds)
                objectives.add(fit.objective)
                print(f"{name:<11}{seconds:6.2f} s, {len(fit.history)} iterations", flush=True)
    threads, two, one = (min(each) for each in times.values())
    checks = {
        f"2 workers take {two / threads:.2f}x the time of 2 threads (<= 1.3)": two <= 1.3 * threads,
        f"2 workers are {one / two:.2f}x as fast as 1 (>= 1.7)": one >= 1.7 * two,
        "all runs end with the same objective": len(objectives) == 1,
    }
    for claim, holds in checks.items():
        print(f"{'met' if holds else 'MISSED':<11}{claim}")


if __name__ == "__main__":
    main()
