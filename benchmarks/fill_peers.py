"""What a careful user would try in place of `fill`: seasonal means, boosted trees, inpainting."""

import warnings
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import spsolve

_TREES = {"learning_rate": 0.07, "num_leaves": 15, "min_data_in_leaf": 10, "feature_fraction": 0.7}


def _predicted(features: Any, target: Any, wanted: Any, classes: int = 0) -> np.ndarray:
    task = {"objective": "multiclass", "num_class": classes} if classes else {"objective": "l1"}
    options = _TREES | task | {"verbose": -1, "num_threads": 1}
    trees = lightgbm.train(options, lightgbm.Dataset(features, target), 60 if classes else 200)
    return trees.predict(wanted).argmax(axis=1) if classes else trees.predict(wanted)


def interpolation(X: Any) -> Any:
    return X.interpolate(limit_direction="both")


def _cycle(X: Any) -> int:
    """The steps of a day, or of a week for daily data."""
    step = X.index.to_series().diff().median()
    return pd.Timedelta("1D") // step if step < pd.Timedelta("20h") else 7


def seasonal(X: Any) -> Any:
    """The mean cycle, and an interpolation of the rest."""
    usual = X.groupby(np.arange(len(X)) % _cycle(X)).transform("mean")
    return usual + interpolation(X - usual)


def trees_in_time(X: pd.DataFrame) -> pd.DataFrame:
    """Trees correct the interpolation. They learn on the series' own gaps, moved along time."""
    filled, cycle, steps, joined = X.copy(), _cycle(X), np.arange(len(X)), interpolation(X)

    def described(own: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        line, seen_at = interpolation(own), pd.Series(steps, own.index).where(own.notna())
        others = X.drop(columns=own.name)
        their_lines = interpolation(joined.drop(columns=own.name).mask(own.isna(), axis=0))
        near = [it - line for it in (seasonal(own), own.ffill(), own.bfill())]
        distances = steps - seen_at.ffill(), seen_at.bfill() - steps
        lags = [own.shift(cycles * cycle) - line for cycles in (-7, -2, -1, 1, 2, 7)]
        clock = steps % cycle, X.index.day_of_week, steps
        columns = [line, *near, *distances, *clock, *lags, others, others - their_lines]
        return np.column_stack(columns), line.to_numpy()

    for name in X.columns[X.isna().any()]:
        gaps, features, misses = X[name].isna().to_numpy(), [], []
        for fifths in range(1, 5):
            moved = np.roll(gaps, len(X) * fifths // 5 + 13 * fifths) & ~gaps
            found, line = described(X[name].mask(moved))
            features.append(found[moved])
            misses.append((X[name].to_numpy() - line)[moved])
        found, line = described(X[name])
        correction = _predicted(np.vstack(features), np.concatenate(misses), found[gaps])
        filled.loc[gaps, name] = line[gaps] + correction
    return filled


def trees_in_a_table(X: pd.DataFrame) -> pd.DataFrame:
    """Each column from all the others."""
    coded = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
    coded, filled = coded.set_axis([f"c{i}" for i in range(X.shape[1])], axis=1), X.copy()
    for name, (code, column) in zip(X, coded.items(), strict=True):
        others, gaps = coded.drop(columns=code), column.isna().to_numpy()
        if column.dtype == "category":
            levels, codes = column.cat.categories, column.cat.codes
            found = levels[_predicted(others[~gaps], codes[~gaps], others[gaps], len(levels))]
        else:
            found = _predicted(others[~gaps], column[~gaps], others[gaps])
        filled.loc[gaps, name] = found
    return filled


def inpainting(cube: xr.DataArray) -> np.ndarray:
    """A mean for each pixel and for each day, and a harmonic interpolation of what they leave."""
    X, days = cube.to_numpy().astype(float), np.zeros((len(cube), 1, 1))
    with warnings.catch_warnings(action="ignore"):  # Land has no mean.
        for _ in range(8):
            pixels = np.nan_to_num(np.nanmean(X - days, axis=0), nan=np.nanmean(X - days))
            days = np.nan_to_num(np.nanmean(X - pixels, axis=(1, 2), keepdims=True))
    down, across = (sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)) for size in X.shape[1:])
    laplace = sparse.kronsum(across.T @ across, down.T @ down) + 0.003 * sparse.eye(X[0].size)
    laplace, rest = laplace.tocsr(), (X - days - pixels).reshape(len(X), -1)
    for day in rest:
        if (gaps := np.isnan(day)).any():
            inside = laplace[gaps]
            day[gaps] = spsolve(inside[:, gaps].tocsc(), -inside[:, ~gaps] @ day[~gaps])
    return rest.reshape(X.shape) + days + pixels
