"""Ten updates beside one fit of all columns: python benchmarks/updating.py

The columns come in eleven equal batches. Errors are squared ratios against the truth. The peer is
scikit-learn's IncrementalPCA, which is given each row's median in place of a gap.
"""

import sys
from functools import partial

import numpy as np
from experiments import DATA, Pair, faces, synthetic
from families import damaged
from sklearn.decomposition import IncrementalPCA
from timing import ratio, times_in_turn

import distl1

BATCHES = 11


def drifting(seed: int) -> Pair:
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 440)
    truth = rng.uniform(50, 150, (2000, 1)) + rng.normal(0, 20, (2000, 1)) * time
    return damaged(rng, truth, 1.0, 0.1, 100, 0.1)


def few_faces(seed: int, shuffled: bool) -> Pair:
    X, truth = faces(0.2, seed)
    order = np.random.default_rng(seed).permutation(X.shape[1]) if shuffled else slice(None)
    return X[::16, order], truth[::16, order]


def noisy(shape: tuple[int, int], rank: int, missing: float) -> partial[Pair]:
    return partial(synthetic, shape, rank, 40, missing=missing, noise=0.1)


CASES = {
    "1000 x 1100": (noisy((1000, 1100), 5, 0.2), 5, {}),
    "1000 x 1100, Huber": (noisy((1000, 1100), 5, 0.2), 5, {"loss": "huber"}),
    "1000 x 220": (noisy((1000, 220), 5, 0.2), 5, {}),
    "30 x 11,000": (noisy((30, 11_000), 3, 0.1), 3, {}),
    "80% gaps": (noisy((500, 1100), 3, 0.8), 3, {}),
    "drifting": (drifting, 2, {}),
}
if DATA.is_dir():
    CASES |= {
        "faces, by subject": (partial(few_faces, shuffled=False), 10, {}),
        "faces, shuffled": (partial(few_faces, shuffled=True), 10, {}),
    }


def error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sum((np.asarray(estimate) - truth) ** 2) / np.sum(truth**2))


def updated(
    batches: list[np.ndarray], rank: int, half_life: float | None = None, **options: str
) -> list[distl1.Factorization]:
    fits = [distl1.factorize(batches[0], rank, **options)]
    for batch in batches[1:]:
        fits.append(fits[-1].update(batch, half_life=half_life))
    return fits


def incremental_pca(X: np.ndarray, rank: int) -> np.ndarray:
    samples = np.where(np.isnan(X), np.nanmedian(X, axis=1, keepdims=True), X).T
    model = IncrementalPCA(rank, batch_size=len(samples) // BATCHES).fit(samples)
    return model.inverse_transform(model.transform(samples)).T


def main(runs: int = 5) -> None:
    print("| Data | One fit | Updates | Ratio | IncrementalPCA | Time, tenth over first update |")
    print("|---|---|---|---|---|---|")
    for name, (make, rank, options) in CASES.items():
        X, truth = make(seed=0)
        batches = np.array_split(X, BATCHES, axis=1)
        fits = updated(batches, rank, **options)
        whole = error(distl1.factorize(X, rank, **options).reconstruct(), truth)
        ours, peer = error(fits[-1].reconstruct(), truth), error(incremental_pca(X, rank), truth)
        calls = (partial(fits[at].update, batches[at + 1]) for at in (BATCHES - 2, 0))
        times = ratio(*times_in_turn(*calls, runs=runs))
        print(f"| {name} | {whole:.2g} | {ours:.2g} | {ours / whole:.2f} | {peer:.2g} | {times} |")

    X, truth = drifting(0)
    batches = np.array_split(X, BATCHES, axis=1)
    last, first = batches[-1].shape[1], distl1.factorize(batches[0], 1)
    estimates = {
        "Rank 1, never updated": first.U @ first.transform(batches[-1]).T,
        "Rank 1, one fit": distl1.factorize(X, 1).reconstruct(),
        "Rank 1, updated": updated(batches, 1)[-1].reconstruct(),
        "Rank 1, `half_life=20`": updated(batches, 1, 20)[-1].reconstruct(),
        "Rank 2, one fit": distl1.factorize(X, 2).reconstruct(),
        "Rank 2, updated": updated(batches, 2)[-1].reconstruct(),
    }
    print("\n| A drifting background | Error in the last batch |\n|---|---|")
    for name, estimate in estimates.items():
        print(f"| {name} | {error(estimate[:, -last:], truth[:, -last:]):.2g} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
