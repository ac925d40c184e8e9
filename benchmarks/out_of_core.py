"""Factor matrices that are larger than the workers' memory, and hold the peaks against the plan.

    python benchmarks/out_of_core.py [CASE ...] [--rows N] [--folder DIR]

The full size needs about 24 GiB of disk. Peaks and traffic are read from Linux's /proc, and the
traffic is that of the whole loopback interface, so keep the machine quiet.
"""

import argparse
import itertools
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zarr

import distl1
from distl1.api.resources import Resources
from distl1.execution.cluster import connect
from distl1.records import Method, Progress, Settings

RANK, WORKERS, LIMIT = 5, 2, "1GiB"
CHUNK_ENTRIES = 2**22
MiB, GiB = 2**20, 2**30

Shape = tuple[int, int]
Result = dict[str, Any]


def true_factors(shape: Shape) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [rng.standard_normal((lines, RANK)) for lines in shape]


def write_matrix(path: str, shape: Shape) -> None:
    """float32 in row chunks, with 10% outliers and 20% missing."""
    U, V = true_factors(shape)
    step = max(CHUNK_ENTRIES // shape[1], 1)
    array = zarr.create_array(path, shape=shape, chunks=(step, shape[1]), dtype="f4")

    def write(top: int) -> None:
        rng = np.random.default_rng([1, top])
        block = (U[top : top + step] @ V.T).astype("f4")
        outliers = rng.random(block.shape, "f4") < 0.1
        block[outliers] = rng.uniform(-40, 40, outliers.sum())
        block[rng.random(block.shape, "f4") < 0.2] = np.nan
        array[top : top + step] = block

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(0, shape[0], step)))


def squared_error(fit: distl1.Factorization, shape: Shape) -> float:
    """|truth - UV'|^2 / |truth|^2, from the factors alone."""

    def norm(left: np.ndarray, right: np.ndarray) -> float:
        return np.sum((np.linalg.qr(left, "r") @ np.linalg.qr(right, "r").T) ** 2)

    U, V = true_factors(shape)
    return norm(np.hstack([U, -fit.U]), np.hstack([V, fit.V])) / norm(U, V)


def peak_memory() -> int:
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(path: str, method: Method, scratch: str) -> Result:
    """Runs in a process of its own, so that the driver's peak is this fit's."""
    source, marks = distl1.read(path), []
    with connect(workers=WORKERS, memory_limit=LIMIT) as client:
        plan = Resources.checked(client, None, scratch).plan(source, Settings(RANK, method))
        pids = client.run(os.getpid)
        workers = [psutil.Process(pid) for pid in pids.values()]

        def mark(progress: Progress) -> None:
            read = sum(worker.io_counters().read_chars for worker in workers if worker.is_running())
            sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            marks.append((progress.phase, np.array([time.perf_counter(), read, sent])))

        began = time.perf_counter()
        fit = distl1.factorize(
            source, RANK, method=method, client=client, scratch=scratch, progress=mark
        )
        seconds = time.perf_counter() - began
        peaks = max(client.run(peak_memory).values()), peak_memory()
        restarts = len(set(pids.values()) - set(client.run(os.getpid).values()))
    steps = {}
    for (_, before), (phase, after) in itertools.pairwise(marks):
        steps.setdefault(phase, []).append(after - before)
    return {
        "plan": plan,
        "seconds": seconds,
        "staging": sum(step[0] for step in steps.pop("staging", [])),
        "steps": {
            phase: (len(each), *map(statistics.median, zip(*each, strict=True)))
            for phase, each in steps.items()
        },
        "peaks": peaks,
        "restarts": restarts,
        "error": squared_error(fit, source.shape),
    }


def run(folder: str | None, shape: Shape, methods: tuple[Method, ...] = ("robust",)) -> Result:
    with tempfile.TemporaryDirectory(dir=folder) as place:
        write_matrix(f"{place}/X.zarr", shape)
        for method in methods:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                result = process.submit(measure, f"{place}/X.zarr", method, place).result()
            show(method, result)
    return result


def show(method: Method, result: Result) -> None:
    plan, (worker, driver) = result["plan"], result["peaks"]
    print(f"\n== {method}, {4 * np.prod(plan.shape) / GiB:.2f} GiB\n{plan.describe()}")
    print(f"time:          {result['seconds']:.1f} s, of which staging {result['staging']:.1f} s")
    for phase, (count, seconds, read, sent) in result["steps"].items():
        print(
            f"{phase + ':':<15}{count} iterations, the median in {seconds:.2f} s, "
            f"reading {read / MiB:.0f} MiB and sending {sent / MiB:.0f} MiB"
        )
    checks = {
        f"error {result['error']:.1e} < 1e-10": result["error"] < 1e-10,
        f"worker peak {worker / MiB:.0f} MiB <= {plan.peak / MiB:.0f} planned": worker <= plan.peak,
        f"driver peak {driver / MiB:.0f} MiB <= {plan.driver_peak / MiB:.0f} planned, < 1 GiB": (
            driver <= min(plan.driver_peak, GiB)
        ),
        f"{result['restarts']} worker restarts": not result["restarts"],
    }
    for claim, holds in checks.items():
        print(f"{'met' if holds else 'MISSED':<15}{claim}", flush=True)


def show_growth(small: Result, large: Result) -> None:
    ratio = large["seconds"] / small["seconds"]
    print(f"\n== 10x the rows\n{'met' if ratio <= 12 else 'MISSED':<15}time x{ratio:.1f} <= 12")
    planned = (
        large["plan"].factors - small["plan"].factors,
        large["plan"].driver_peak - small["plan"].driver_peak,
    )
    growths = np.subtract(large["peaks"], small["peaks"])
    for name, growth, factors in zip(("worker", "driver"), growths, planned, strict=True):
        print(
            f"{'met' if growth <= factors else 'MISSED':<15}{name} peak {growth / MiB:+.0f} MiB "
            f"<= {factors / MiB:+.0f} MiB planned for the factors"
        )


def show_projection(
    result: Result, total: float = 1e12, workers: int = 100, link: float = 1.25e9
) -> None:
    """Scale the measured costs to 1 TB, with a driver that has a 10 Gbit/s link."""
    plan, steps = result["plan"], result["steps"]
    size = 4 * np.prod(plan.shape, dtype=float)
    scale = total / size * WORKERS / workers
    iterations = sum(count for count, *_ in steps.values())
    computing = (result["seconds"] - result["staging"]) * scale
    print(f"\n== projection, not measured: 1 TB, rank {RANK}, {workers} workers of one core")
    print(f"staging:       {result['staging'] * scale:.0f} s, writing {2 * total / 1e12:g} TB")
    print(f"computing:     {computing:.0f} s for {iterations} iterations")
    print(f"scratch:       must serve {2 * total * iterations / computing / 1e9:.0f} GB/s in all")
    for columns in (500_000, 2048):
        factors = 8 * RANK * (total / 4 / columns + columns)
        sent = factors * (workers + 2)
        print(
            f"{total / 4 / columns:,.0f} x {columns:,}: the factors take {factors / 1e9:.2f} GB; "
            f"an iteration computes for {computing / iterations:.0f} s, and the driver sends "
            f"{sent / 1e9:.0f} GB in {sent / link:.0f} s"
        )


def main() -> None:
    cases = ["large", "transpose", "methods", "growth"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {cases}; by default all")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=2048)
    parser.add_argument("--folder", help="for the matrix and its scratch copy")
    options = parser.parse_args()
    chosen, rows, columns = set(options.cases or cases), options.rows, options.columns
    if unknown := chosen - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    if chosen & {"large", "growth"}:
        large = run(options.folder, (rows, columns))
        show_projection(large)
    if "growth" in chosen:
        show_growth(run(options.folder, (rows // 10, columns)), large)
    if "transpose" in chosen:
        run(options.folder, (columns, rows))
    if "methods" in chosen:
        run(options.folder, (rows // 4, columns), ("robust", "l1", "dc"))


if __name__ == "__main__":
    main()
