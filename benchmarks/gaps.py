"""Real data with entries hidden as gaps come, and the one-line ways of filling them.

Samples or times are rows. Wine and breast cancer ship with scikit-learn (UCI repository). Cars: BBC
Top Gear, through robustHD. Parking: Birmingham City Council, through the UCI repository. Dance:
Burger and Toiviainen, MoCap Toolbox. Ocean: GHER, University of Liege, from CMEMS.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io
from experiments import DATA, read
from numpy.random import Generator
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer


class Case(NamedTuple):
    load: Callable[[], np.ndarray]
    hide: Callable[[Generator, np.ndarray], np.ndarray]
    is_series: bool = False


def cars() -> np.ndarray:
    table = pd.read_csv(DATA / "tables/topgear.csv").select_dtypes("number")
    return table.drop(columns=["Cylinders", "Verdict"]).to_numpy(float)


def parking() -> np.ndarray:
    counts = scipy.io.loadmat(DATA / "sensors/birmingham.mat")["tensor"].reshape(30, -1).T
    return np.where(counts > 0, counts, np.nan)


def dance() -> np.ndarray:
    return np.load(DATA / "mocap/dance.npy").reshape(1500, -1).astype(float)


def ocean() -> np.ndarray:
    days = read("ocean/alboranSST_small.nc").T
    return days[:, ~np.isnan(days).all(axis=0)]


def cells(share: float) -> Callable[[Generator, np.ndarray], np.ndarray]:
    return lambda rng, truth: rng.random(truth.shape) < share


def sensor_days(rng: Generator, truth: np.ndarray) -> np.ndarray:
    return np.repeat(rng.random((len(truth) // 18, truth.shape[1])) < 0.4, 18, axis=0)


def marker_runs(rng: Generator, truth: np.ndarray) -> np.ndarray:
    hidden = np.zeros(truth.shape, bool)
    for _ in range(100):
        frame, marker = rng.integers(len(truth) - 30), rng.integers(truth.shape[1] // 3)
        hidden[frame : frame + 30, 3 * marker : 3 * marker + 3] = True
    return hidden


def earlier_clouds(rng: Generator, truth: np.ndarray) -> np.ndarray:
    hidden = np.zeros(truth.shape, bool)
    hidden[::3] = np.roll(np.isnan(truth), 3, axis=0)[::3]
    return hidden


CASES = {
    "wine": Case(lambda: datasets.load_wine().data, cells(0.15)),
    "breast cancer": Case(lambda: datasets.load_breast_cancer().data, cells(0.15)),
    "cars": Case(cars, cells(0.15)),
    "parking, cells": Case(parking, cells(0.4), is_series=True),
    "parking, days": Case(parking, sensor_days, is_series=True),
    "dance": Case(dance, marker_runs, is_series=True),
    "ocean": Case(ocean, earlier_clouds, is_series=True),
}


def spread(X: np.ndarray) -> np.ndarray:
    """Each column's MAD, or 1 where that is 0."""
    mad = np.nanmedian(abs(X - np.nanmedian(X, axis=0)), axis=0)
    return np.where(mad > 0, mad, 1.0)


class Problem(NamedTuple):
    given: np.ndarray
    truth: np.ndarray
    scored: np.ndarray
    units: np.ndarray | float

    def error(self, filled: np.ndarray) -> float:
        """The mean absolute error on the hidden entries: for a table, in each column's MAD."""
        return float((abs(filled - self.truth) / self.units)[self.scored].mean())


def problem(case: Case, seed: int, outliers: float = 0.0) -> Problem:
    """An outlier lies 5 to 20 standard deviations from the truth, on either side."""
    truth, rng = case.load(), np.random.default_rng(seed)
    hidden = case.hide(rng, truth) & ~np.isnan(truth)
    deviation = np.nanstd(truth, axis=None if len(truth) < truth.shape[1] else 0)
    wrong = rng.choice([-1, 1], truth.shape) * rng.uniform(5, 20, truth.shape) * deviation
    given = np.where(hidden, np.nan, truth + (rng.random(truth.shape) < outliers) * wrong)
    scored = hidden & ~np.isnan(given).all(axis=0)
    return Problem(given, truth, scored, 1.0 if case.is_series else spread(truth))


def alternatives(X: np.ndarray, is_series: bool) -> dict[str, np.ndarray]:
    medians, units = np.nanmedian(X, axis=0), spread(X)
    imputers = {"KNN": KNNImputer(keep_empty_features=True)}
    if X.shape[1] < 200:
        imputers["iterative"] = IterativeImputer(random_state=0, keep_empty_features=True)
    filled = {"median": np.where(np.isnan(X), medians, X)}
    for name, imputer in imputers.items():
        filled[name] = medians + units * imputer.fit_transform((X - medians) / units)
    if is_series:
        filled["interpolation"] = pd.DataFrame(X).interpolate(limit_direction="both").to_numpy()
    return filled
