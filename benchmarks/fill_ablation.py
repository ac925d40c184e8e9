"""What each constant of `fill`'s model is worth: python benchmarks/fill_ablation.py

Every number at the top of a module in distl1/impute/model is divided and multiplied by 3 in turn,
and small generated problems are filled again. A row names the problem that suffers most.
"""

import importlib
import pkgutil
import warnings
from collections.abc import Iterator
from functools import cache
from multiprocessing import Pool
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, signal
from threadpoolctl import threadpool_limits

import distl1
from distl1.impute import model

FACTOR, NOTABLE = 3, 1.05


@cache
def problems() -> dict[str, tuple[Any, np.ndarray, dict[str, Any]]]:
    """Each has its input, its truth, and its options."""
    rng, found = np.random.default_rng(0), {}

    def add(name: str, truth: np.ndarray, gaps: np.ndarray, wrong: float, **options: Any) -> None:
        errors = rng.choice([-1, 1], truth.shape) * rng.uniform(5, 20, truth.shape) * truth.std(0)
        given = truth + errors * (rng.random(truth.shape) < wrong)
        found[name] = np.where(gaps, np.nan, given), truth, options

    table = np.exp(0.4 * rng.normal(size=(150, 2)) @ rng.normal(size=(2, 6)))
    table *= rng.lognormal(0, 0.05, table.shape)
    add("skewed table", table, rng.random(table.shape) < 0.2, 0.05)
    drift = signal.lfilter([0.1], [1, -0.95], rng.normal(size=(360, 3)), axis=0)
    series = np.sin(np.arange(360)[:, None] * np.pi / 6 + [0, 1, 2]) + drift + drift[:, :1]
    add("cycles", series, (rng.random((60, 3)) < 0.2).repeat(6, axis=0), 0.03, time="rows")
    storms = rng.exponential(8, (200, 1)) * (rng.random((200, 1)) < 0.2)
    rain = (storms * rng.lognormal(0, 0.3, (200, 4))).round(1)
    add("rain", rain, rng.random(rain.shape) < 0.15, 0.0)
    stack, clouds = ndimage.gaussian_filter(rng.normal(size=(2, 4, 16, 16)), (0, 0, 2.5, 2.5))
    add("clouds", stack + stack[0], clouds > np.quantile(clouds, 0.75), 0.0)
    return found


def errors() -> pd.Series:
    found = {}
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        for name, (given, truth, options) in problems().items():
            found[name] = np.nanmean(abs(distl1.fill(given, **options) - truth)[np.isnan(given)])
    return pd.Series(found)


def modules() -> Iterator[ModuleType]:
    for found in pkgutil.iter_modules(model.__path__):
        yield importlib.import_module(f"{model.__name__}.{found.name}")


def constants() -> Iterator[tuple[str, str]]:
    for module in modules():
        for name, value in vars(module).items():
            if name.isupper() and type(value) in (int, float):
                yield module.__name__, name


def changed(module_name: str, name: str) -> pd.Series:
    """Each problem's larger error of the two."""
    module = importlib.import_module(module_name)
    usual, runs = getattr(module, name), []
    for value in (usual / FACTOR, usual * FACTOR):
        setattr(module, name, max(round(value), 1) if isinstance(usual, int) else value)
        runs.append(errors())
    setattr(module, name, usual)
    return pd.concat(runs, axis=1).max(axis=1)


if __name__ == "__main__":
    usual, names = errors(), list(constants())
    with Pool() as pool:
        ratios = [found / usual for found in pool.starmap(changed, names, 1)]
    print("| Constant | Error, times |\n|---|---|")
    for (module, name), ratio in zip(names, ratios, strict=True):
        if ratio.max() > NOTABLE:
            print(
                f"| `{module.rpartition('.')[2]}.{name}` | {ratio.max():.2f} ({ratio.idxmax()}) |"
            )
    rest = sum(ratio.max() <= NOTABLE for ratio in ratios)
    print(f"\nThe other {rest} of {len(names)} raise no error by more than {NOTABLE - 1:.0%}.")
