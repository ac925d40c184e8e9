"""Real tables, series and grids with some values hidden, for filling.py and intervals.py.

Tables: the R packages modeldata and psych, the UCI repository (Hofmann; Yeh) and Gapminder. Series:
Zhou et al., AAAI 2021, and the R packages tsibbledata, modeldata, nycflights13 and airGRdatasets.
Grids: GHER, from CMEMS; NASA's MODIS, through SSGP-toolbox; USGS's Landsat, through stfit.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from experiments import DATA

SHARE = 0.15  # of the cells that are hidden
STEPS = 9000  # of each series, from its start


class Case(NamedTuple):
    name: str
    truth: Any  # a frame, or a DataArray of time x y x x
    hidden: np.ndarray  # the observed cells that the methods do not see

    @property
    def given(self) -> Any:
        return self.truth.where(~self.hidden)

    def numbers(self, filled: Any) -> np.ndarray:
        """The cells that are scored as numbers. In a frame they are in their column's own unit."""
        if isinstance(self.truth, xr.DataArray):
            is_known = self.given.notnull().any("time").to_numpy()
            return np.asarray(filled, float)[self.hidden & is_known]
        truth = self.truth.loc[:, self.hidden.any(axis=0)].select_dtypes("number")
        unit = (truth - truth.median()).abs().mean().replace(0, 1)
        scaled = filled[truth.columns].astype(float).fillna(truth.median()) / unit
        return scaled.to_numpy()[self.hidden[:, self.truth.columns.isin(truth.columns)]]

    def error(self, filled: Any) -> float:
        """The mean absolute error. A column's unit is its mean deviation from its median."""
        return float(abs(self.numbers(filled) - self.numbers(self.truth)).mean())

    def wrong_categories(self, filled: pd.DataFrame) -> float:
        is_text = ~self.truth.columns.isin(self.truth.select_dtypes("number").columns)
        return float(
            (filled.to_numpy(object) != self.truth.to_numpy(object))[self.hidden & is_text].mean()
        )


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.log(list(ratios)).mean()))


def whole_series() -> Iterator[tuple[str, pd.DataFrame]]:
    for path in sorted(DATA.glob("series/*.csv")):
        yield path.stem, pd.read_csv(path, index_col=0, parse_dates=True).astype(float)


def series() -> Iterator[Case]:
    """Single cells, or outages of 6 to 72 steps. A few outages take all the series at once."""
    for name, whole in whole_series():
        truth = whole[:STEPS]
        steps, count = truth.shape
        cells = np.random.default_rng(8810).random(truth.shape) < SHARE
        rng, outages = np.random.default_rng(8810), np.zeros(truth.shape, bool)
        while outages.mean() < SHARE:
            length = rng.integers(6, 73)
            start = rng.integers(steps - length)
            of_all = rng.random() < 0.2 / count or count == 1
            outages[start : start + length, slice(None) if of_all else rng.integers(count)] = True
        for kind, hidden in {"cells": cells, "outages": outages}.items():
            yield Case(f"{name}, {kind}", truth, hidden & truth.notna().to_numpy())


def _table(name: str, kept: Iterable[str] = ()) -> Case:
    truth = pd.read_csv(DATA / f"tables/{name}.csv")
    hidden = np.random.default_rng(8800).random(truth.shape) < SHARE
    return Case(name, truth, hidden & truth.notna().to_numpy() & ~truth.columns.isin(kept))


def tables() -> Iterator[Case]:
    return map(_table, ("credit", "german_credit", "bfi", "concrete"))


def panel() -> Iterator[Case]:
    yield _table("gapminder", kept=("country", "continent", "year"))


def grids() -> Iterator[Case]:
    """The clouds are those of other days."""
    sea = xr.load_dataset(DATA / "ocean/alboranSST_small.nc", decode_times=False).SST.to_numpy()
    seen, days = np.isfinite(sea), {"time": pd.date_range("2017", periods=len(sea))}
    hidden = seen & ~np.roll(seen, 3, axis=0)
    hidden[np.arange(len(sea)) % 3 > 0] = False
    yield Case("ocean", xr.DataArray(sea, days, ("time", "y", "x")), hidden)

    madrid = xr.load_dataset(DATA / "grids/madrid.nc")
    for cloud in madrid.masks.to_numpy() > 0:
        hidden = np.zeros(madrid.lst.shape, bool)
        hidden[int(madrid.test_day)] = cloud
        yield Case(
            f"madrid, {cloud.mean():.0%}", madrid.lst, hidden & madrid.lst.notnull().to_numpy()
        )

    landsat = xr.load_dataarray(DATA / "grids/landsat.nc").dropna("time", how="all")
    seen = landsat.notnull().to_numpy()
    share, hidden = seen.mean(axis=(1, 2)), np.zeros(seen.shape, bool)
    clear, cloudy = np.flatnonzero(share > 0.95)[::3], np.flatnonzero((share > 0.2) & (share < 0.8))
    hidden[clear] = ~seen[np.random.default_rng(0).choice(cloudy, len(clear))]
    yield Case("landsat", landsat, hidden & seen)
