"""How well rank="auto" chooses: python benchmarks/selection.py

Sea temperatures: GHER, University of Liege, from CMEMS.
"""

import time
import warnings

import numpy as np
from experiments import read, synthetic

import distl1


def main() -> None:
    warnings.simplefilter("ignore")
    found = 0
    for seed in range(100):
        rank = 1 + seed % 10
        X, _ = synthetic((200, 150), rank, 40, seed, missing=0.2, noise=0.05)
        found += distl1.factorize(X, "auto").rank == rank
    print(f"The true rank is found in {found} of 100 problems.\n")

    truth = read("ocean/alboranSST_small.nc")
    print("| seed | pixel medians | auto | rank | ridge | time |\n|---|---|---|---|---|---|")
    for seed in range(3):
        X = np.where(np.random.default_rng(seed).random(truth.shape) < 0.1, np.nan, truth)
        began = time.perf_counter()
        fit = distl1.factorize(X, "auto", center="columns")
        seconds = time.perf_counter() - began
        medians, ours = (
            np.nanmean(np.abs(estimate - truth)[np.isnan(X)])
            for estimate in (np.nanmedian(X, axis=1, keepdims=True), np.asarray(fit.impute()))
        )
        print(
            f"| {seed} | {medians:.3f} | {ours:.3f} | {fit.rank} | {fit.ridge:.1f} "
            f"| {seconds:.1f} s |"
        )


if __name__ == "__main__":
    main()
