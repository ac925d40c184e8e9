"""Matrices beyond memory, on two workers of 1 GiB.

    python benchmarks/out_of_core.py [CASE ...] [--scale SHARE] [--folder DIR]

The full size needs about 20 GiB of disk. Stores in `--folder` are kept for the next run. Peaks and
traffic are read from Linux's /proc.
"""

import argparse
import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import psutil
import zarr
from stores import LONG, Matrix

import distl1
from distl1.execution.cluster import connect
from distl1.lowrank.methods import passes, warm_up
from distl1.storage.checkpoint import read_checkpoint

WORKERS, LIMIT = 2, "1GiB"
HUGE = Matrix(lines=18_000_000, length=64, rank=8, chunk=100_000)
MiB = 2**20


def claim(holds: bool, text: str) -> None:
    print(f"{'met' if holds else 'MISSED':<8}{text}", flush=True)


def timed(call: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


@contextlib.contextmanager
def cluster():
    with connect(workers=WORKERS, memory_limit=LIMIT) as client:
        warm_up()
        client.run(warm_up)
        yield client


def beside_the_peers(matrix: Matrix, folder: str) -> None:
    """A plain pass is `nansum`, timed before and after. The SVD takes gaps for zeros."""
    path, phases = matrix.write(folder), set()
    X = da.from_zarr(path)
    with cluster() as client, tempfile.TemporaryDirectory(dir=folder) as place:

        def plain() -> float:
            return timed(lambda: client.compute(da.nansum(X)).result())[0]

        def svd() -> tuple[np.ndarray, ...]:
            zeroed = da.where(da.isnan(X), 0, X)
            with client.as_current(), dask.config.set(scheduler=client):
                options = {"n_power_iter": 1, "seed": 0, "compute": True}
                return dask.compute(*da.linalg.svd_compressed(zeroed, matrix.rank, **options))

        plain()  # Now the store is in the page cache for all.
        before = plain()
        options = {"output": f"{place}/fit", "progress": lambda at: phases.add(at.phase)}
        ours, fit = timed(lambda: distl1.factorize(path, matrix.rank, client=client, **options))
        one_pass, error = (before + plain()) / 2, matrix.error_of(fit)
        theirs, (U, s, Vt) = timed(svd)
    print("\n{} x {}: a plain pass takes {:.1f} s".format(*X.shape, one_pass))
    claim(ours <= 5 * one_pass, f"distl1: {ours:.1f} s, {ours / one_pass:.2f} passes <= 5")
    peer = f"{theirs:.1f} s, {theirs / one_pass:.2f} passes, error {matrix.error(U * s, Vt.T):.2g}"
    claim(ours <= theirs, f"no longer than svd_compressed: {peer}")
    claim(error <= 1.3e-5, f"error {error:.2g} <= 1.3e-5")
    claim("staging" not in phases, "no staged copy")
    print(f"{'':<8}{1e9 * WORKERS * ours / matrix.entries:.0f} ns of a worker for each entry")


def command(*arguments: object, kill_when: Callable[[], bool] = lambda: False) -> float:
    """Run `distl1`, print its time and peaks, and return the highest."""
    line, peaks = [sys.executable, "-m", "distl1", *map(str, arguments)], {}
    began, driver = time.perf_counter(), psutil.Popen(line, stdout=subprocess.DEVNULL)
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, TypeError):  # They come and go.
            family = [driver, *driver.children(recursive=True)]
            for process in family:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks[process.pid] = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
            for process in family if kill_when() else ():
                process.kill()
        time.sleep(0.1)
    seconds, own = time.perf_counter() - began, peaks.pop(driver.pid)
    if driver.returncode not in (0, -9):
        raise SystemExit(f"{arguments[0]} failed")
    workers = f", a worker {max(peaks.values()):.0f} MiB" if peaks else ""
    name = f"{arguments[0]}{', killed' if driver.returncode else ''}"
    print(f"{'':<8}{name}: {seconds:.0f} s, the driver {own:.0f} MiB{workers}", flush=True)
    return max([own, *peaks.values()])


def huge_factor(matrix: Matrix, folder: str) -> None:
    """The kill comes in the pass over the lines, once a tenth of U has been written."""
    path, size = matrix.write(folder), 8 * matrix.lines * matrix.rank
    print(f"\n{matrix.lines} x {matrix.length}, rank {matrix.rank}: U takes {size / MiB:.0f} MiB")
    with tempfile.TemporaryDirectory(dir=folder) as place:
        out, filled = Path(place, "fit"), Path(place, "filled.zarr")
        fit = "fit", path, "--rank", matrix.rank, "-o", out, "--workers", WORKERS
        fit += "--memory-limit", LIMIT

        def is_under_way() -> bool:
            return sum(file.stat().st_size for file in out.glob(".lines/*/[0-9]*")) > size / 10

        peaks = [command(*fit, kill_when=is_under_way)]
        stopped = read_checkpoint(str(out)).progress
        peaks += [command(*fit, "--resume"), command("export", out, filled, "--what", "imputed")]
        result, last = distl1.load(out), zarr.open_group(filled)["imputed"][-1000:]
        claim(max(peaks) <= 1024, f"no process above 1 GiB: {max(peaks):.0f} MiB")
        claim(result.converged, f"resumed from iteration {stopped.iteration}, and converged")
        claim(np.all(last == result.impute()[-1000:].compute()), "the export ends as the view does")
        print(f"{'':<8}error {matrix.error_of(result):.2g}")


def traffic(matrix: Matrix, folder: str) -> None:
    """Both have a full-sized sample. What the workers send each other counts too."""
    print("\nAll traffic of a fit")
    for share in (16, 4):
        part = matrix._replace(lines=matrix.lines // share)
        path = part.write(folder)
        with cluster() as client, tempfile.TemporaryDirectory(dir=folder) as place:
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            distl1.factorize(path, part.rank, client=client, output=f"{place}/fit")
            sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
        size = 8 * part.lines * part.rank / MiB
        print(f"{'':<8}U of {size:.0f} MiB: {sent / MiB:.0f} MiB", flush=True)


def dc_across_chunks(matrix: Matrix, folder: str) -> None:
    path, options = matrix.write(folder), {"method": "dc", "max_iter": 3}
    with cluster() as client, patch.object(passes, "are_quicker", lambda *_: True):
        seconds, across = timed(
            lambda: distl1.factorize(path, matrix.rank, client=client, **options)
        )
    with patch.object(passes, "suit", lambda *_: False):
        X = zarr.open_array(path)[...]
        in_memory, whole = timed(lambda: distl1.factorize(X, matrix.rank, **options))
    apart = max(abs(across.U - whole.U).max(), abs(across.V - whole.V).max())
    print(f"\ndc on {matrix.lines} x {matrix.length}: {seconds:.0f} s, in memory {in_memory:.0f} s")
    claim(apart < 1e-9, f"the factors differ by at most {apart:.1g}")


def on_both_sides(matrix: Matrix, folder: str) -> None:
    """What a matrix costs for which no sample will do."""
    path, marks = matrix.write(folder), []
    with cluster() as client, patch.object(passes, "suit", lambda *_: False):
        began = time.perf_counter()
        options = {
            "scratch": folder,
            "progress": lambda at: marks.append((at, time.perf_counter())),
        }
        seconds, fit = timed(lambda: distl1.factorize(path, matrix.rank, client=client, **options))
    staging = max((when for at, when in marks if at.phase == "staging"), default=began) - began
    each = 1e9 * WORKERS / matrix.entries
    print(f"\n{matrix.lines} x {matrix.length} on both sides' panels: {seconds:.0f} s")
    print(f"{'':<8}{len(fit.history)} iterations, error {matrix.error_of(fit):.2g}")
    print(
        f"{'':<8}{each * seconds:.0f} ns of a worker for each entry, {each * staging:.0f} to stage"
    )


CASES = {
    "long": (beside_the_peers, LONG),
    "wide": (beside_the_peers, LONG._replace(is_wide=True)),
    "huge": (huge_factor, HUGE),
    "growth": (traffic, HUGE),
    "dc": (dc_across_chunks, Matrix(lines=300_000, length=64, rank=4, chunk=25_000)),
    "whole": (on_both_sides, LONG._replace(lines=100_000)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {[*CASES]}; by default all")
    parser.add_argument("--scale", type=float, default=1, help="a share of the lines")
    parser.add_argument("--folder", help="for the stores")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    warnings.simplefilter("ignore", distl1.ConvergenceWarning)
    folder = options.folder or tempfile.mkdtemp()
    try:
        for case, matrix in (CASES[name] for name in options.cases or CASES):
            case(matrix._replace(lines=int(options.scale * matrix.lines)), folder)
    finally:
        if not options.folder:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
