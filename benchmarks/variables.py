"""Variables in very different units, filled together and alone: the ratio of their errors.

python benchmarks/variables.py [SEED]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import distl1

SHAPES = {"grid": (30, 36, 36), "small grid": (80, 8, 8), "stations": (300, 10)}
# For each variable: its level, its unit, and its noise in that unit.
UNITS = {"pressure": (1e5, 500, 0.02), "humidity": (0.01, 1e-3, 0.3), "rain": (0, 5, 0.1)}


def smooth(rng, shape, widths):
    noise = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return noise / noise.std()


def dataset(rng, shape, related):
    """The truth, and the same with gaps in patches."""
    dims, courses = ("time", "y", "x")[: len(shape)], smooth(rng, (3, shape[0]), (0, 1))
    truth, gappy = {}, {}
    for name, (level, unit, noise) in UNITS.items():
        courses = courses if related else smooth(rng, courses.shape, (0, 1))
        patterns = smooth(rng, (3, *shape[1:]), (0, *[1.5] * (len(shape) - 1)))
        field = np.tensordot(courses.T, patterns, 1) / 3**0.5 + noise * rng.normal(size=shape)
        truth[name] = level + unit * (np.exp(field) if name == "rain" else field)
        hidden = smooth(rng, shape, (0, 2, 2) if len(shape) > 2 else (3, 0)) > 0.7
        gappy[name] = dims, np.where(hidden, np.nan, truth[name])
    return truth, xr.Dataset(gappy, {"time": pd.date_range("2020", periods=shape[0])})


def main(seed=0):
    warnings.simplefilter("ignore")
    print(f"{'together / alone':24}", *(f"{name:>9}" for name in UNITS))
    for kind, shape in SHAPES.items():
        for related in (True, False):
            truth, gappy = dataset(np.random.default_rng(seed), shape, related)
            together, ratios = distl1.fill(gappy, progress=False), []
            for name, values in truth.items():
                fills = together[name], distl1.fill(gappy[name], progress=False)
                errors = [np.nanmean(abs(each.values - values)) for each in fills]
                ratios.append(f"{errors[0] / errors[1]:9.2f}")
            print(f"{kind + (', related' if related else ', unrelated'):24}", *ratios, flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
