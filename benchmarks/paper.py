"""Rerun the paper's tables beside the peers: python benchmarks/paper.py [E1 E5 ...] [--cap S]

Each cell runs in a process of its own, on all cores, after an untimed call on a small matrix.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection

import numpy as np
import peers
from experiments import EXPERIMENTS, Experiment, error, synthetic, tracks

import distl1

DC_SWEEPS = 50


def ours(method: str, X: np.ndarray, rank: int) -> np.ndarray:
    """The product is part of the time, as it is for the peers."""
    warnings.simplefilter("ignore")
    fit = distl1.factorize(X, rank, method=method, max_iter=DC_SWEEPS if method == "dc" else None)
    return fit.U @ fit.V.T


METHODS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "default": partial(ours, "robust"),
    "l1": partial(ours, "l1"),
    "dc": partial(ours, "dc"),
    "SVD": peers.truncated_svd,
    "rpca": peers.accelerated_projections,
    "pyrpca": peers.principal_component_pursuit,
    "RegL1-ALM": peers.regl1_alm,
}
COMPLETE_ONLY, GAPS_ONLY = {"rpca", "pyrpca"}, {"RegL1-ALM"}


def mean_residual(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.nanmean(np.abs(estimate - truth)))


def run(method: str, experiment: Experiment, score: Callable, results: Connection) -> None:
    METHODS[method](synthetic((40, 30), 2, 5, 0)[0], 2)
    for seed in range(experiment.seeds):
        X, truth = experiment.make(seed)
        if method in (COMPLETE_ONLY if np.isnan(X).any() else GAPS_ONLY):
            return
        results.send(None)
        began = time.perf_counter()
        estimate = METHODS[method](X, experiment.rank)
        seconds = time.perf_counter() - began
        results.send((seconds, score(estimate, truth)))


def cell(method: str, experiment: Experiment, score: Callable, cap: float) -> str:
    context = multiprocessing.get_context("spawn")
    results, sender = context.Pipe(duplex=False)
    process = context.Process(target=run, args=(method, experiment, score, sender))
    process.start()
    sender.close()
    runs = []
    try:
        while results.recv() is None:
            if not results.poll(cap):
                process.kill()
                return f"stopped at {cap:g} s"
            runs.append(results.recv())
    except EOFError:
        pass
    process.join()
    if process.exitcode or not runs:
        return "failed" if process.exitcode else "-"
    seconds, scores = np.array(runs).T
    return f"{experiment.summary(scores):.3g} in {np.median(seconds):.3g} s"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compile_seconds() -> float:
    code = (
        "import time, distl1.lowrank.methods as m; t = time.time(); "
        "m.warm_up(); print(time.time() - t)"
    )
    with tempfile.TemporaryDirectory() as empty:
        env = {**os.environ, "NUMBA_CACHE_DIR": empty}
        return float(subprocess.check_output([sys.executable, "-c", code], env=env))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*EXPERIMENTS, "clean", "compile"])
    parser.add_argument("--cap", type=float, default=60, help="seconds that one fit may take")
    options = parser.parse_args()

    print(f"Error (the squared ratio) and time of a fit. dc stops after {DC_SWEEPS} sweeps.\n")
    row("", "paper", *METHODS)
    row(*["---"] * (2 + len(METHODS)))
    for name in (name for name in options.names if name in EXPERIMENTS):
        experiment = EXPERIMENTS[name]
        row(name, experiment.paper, *(cell(m, experiment, error, options.cap) for m in METHODS))
    if "clean" in options.names:
        print("\nMean absolute residual on the clean tracks.\n")
        methods = ["l1", "dc", "RegL1-ALM"]
        row("", *methods)
        row(*["---"] * (1 + len(methods)))
        for name, rank in (("dino_trimmed", 4), ("dino", 4), ("giraffe", 6)):
            experiment = Experiment(partial(tracks, name, 0.0), rank, np.nan)
            row(name, *(cell(m, experiment, mean_residual, options.cap) for m in methods))
    if "compile" in options.names:
        print(
            f"\nCompiling every kernel, for float32 and float64: {compile_seconds():.1f} s, once."
        )


if __name__ == "__main__":
    main()
