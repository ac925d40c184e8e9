"""`fill` beside the one-line alternatives, over three seeds: python benchmarks/filling.py"""

import time
import warnings
from multiprocessing import Pool

import numpy as np
import pandas as pd
from experiments import DATA, synthetic
from gaps import CASES, alternatives, problem
from threadpoolctl import threadpool_limits

import distl1

SEEDS, OUTLIERS = range(3), 0.05


def errors(name: str, seed: int, outliers: float) -> dict[str, float]:
    warnings.simplefilter("ignore")
    case = CASES[name]
    task = problem(case, seed, outliers)
    with threadpool_limits(1):
        filled = alternatives(task.given, case.is_series)
        began = time.perf_counter()
        filled["fill"] = distl1.fill(task.given, "rows" if case.is_series else None)
    seconds = time.perf_counter() - began
    return {method: task.error(values) for method, values in filled.items()} | {"time": seconds}


def real_gaps() -> None:
    print("| Data | Best other | `fill` | Ratio | Outliers: best | `fill` | Rise | Seconds |")
    print("|---" * 8 + "|")
    ratios = []
    with Pool() as pool:
        for name in CASES:
            runs = pool.starmap(
                errors, [(name, s, share) for share in (0, OUTLIERS) for s in SEEDS]
            )
            clean, wrong = (pd.DataFrame(part).mean() for part in (runs[:3], runs[3:]))
            best, rival = (it.drop(["fill", "time"]).idxmin() for it in (clean, wrong))
            ratios.append(clean["fill"] / clean[best])
            print(
                f"| {name} | {best}, {clean[best]:.3g} | {clean['fill']:.3g} | {ratios[-1]:.2f} "
                f"| {rival}, {wrong[rival]:.3g} | {wrong['fill']:.3g} "
                f"| {wrong['fill'] / clean['fill'] - 1:.0%} | {clean['time']:.1f} |",
                flush=True,
            )
    print(f"\nThe geometric mean of the ratios is {np.exp(np.mean(np.log(ratios))):.2f}.\n")


def thin_lines() -> None:
    """Near 1000, at rank 4: 12 rows are seen 1 to 4 times."""
    worst = []
    for seed in SEEDS:
        for noise in (0, 0.1):
            X, truth = (
                1000 + it for it in synthetic((150, 120), 3, 40, seed, outliers=0, noise=noise)
            )
            for row in range(12):
                X[row, np.random.default_rng(row).permutation(120) > row % 4] = np.nan
            fills = distl1.fill(X), distl1.factorize(X, 4).impute(), np.nanmedian(X, axis=0)
            worst.append(
                [abs(np.asarray(it) - truth)[np.isnan(X)].max() / truth.std() for it in fills]
            )
    ours, fit, medians = np.max(worst, axis=0)
    print(
        f"The worst miss in thin lines, in standard deviations of the data: {ours:.1f} by fill, "
        f"{fit:.1f} by factorize and {medians:.1f} by the columns' medians."
    )


def flagged_cars() -> None:
    cars = pd.read_csv(DATA / "tables/topgear.csv")
    numbers = cars.select_dtypes("number")
    for seed in SEEDS:
        flagged = (distl1.fill(numbers, repair=True, seed=seed) != numbers) & numbers.notna()
        wrong = [*flagged.Weight[cars.Weight == 210], *flagged.Acceleration[cars.Acceleration == 0]]
        print(
            f"Seed {seed} flags {flagged.sum().sum()} cells of the cars, among them {sum(wrong)} "
            f"of the {len(wrong)} that hold a weight of 210 or an acceleration of 0."
        )


if __name__ == "__main__":
    real_gaps()
    thin_lines()
    flagged_cars()
