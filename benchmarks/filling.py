"""`fill` beside its alternatives on real data: python benchmarks/filling.py [PART ...]

The parts are series, tables, panel, grids, repair, one-liners, thin and cars. By default all run.
A ratio is the error of `fill` over that of the best alternative.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import Pool
from typing import Any

import fill_peers as peers
import hiding
import numpy as np
import pandas as pd
from experiments import DATA, synthetic
from gaps import CASES, alternatives, problem
from hiding import Case, geometric_mean
from threadpoolctl import threadpool_limits

import distl1

SEEDS, OUTLIERS = range(3), 0.05


Errors = Iterator[tuple[str, dict[str, float]]]  # each case's name, and each method's error


def tabulate(cases: Errors) -> None:
    print("| Data | `fill` | Others | Ratio |\n|---|---|---|---|")
    ratios = []
    for name, others in cases:
        ours = others.pop("fill")
        ratios.append(ours / min(others.values()))
        listed = ", ".join(f"{method} {error:.3g}" for method, error in others.items())
        print(f"| {name} | {ours:.3g} | {listed} | {ratios[-1]:.2f} |", flush=True)
    print(f"\nThe geometric mean is {geometric_mean(ratios):.2f}, and the worst {max(ratios):.2f}.")


def beside(cases: Iterable[Case], **others: Callable[[Any], Any]) -> Errors:
    for case in cases:
        methods = {"fill": distl1.fill} | others
        yield case.name, {name: case.error(method(case.given)) for name, method in methods.items()}


def series() -> Errors:
    others = {"interpolation": peers.interpolation, "seasonal": peers.seasonal}
    return beside(hiding.series(), **others, trees=peers.trees_in_time)


def tables() -> Errors:
    for case in hiding.tables():
        given = case.given
        fills = {"fill": distl1.fill(given, discrete=True), "trees": peers.trees_in_a_table(given)}
        yield f"{case.name}, numbers", {name: case.error(it) for name, it in fills.items()}
        if given.select_dtypes(exclude="number").size:
            wrong = {name: case.wrong_categories(it) for name, it in fills.items()}
            yield f"{case.name}, categories", wrong


def panel() -> Errors:
    """`fill` is told neither of the countries nor of the years."""

    def within_countries(X: pd.DataFrame) -> pd.DataFrame:
        return X.select_dtypes("number").groupby(X.country).transform(peers.interpolation)

    return beside(hiding.panel(), interpolation=within_countries)


def grids() -> Errors:
    return beside(hiding.grids(), inpainting=peers.inpainting)


def repair() -> None:
    for name, given in hiding.whole_series():
        repaired = distl1.fill(given, repair=True).where(given.notna())
        changed = ((repaired != given) & given.notna()).to_numpy().sum() / given.count().sum()
        print(f"Of {name}, repair changes {changed:.2%} of the cells.", flush=True)
        if name == "nyc_weather":
            rain = [it.filter(like="precip").sum().sum() for it in (repaired, given)]
            speeds = [it.filter(like="wind_speed").to_numpy() for it in (repaired, given)]
            mended = speeds[0].flat[np.nanargmax(speeds[1])]
            print(
                f"It keeps {rain[0] / rain[1]:.1%} of the rain, and makes the wind speed of "
                f"{np.nanmax(speeds[1]):.0f} one of {mended:.1f}."
            )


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


def one_liners() -> None:
    """Seven more data sets over three seeds, also with outliers."""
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
    print(f"\nThe geometric mean of the ratios is {geometric_mean(ratios):.2f}.")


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


PARTS: dict[str, Callable[[], Errors | None]] = {
    "series": series,
    "tables": tables,
    "panel": panel,
    "grids": grids,
    "repair": repair,
    "one-liners": one_liners,
    "thin": thin_lines,
    "cars": flagged_cars,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"there is no part {unknown.pop()}: choose from {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}\n")
        if compared := PARTS[part]():
            tabulate(compared)
