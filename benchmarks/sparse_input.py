"""Sparse input: python benchmarks/sparse_input.py [agreement large round tracks ratings]

`--share` shrinks the lines and the entries of `large` and `round` alike. The peers are `implicit`
and `scikit-surprise`. FilmTrust: Guo, Zhang and Yorke-Smith, IJCAI 2013.
"""

import argparse
import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse
from experiments import DATA, EXPERIMENTS, error, synthetic
from threadpoolctl import threadpool_limits
from timing import ratio, times_in_turn

import distl1
from distl1.core.records import Progress
from distl1.execution.limits import thread_count

fit_sparse = partial(distl1.factorize, absent="missing")


def on_dense_panels():
    """While this lasts, a dense input that is mostly gaps keeps its dense panels."""
    return mock.patch("distl1.lowrank.methods.survey._SPARSE_BELOW", 0)


def scattered(shape: tuple[int, int], entries: int, rank: int) -> tuple:
    """A matrix with 10% outliers among about so many entries, and its true factors."""
    rng = np.random.default_rng(0)
    U, V = (rng.standard_normal((size, rank)) for size in shape)
    places = np.sort(rng.integers(shape[0] * shape[1], size=entries))
    places = places[np.diff(places, prepend=-1) > 0]
    rows, columns = (index.astype(np.int32) for index in np.divmod(places, shape[1]))
    values = sum(U[rows, j] * V[columns, j] for j in range(rank))
    hit = rng.random(len(values)) < 0.1
    values[hit] = rng.uniform(-40, 40, hit.sum())
    return scipy.sparse.csr_array((values, (rows, columns)), shape), U, V


def agreement(_share: float) -> None:
    print("| Observed | Method | Noise | Distance between the two fits |\n|---|---|---|---|")
    for missing, method, noise in (
        (0.5, "robust", 0),
        (0.5, "l1", 0),
        (0.5, "dc", 0),
        (0.9, "robust", 0),
        (0.9, "robust", 0.1),
    ):
        X, _ = synthetic((1000, 800), 3, 40, 0, missing=missing, noise=noise)
        seen = ~np.isnan(X)
        sparse = fit_sparse(scipy.sparse.coo_array((X[seen], seen.nonzero())), 3, method=method)
        with on_dense_panels():
            dense = distl1.factorize(X, 3, method=method)
        distance = error(sparse.U @ sparse.V.T, dense.U @ dense.V.T) ** 0.5
        print(f"| {1 - missing:.0%} | {method} | {noise} | {distance:.1e} |")


def recover(share: float) -> tuple:
    """Runs in a process of its own, whose peak includes the input and the making of it."""
    fit_sparse(scattered((300, 300), 20_000, 4)[0], 4)  # It loads the kernels.
    X, U, V = scattered((int(200_000 * share), int(100_000 * share)), int(12e6 * share), 4)
    began = time.perf_counter()
    fit = fit_sparse(X, 4)
    seconds = time.perf_counter() - began
    # |A B'| is that of the product of their triangular factors, so nothing is d x n.
    left, right = (np.linalg.qr(np.hstack(it), "r") for it in ((fit.U, -U), (fit.V, V)))
    size = np.sqrt(np.sum((U.T @ U) * (V.T @ V)))
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    return X.shape, X.nnz, np.linalg.norm(left @ right.T) / size, len(fit.history), seconds, peak


def large(share: float) -> None:
    print("| Matrix | Entries | Relative error | Iterations | Seconds | Peak GiB |")
    print("|---|---|---|---|---|---|")
    times = []
    for size in (share / 10, share):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            (d, n), entries, miss, iterations, seconds, peak = pool.submit(recover, size).result()
        print(f"| {d} x {n} | {entries} | {miss:.1e} | {iterations} | {seconds:.1f} | {peak:.2f} |")
        times.append(seconds)
    print(f"Ten times the entries take {times[1] / times[0]:.1f} times as long.")


def one_round(share: float) -> None:
    """A round is all that lies between two reports of progress. Both update both factors."""
    from implicit.cpu.als import AlternatingLeastSquares

    X = scattered((int(200_000 * share), int(100_000 * share)), int(10e6 * share), 16)[0]
    confidences = scipy.sparse.csr_matrix(abs(X), dtype=np.float32)
    ours, theirs = [], []
    for _ in range(3):
        marks: list[float] = []
        fit_sparse(X, 16, max_iter=6, progress=partial(_mark, marks))
        ours.append(np.median([b - a for a, b in pairwise(marks)]))
        seconds: list[float] = []
        with threadpool_limits(1, "blas"):  # as its manual asks
            AlternatingLeastSquares(16, use_cg=False, iterations=3, num_threads=thread_count()).fit(
                confidences, show_progress=False, callback=lambda _, s, __, to=seconds: to.append(s)
            )
        theirs.append(np.median(seconds))
    print(
        f"{X.nnz} entries, {thread_count()} threads: a round takes {np.median(ours):.2f} s "
        f"and an iteration of implicit's Cholesky ALS {np.median(theirs):.2f} s, "
        + ratio(np.array(theirs), np.array(ours))
    )


def _mark(marks: list[float], progress: Progress) -> None:
    if progress.phase == "anneal":
        marks.append(time.perf_counter())


def tracks(_share: float) -> None:
    X, truth = EXPERIMENTS["E10"].make(0)
    errors = {}

    def sparse() -> None:
        fit = distl1.factorize(X, 4)
        errors["sparse"] = error(fit.U @ fit.V.T, truth)

    def dense() -> None:
        with on_dense_panels():
            fit = distl1.factorize(X, 4)
        errors["dense"] = error(fit.U @ fit.V.T, truth)

    slow, fast = times_in_turn(dense, sparse, runs=6)[:, 1:]  # The first turn loads the kernels.
    print(
        f"E10 takes {np.median(slow):.2f} s on dense panels (error {errors['dense']:.2e}) and "
        f"{np.median(fast):.2f} s on sparse ones ({errors['sparse']:.2e}), {ratio(slow, fast)}"
    )


def ratings(_share: float) -> None:
    """Where a user or a film has no rating left, the fit says nothing, and the median stands in."""
    import pandas as pd
    import surprise

    table = pd.read_csv(DATA / "ratings/filmtrust.txt", sep=" ", names=["user", "film", "stars"])
    table = table.groupby(["user", "film"], as_index=False).median()
    rows, columns, stars = table.user.values - 1, table.film.values - 1, table.stars.values
    shape, bounds = (rows.max() + 1, columns.max() + 1), (0.5, 4.0)
    print("| Split | Rank | distl1 | Surprise's SVD | Ratio |\n|---|---|---|---|---|")
    found = []
    for seed in range(5):
        hidden = np.random.default_rng(seed).random(len(table)) < 0.2
        X = scipy.sparse.coo_array((stars[~hidden], (rows[~hidden], columns[~hidden])), shape)
        fit = fit_sparse(X, "auto", center="both", bounds=bounds)
        ours = np.nan_to_num(fit.predict(rows[hidden], columns[hidden]), nan=np.median(X.data))
        known = surprise.Dataset.load_from_df(table[~hidden], surprise.Reader(rating_scale=bounds))
        peer = surprise.SVD(random_state=seed).fit(known.build_full_trainset())
        theirs = [peer.predict(user, film).est for user, film, _ in table[hidden].values]
        a, b = (np.mean(abs(predicted - stars[hidden])) for predicted in (ours, theirs))
        print(f"| {seed} | {fit.rank} | {a:.4f} | {b:.4f} | {a / b:.3f} |")
        found.append((a, b))
    a, b = np.mean(found, axis=0)
    print(f"| Mean | | {a:.4f} | {b:.4f} | {a / b:.3f} |")


PARTS = {
    "agreement": agreement,
    "large": large,
    "round": one_round,
    "tracks": tracks,
    "ratings": ratings,
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--share", type=float, default=1.0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", distl1.ConvergenceWarning)
    warnings.simplefilter("ignore", distl1.InputWarning)
    for part in arguments.parts:
        print(f"\n## {part}\n")
        PARTS[part](arguments.share)


if __name__ == "__main__":
    main()
