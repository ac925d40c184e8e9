import numpy as np
import pytest
import scipy.io
import xarray as xr

import distl1


def tracks(folder, name):
    data = scipy.io.loadmat(folder / "tracks" / f"{name}.mat")
    return np.where(data["W"] > 0, data["M"], np.nan)


@pytest.mark.parametrize(
    ("name", "rank", "bound"), [("dino_trimmed", 4, 0.74), ("dino", 4, 0.55), ("giraffe", 6, 0.232)]
)
def test_l1_on_clean_tracks(real_data, name, rank, bound):
    X = tracks(real_data, name)
    fit = distl1.factorize(X, rank, method="l1")
    assert fit.converged
    assert np.nanmean(np.abs(X - fit.U @ fit.V.T)) <= bound


@pytest.mark.parametrize(
    ("name", "rank", "bound"), [("dino_trimmed", 4, 1e-3), ("dino", 4, 1e-2), ("giraffe", 6, 1e-4)]
)
def test_default_on_tracks_with_outliers(real_data, name, rank, bound):
    truth, rng = tracks(real_data, name), np.random.default_rng(100)
    hit = (rng.random(truth.shape) < 0.1) & ~np.isnan(truth)
    fit = distl1.factorize(np.where(hit, rng.uniform(-5000, 5000, truth.shape), truth), rank)
    assert np.nansum((truth - fit.U @ fit.V.T) ** 2) / np.nansum(truth**2) <= bound


@pytest.mark.filterwarnings("ignore::distl1.core.errors.InputWarning")
def test_auto_fills_the_ocean_and_leaves_the_land(real_data, tmp_path):
    truth = xr.load_dataset(real_data / "ocean" / "alboranSST_small.nc").SST
    hidden = truth.notnull() & (np.random.default_rng(100).random(truth.shape) < 0.1)
    given = truth.where(~hidden)
    distl1.factorize(given, "auto", center="columns").export(tmp_path / "sst.nc", what="imputed")

    (filled,) = xr.load_dataset(tmp_path / "sst.nc").data_vars.values()
    xr.testing.assert_equal(filled.coords.to_dataset(), truth.coords.to_dataset())
    seen = given.notnull().any("time")
    assert (filled.notnull() == seen).all()
    # The rank is chosen for the clouds, which most gaps are. `fill` suits both kinds.
    assert abs(filled - truth).where(hidden & seen).mean() <= 0.3
    assert abs(distl1.fill(given) - truth).where(hidden & seen).mean() <= 0.25
