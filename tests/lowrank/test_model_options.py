"""`center`, `scale`, `time` and `bounds`, thin lines, and the views that come with them."""

import numpy as np
import pandas as pd
import pytest

import distl1
from tests.problems import corrupted, error, table


@pytest.mark.parametrize("method", ["robust", "l1", "dc"])
@pytest.mark.parametrize("scale", [None, "rows"])
def test_offsets_on_both_sides(method, scale):
    X, truth = corrupted(rank=2, missing=0.1, outliers=0.05)
    offsets = np.arange(120.0)[:, None] % 7 - np.arange(80.0) % 5
    fit = distl1.factorize(X + offsets, 2, center="both", method=method, scale=scale)
    rows, columns = fit.offset
    assert error(fit.U @ fit.V.T + rows[:, None] + columns, truth + offsets) < 1e-12
    assert error(fit.reconstruct(), truth + offsets) < 1e-12


@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["long", "wide"])
def test_auto_finds_the_offsets_that_a_given_rank_needs(turn):
    X, _ = corrupted(rank=2, missing=0.1, noise=0.01)
    fit = distl1.factorize(turn(X + 5 * np.arange(80.0)), 2, center="auto")
    assert fit.center in ("both", "columns" if turn is np.asarray else "rows")
    assert fit.held_out["fit"] < fit.held_out["column medians"]


@pytest.mark.parametrize("scale", ["columns", "auto"])
def test_scale_makes_the_fit_independent_of_units(scale, tmp_path):
    X, truth = corrupted((200, 30), missing=0.1, noise=0.05)
    units = 10.0 ** (np.arange(30) % 7)
    fit = distl1.factorize(X * units, 3, scale=scale, output=tmp_path / "fit.zarr")
    plain = distl1.factorize(X, 3, scale="columns")
    assert fit.scale == "columns" and error(plain.U @ plain.V.T, truth) < 1e-3
    assert error(fit.U @ fit.V.T / units, plain.U @ plain.V.T) < 1e-6
    assert fit.objective == pytest.approx(np.nansum(abs(X * units - fit.U @ fit.V.T)))
    loaded = distl1.load(tmp_path / "fit.zarr", source=X * units)
    assert np.mean(np.asarray(loaded.outliers()) != (abs(X - truth) > 0.3)) < 0.01
    assert error(loaded.repair() / units, truth) < 2e-3
    assert distl1.factorize(X, 3, scale="auto").scale is None


def test_transform_uses_the_rows_units():
    X, truth = corrupted((30, 200), missing=0.1, noise=0.05)
    units = 10.0 ** (np.arange(30) % 7)[:, None]
    fit = distl1.factorize((X * units)[:, :150], 3, scale="rows")
    assert error(fit.U @ fit.transform((X * units)[:, 150:]).T / units, truth[:, 150:]) < 1e-3


def test_auto_names_the_option_that_would_help():
    X, _ = table()
    with pytest.warns(distl1.InputWarning, match="worse than the column medians.*scale='columns'"):
        distl1.factorize(X * [1e6, 1, 1, 1, 1, 1], "auto")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 0.1])
def test_auto_is_silent_where_it_predicts_well(noise):
    assert distl1.factorize(corrupted(noise=noise)[0], "auto").rank == 3
    assert distl1.factorize(np.full((30, 20), 2.5), "auto").rank == 1


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("rank", "center"), [(4, None), (8, None), (3, "rows"), (3, "columns")])
def test_thin_lines_are_drawn_to_the_typical_line(noise, rank, center):
    X, truth = corrupted((150, 120), outliers=0.02, noise=noise)
    X, truth, rng = X + 1000, truth + 1000, np.random.default_rng(0)
    for line in range(8):
        X[line, 8:] = np.where(rng.permutation(112) <= line % 4, truth[line, 8:], np.nan)
        X[8:, line] = np.where(rng.permutation(142) <= line % 4, truth[8:, line], np.nan)
    X[:8, :8] = np.nan
    fit = distl1.factorize(X, rank, center=center)
    fitted, reach = (
        np.asarray(fit.reconstruct()),
        7 * truth.std(),
    )  # The mean itself is 6.5 from the truth.
    assert abs(fitted - truth).max() < reach
    # A spare component may take a handful of outliers.
    assert noise or (abs(fitted - truth)[8:, 8:] > 1e-6).sum() <= 10 * (rank == 8)
    coefficients, offsets = fit.transform(X[:, :8], return_offset=True)
    offset = {None: 0, "rows": np.reshape(fit.offset, (-1, 1)), "columns": offsets}[center]
    assert abs(fit.U @ coefficients.T + offset - truth[:, :8]).max() < reach


@pytest.mark.parametrize("rank", [2, "auto"])
def test_time_fills_empty_and_thin_steps_by_the_coordinate(rank, tmp_path):
    rng = np.random.default_rng(0)
    hours = np.cumsum(rng.integers(1, 6, 80))
    truth = rng.normal(size=20) + np.outer(hours, rng.normal(size=20))
    frame = pd.DataFrame(truth.copy(), pd.to_datetime(hours, unit="h").rename("when"))
    frame.iloc[[3, 4, 40]] = frame.iloc[70, 1:] = frame.iloc[:, 19] = np.nan
    with pytest.warns(distl1.InputWarning, match="^1 of 20 columns"):
        distl1.factorize(frame, rank, time="when").save(tmp_path / "fit.zarr")
    filled = distl1.load(tmp_path / "fit.zarr", source=frame).impute(labelled=True).to_numpy()
    np.testing.assert_allclose(filled[:, :19], truth[:, :19], atol=1e-4)
    assert np.isnan(filled[:, 19]).all()


def test_no_view_or_prediction_leaves_the_bounds(tmp_path):
    X, truth = corrupted(missing=0.2)
    distl1.factorize(X, 3, bounds=(-1, np.inf)).save(tmp_path / "fit.zarr")
    fit, expected = distl1.load(tmp_path / "fit.zarr", source=X), np.maximum(truth, -1)
    np.testing.assert_allclose(fit.reconstruct(), expected, atol=1e-9)
    np.testing.assert_allclose(fit.impute(), np.where(np.isnan(X), expected, X), atol=1e-9)
    fit.export(tmp_path / "repaired.npy", "repair")
    np.testing.assert_allclose(np.load(tmp_path / "repaired.npy"), expected, atol=1e-9)
    rows, columns = np.arange(120)[:, None], np.arange(-80, 0)
    np.testing.assert_allclose(fit.predict(rows, columns), expected, atol=1e-9)
    for wrong, cause in (([120], "below 120"), ([0.5], "whole numbers"), ([0, 1, 2], "one shape")):
        with pytest.raises(distl1.InputError, match=cause):
            fit.predict(wrong, [0, 1])
