"""Where recovery breaks down: python benchmarks/breakdown.py [docs/breakdown.png]"""

import sys
import warnings

import numpy as np
from experiments import error, synthetic
from matplotlib.figure import Figure

import distl1

SHAPE, RANK, SEEDS, RECOVERED = (200, 200), 5, 5, 1e-6
OUTLIERS, MISSING = np.arange(0, 80, 10), np.arange(0, 100, 10)


def recoveries(method: str, outliers: float, missing: float) -> int:
    count = 0
    for seed in range(SEEDS):
        X, truth = synthetic(SHAPE, RANK, 40, seed, outliers=outliers, missing=missing)
        fit = distl1.factorize(X, RANK, method=method)
        count += error(fit.U @ fit.V.T, truth) < RECOVERED
    return count


def main(path: str = "docs/breakdown.png") -> None:
    warnings.simplefilter("ignore")
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    panels = zip(figure.subplots(1, 2, sharey=True), ("dc", "robust"), strict=True)
    for axes, method in panels:
        counts = np.array(
            [[recoveries(method, o / 100, m / 100) for m in MISSING] for o in OUTLIERS]
        )
        print(method, counts, sep="\n")
        axes.pcolormesh(MISSING, OUTLIERS, counts, cmap="Blues", vmin=0, vmax=SEEDS)
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if count > SEEDS / 2 else "0.4"
            axes.text(MISSING[column], OUTLIERS[row], count, ha="center", va="center", color=colour)
        axes.set(title=method, xlabel="missing (%)", xticks=MISSING)
    figure.axes[0].set_ylabel("outliers (%)")
    figure.suptitle(f"Runs out of {SEEDS} that recover a 200 x 200 matrix of rank {RANK}")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
