"""How sure a fill is, and how a kept model does: python benchmarks/intervals.py [PART ...]

The parts are coverage, pooling and kept, and by default all run. Coverage takes the kinds of data
too: tables, panel, series and grids. The tables have miceforest beside them, if it is installed.
Its release 6.0.5 needs a LightGBM before 4.7.
"""

import importlib.util
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import hiding
import numpy as np
import pandas as pd
from hiding import Case
from scipy import stats

import distl1

LEVEL = 0.9
TAILS = (1 - LEVEL) / 2, (1 + LEVEL) / 2
KINDS = {it.__name__: it for it in (hiding.tables, hiding.panel, hiding.series, hiding.grids)}


def scored(case: Case, ends: Any) -> tuple[float, float]:
    """The share of hidden cells inside, and the interval score, of which less is better."""
    truth, low, high = map(case.numbers, (case.truth, *ends))
    outside = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return float((outside <= 0).mean()), float((high - low + 2 / (1 - LEVEL) * outside).mean())


def constant_width(case: Case, model: distl1.FillModel) -> tuple[Any, Any]:
    """The model's fill, give or take one width for each column, or one for a whole grid.

    The width is from the model's errors on other cells, which are hidden in the shape of the gaps:
    those are moved along the first axis. In a grid they are so moved to other days.
    """
    given = case.given
    is_grid = not isinstance(given, pd.DataFrame)
    more = np.roll(case.hidden, len(given) // 3 + 1, axis=0) & given.notnull().to_numpy()
    again = distl1.fill(given.where(~more))
    if is_grid:
        filled = model.fill(given)
        width = np.nanquantile(abs(again - given).to_numpy()[more], LEVEL)
    else:
        numbers = given.select_dtypes("number").columns
        filled = model.fill(given)[numbers]
        width = abs(again[numbers] - given.where(more)[numbers]).quantile(LEVEL).fillna(0)
    return filled - width, filled + width


def by_miceforest(case: Case, draws: int = 19) -> list[pd.DataFrame]:
    import miceforest

    given = case.given.astype(dict.fromkeys(case.given.select_dtypes(exclude="number"), "category"))
    kernel = miceforest.ImputationKernel(
        given,
        mean_match_strategy={
            name: "fast" if kind == "category" else "normal" for name, kind in given.dtypes.items()
        },
        num_datasets=draws,
        random_state=0,
    )
    kernel.mice(2, n_jobs=1)
    numbers = given.select_dtypes("number").columns
    drawn = [kernel.complete_data(draw)[numbers].to_numpy(float) for draw in range(draws)]
    ends = np.quantile(drawn, TAILS, axis=0, method="weibull")  # It allows for their small number.
    return [pd.DataFrame(end, columns=numbers) for end in ends]


def coverage(kinds: list[str]) -> None:
    has_peer = importlib.util.find_spec("miceforest") is not None
    print("| Data | Covers | Score | Constant width | Score | Ratio | miceforest | Score |")
    print("|---" * 8 + "|")
    for kind in kinds:
        for case in KINDS[kind]():
            model = distl1.learn_fill(case.given)
            ours = scored(case, model.interval(case.given, LEVEL))
            plain = scored(case, constant_width(case, model))
            peer = scored(case, by_miceforest(case)) if has_peer and kind == "tables" else ()
            figures = [f"{it:.3f}" for it in (*ours, *plain, ours[1] / plain[1], *peer)]
            print("|", " | ".join([case.name, *figures, "", ""][:8]), "|", flush=True)


def generated(seed: int, rows: int = 300) -> tuple[pd.DataFrame, pd.DataFrame]:
    """y = x + (z + w) / 2 + noise. x is missing more where y is high, and y where z is low."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.normal(size=(3, rows)) + 0.8 * rng.normal(size=rows)
    truth = pd.DataFrame({"y": x + (z + w) / 2 + rng.normal(size=rows), "x": x, "z": z, "w": w})
    draws = rng.random((2, rows))
    lacks_y = draws[0] < 0.3 * stats.norm.cdf(-z)
    lacks_x = ~lacks_y & (draws[1] < 0.7 * stats.norm.cdf(truth.y / truth.y.std()))
    return truth, truth.assign(y=truth.y.mask(lacks_y), x=truth.x.mask(lacks_x))


def slope(table: pd.DataFrame) -> tuple[float, float]:
    """That of x, by least squares, and its variance."""
    design = np.column_stack([table[["x", "z", "w"]], np.ones(len(table))])
    found, squares = np.linalg.lstsq(design, table.y, rcond=None)[:2]
    return found[0], squares[0] / (len(table) - 4) * np.linalg.inv(design.T @ design)[0, 0]


def pooled(tables: list[pd.DataFrame]) -> tuple[float, float]:
    """The slope and half the width of its 95% interval, by Rubin's rules."""
    slopes, variances = np.transpose(list(map(slope, tables)))
    between = (1 + 1 / len(tables)) * slopes.var(ddof=1) if len(tables) > 1 else 0.0
    total = variances.mean() + between
    freedom = (len(tables) - 1) * (total / between) ** 2 if between else len(tables[0]) - 4
    return slopes.mean(), stats.t.ppf(0.975, freedom) * np.sqrt(total)


def pooling(count: int = 200, draws: int = 10) -> None:
    found: dict[str, list[tuple[float, float]]] = {}
    for seed in range(count):
        truth, given = generated(seed)
        model = distl1.learn_fill(given)
        analysed = {
            f"{draws} draws": [model.sample(given, draw) for draw in range(draws)],
            "one fill": [model.fill(given)],
            "complete rows": [given.dropna()],
            "nothing missing": [truth],
        }
        for name, tables in analysed.items():
            found.setdefault(name, []).append(pooled(tables))
    print(f"| Of {count} tables | Cover the slope | Bias | Half width |\n|---|---|---|---|")
    for name, (slopes, halves) in ((name, np.transpose(it)) for name, it in found.items()):
        covered = (abs(slopes - 1) <= halves).mean()
        print(f"| {name} | {covered:.3f} | {slopes.mean() - 1:+.3f} | {halves.mean():.3f} |")


def tables_and_series() -> Iterator[Case]:
    yield from hiding.tables()
    yield from hiding.series()


def kept() -> None:
    """Both models fill the last quarter alone, so they differ only in what they have learned."""
    print("| Data | Saved equals `fill` | Learned on all | On three quarters | Ratio |")
    print("|---" * 5 + "|")
    for case in tables_and_series():
        given, cut = case.given, len(case.hidden) * 3 // 4
        with tempfile.TemporaryDirectory() as folder:
            distl1.learn_fill(given).save(path := Path(folder) / "model.zarr")
            whole = distl1.load(path)
        is_same = whole.fill(given).equals(distl1.fill(given))
        rest = Case(case.name, case.truth[cut:], case.hidden[cut:])
        all_, early = (
            rest.error(it.fill(rest.given)) for it in (whole, distl1.learn_fill(given[:cut]))
        )
        figures = f"{all_:.3f} | {early:.3f} | {early / all_:.2f}"
        print(f"| {case.name} | {'yes' if is_same else 'no'} | {figures} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kinds = [name for name in sys.argv[1:] if name in KINDS]
    parts: dict[str, Callable[[], None]] = {
        "coverage": partial(coverage, kinds or list(KINDS)),
        "pooling": pooling,
        "kept": kept,
    }
    names = [name for name in sys.argv[1:] if name not in KINDS] or ["coverage"] * bool(kinds)
    if unknown := set(names) - set(parts):
        sys.exit(f"there is no part {unknown.pop()}: choose from {', '.join([*parts, *KINDS])}")
    for name in names or parts:
        parts[name]()
        print()
