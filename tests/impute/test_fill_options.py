"""What a user tells `fill` about a table takes effect on the columns that it names."""

import numpy as np
import pandas as pd
import pytest

import distl1
from tests.impute.frames import VALUES, animals, hidden, panel

HOURS = pd.date_range("2024-05", periods=480, freq="h")


def test_the_sun_does_not_shine_at_midnight():
    watts = np.maximum(0, 800 * np.sin(2 * np.pi * (HOURS.hour - 6) / 24))
    truth = pd.Series(watts * np.random.default_rng(0).uniform(0.9, 1, 480), HOURS).round(1)
    X = truth.mask((HOURS > "2024-05-08 12:00") & (HOURS < "2024-05-09 12:00"))
    fills = [distl1.fill(X, season=season) for season in ("auto", "1D", None)]
    found, named, without = (abs(filled - truth)[X.isna()].mean() for filled in fills)
    assert max(found, named) < min(20, without / 2) and fills[0]["2024-05-09 00:00"] < 5


def test_a_direction_goes_the_short_way_round_or_is_named_in_a_warning():
    degrees = (
        np.random.default_rng(0).normal(0, 4, 480).cumsum() + 20 * np.sin(np.arange(480) / 5)
    ) % 360
    truth = pd.DataFrame({"stamp": HOURS.strftime("%Y%m%d%H").astype(int), "wind_dir": degrees})
    X, _ = hidden(truth, ["wind_dir"])
    filled = distl1.fill(X, circular={"wind_dir": 360}).wind_dir
    assert abs((filled - degrees + 180) % 360 - 180).max() < 25 and filled.between(0, 360).all()
    with pytest.warns(distl1.InputWarning, match="column 'wind_dir'.*circular"):
        distl1.fill(X)


def test_an_undeclared_sentinel_is_named():
    X = hidden(panel(sites=1, steps=200))[0]
    X.loc[5::17, "b"] = -9999
    with pytest.warns(distl1.InputWarning, match="-9999.*missing"):
        filled = distl1.fill(X)
    assert filled[VALUES][X[VALUES].isna()].min().min() > 0


@pytest.mark.parametrize("max_gap", [3, "3D"])
def test_longer_gaps_stay_open_and_none_reaches_into_the_next_series(max_gap):
    X = panel(sites=2, steps=40)
    X.loc[[5, 6, 7, 38, 39, 40, 41], "a"] = X.loc[20:23, "b"] = np.nan
    filled = distl1.fill(X.sample(frac=1, random_state=0), max_gap=max_gap).sort_index()
    assert filled.a.notna().all() and list(filled.index[filled.b.isna()]) == [20, 21, 22, 23]


def test_truth_values_always_stay_so_and_whole_numbers_with_discrete():
    truth = animals()[["mass", "age"]]
    truth = truth.assign(heavy=truth.mass > 40, stars=(truth.age / 2).round())
    X, gaps = hidden(truth.astype({"heavy": "boolean", "stars": "Int8"}), ["heavy", "stars"])
    plain, whole = distl1.fill(X), distl1.fill(X, discrete=True)
    assert plain.heavy.dtype == whole.heavy.dtype == "boolean" and whole.stars.dtype == "Int8"
    assert plain.notna().all().all() and whole.notna().all().all()
    assert (whole == truth)[gaps].mean()[["heavy", "stars"]].min() > 0.7


def test_the_scale_of_the_weights_does_not_matter():
    X = hidden(animals(120).drop(columns="name"), ["mass", "age"])[0]
    weights = np.random.default_rng(0).uniform(1, 3, (120, 2))
    pd.testing.assert_frame_equal(distl1.fill(X, mask=weights), distl1.fill(X, mask=weights / 100))
