import pickle
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from distl1 import InputError, InputWarning, factorize, load
from tests.helpers import files_in, store
from tests.problems import corrupted


@pytest.fixture
def cube():
    """Thirty pictures of 8 x 10, with time in the middle, and the clean ones."""
    coords = {
        "lat": np.linspace(30, 37, 8),
        "time": pd.date_range("2020-01-01", periods=30),
        "lon": np.arange(10),
    }
    return tuple(
        xr.DataArray(
            matrix.reshape(8, 10, 30).transpose(0, 2, 1), coords, name="sst", attrs={"units": "K"}
        )
        for matrix in corrupted((80, 30), 2, missing=0.05, outliers=0.03)
    )


def test_each_view_has_the_right_values(tmp_path):
    X, truth = corrupted(missing=0.1)
    W = np.random.default_rng(1).random(X.shape) > 0.1
    fit = factorize(store(tmp_path / "x.zarr", X, (50, 30), W, (7, 80)), 3)
    seen = np.where(W, X, np.nan)
    assert isinstance(fit.reconstruct(), da.Array)
    np.testing.assert_allclose(fit.reconstruct(), truth, atol=1e-5)
    np.testing.assert_allclose(fit.residual(), seen - truth, atol=1e-5)
    np.testing.assert_allclose(fit.impute(), np.where(np.isnan(seen), truth, seen), atol=1e-5)
    np.testing.assert_equal(np.asarray(fit.impute())[W & ~np.isnan(X)], seen[~np.isnan(seen)])
    np.testing.assert_equal(np.asarray(fit.matrix("input")), seen)
    np.testing.assert_equal(np.asarray(fit.outliers(10)), np.abs(seen - truth) > 10)
    np.testing.assert_allclose(fit.row_scores, np.nanmean(np.abs(seen - truth), 1), atol=1e-5)
    np.testing.assert_allclose(fit.column_scores, np.nanmean(np.abs(seen - truth), 0), atol=1e-5)
    np.testing.assert_equal(np.asarray(pickle.loads(pickle.dumps(fit)).matrix("input")), seen)


def test_the_default_threshold_tells_outliers_from_noise():
    X, truth = corrupted(noise=0.01)
    flagged = np.asarray(factorize(X, 3).outliers())
    assert flagged[np.abs(X - truth) > 0.2].all()
    assert flagged[np.abs(X - truth) < 0.05].mean() < 0.01


def test_bad_view_arguments(X):
    fit = factorize(X, 2)
    with pytest.raises(InputError, match="threshold must be"):
        fit.outliers(-1)
    with pytest.raises(InputError, match="applies to 'outliers'"):
        fit.matrix("residual", 1)
    with pytest.raises(InputError, match="what must be one of"):
        fit.matrix("noise")


def test_a_stored_input_is_viewed_a_tile_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("distl1.lowrank.views.TILE_ENTRIES", 2**16)
    monkeypatch.setattr("distl1.io.inputs.source._LAZY_BLOCK_ENTRIES", 2**16)
    X = np.outer(np.arange(1.0, 4001), np.arange(1.0, 1001))
    fit = factorize(store(tmp_path / "x.zarr", X, (50, 1000)), 1)
    assert fit.residual().npartitions > 50 < fit.reconstruct().npartitions
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            assert fit.impute().sum().compute() == X.sum()
            assert fit.reconstruct().sum().compute() == pytest.approx(X.sum())
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 3
    finally:
        tracemalloc.stop()


def test_shape_and_labels_survive_load_and_export(cube, tmp_path, out):
    damaged, clean = cube
    damaged.to_netcdf(tmp_path / "x.nc")
    factorize(tmp_path / "x.nc", 2, output=out)
    fit = load(out)
    assert fit.shape == (80, 30) and fit.impute().shape == fit.outliers().shape == (8, 30, 10)
    view = fit.reconstruct(labelled=True)
    xr.testing.assert_allclose(view, clean, atol=1e-4)
    assert view.chunks and view.attrs == {"units": "K"}
    assert fit.outliers(labelled=True).attrs == {}
    fit.export(tmp_path / "filled.nc", "imputed")
    with xr.open_dataarray(tmp_path / "filled.nc") as filled:
        xr.testing.assert_allclose(filled, damaged.fillna(clean), atol=1e-4)
    fit.export(tmp_path / "residual.npy", "residual")
    np.testing.assert_allclose(np.load(tmp_path / "residual.npy"), damaged - clean, atol=1e-4)


def test_table_labels_survive_load_and_export(X, tmp_path, out):
    frame = pd.DataFrame(X).rename(columns="c{}".format, index="r{}".format)
    fit = factorize(frame, 2, output=out)
    load(out).export(tmp_path / "fit.csv")
    for table in (
        load(out).reconstruct(labelled=True),
        pd.read_csv(tmp_path / "fit.csv", index_col=0),
    ):
        pd.testing.assert_frame_equal(table, fit.reconstruct(labelled=True))
        assert list(table.index) == list(frame.index) and list(table) == list(frame)


def test_an_export_never_touches_the_input_or_the_result(X, tmp_path, out):
    source = store(tmp_path / "x.zarr", X)
    factorize(source, 2, output=out)
    before = files_in(tmp_path)
    for target in (source, out, out / "inside.zarr", tmp_path):
        with pytest.raises(InputError, match="overlaps"):
            load(out).export(target, overwrite=True)
    assert files_in(tmp_path) == before
    assert zarr.open_array(source).shape == X.shape


@pytest.mark.parametrize("center", [None, "rows", "columns"])
def test_transform_recovers_new_columns_with_gaps_and_outliers(center, out):
    X, truth = corrupted(missing=0.1)
    shift = {None: 0, "rows": np.linspace(5, 50, 120)[:, None], "columns": np.arange(80.0)}[center]
    X, truth = X + shift, truth + shift
    factorize(X[:, :60], 3, center=center, output=out)
    fit = load(out)
    coefficients, offsets = fit.transform(X[:, 60:], return_offset=True)
    offset = fit.offset[:, None] if center == "rows" else offsets if center else 0
    np.testing.assert_allclose(fit.U @ coefficients.T + offset, truth[:, 60:], atol=1e-4)


def test_transform_takes_every_kind_of_input(X, tmp_path):
    fit = factorize(X, 2)
    new, column = X[:, :5], X[:, 0]
    kinds = [new.tolist(), pd.DataFrame(new), da.from_array(new), store(tmp_path / "n.zarr", new)]
    for kind in kinds:
        np.testing.assert_allclose(fit.transform(kind), fit.V[:5], atol=1e-4)
    hidden = np.nan_to_num(column, nan=1e9)
    kinds = [column, list(column), pd.Series(column), xr.DataArray(column), da.from_array(column)]
    for kind in [*kinds, np.ma.masked_equal(hidden, 1e9)]:
        np.testing.assert_allclose(fit.transform(kind), fit.V[:1], atol=1e-4)
    spoilt = np.where(np.arange(60) < 40, 5 * fit.U[:, 0], column)
    np.testing.assert_allclose(fit.transform(spoilt, np.arange(60) >= 40), fit.V[:1], atol=1e-4)
    with pytest.raises(InputError, match=r"must have the shape \(60,\)"):
        fit.transform(new.T)
    with pytest.warns(InputWarning, match="1 of 2 new columns"):
        zero, empty = fit.transform(np.full((60, 2), [0, np.nan]))
    assert abs(zero).max() < 1e-20 and not empty.any()


def test_transform_takes_samples_in_the_fitted_arrangement(cube):
    damaged, _ = cube
    fit = factorize(damaged, 2)
    few = damaged.isel(time=slice(4))
    for kind in (few, few.values, few.transpose("lon", "lat", "time"), fit.matrix("input")[:, :4]):
        np.testing.assert_allclose(fit.transform(kind), fit.V[:4], atol=1e-4)
    one = damaged.isel(time=0)
    for kind in (one, one.T, one.values, one.values.ravel()):
        np.testing.assert_allclose(fit.transform(kind), fit.V[:1], atol=1e-4)
    with pytest.raises(InputError, match="different labels along 'lat'"):
        fit.transform(few.isel(lat=slice(None, None, -1)))


def test_transform_with_samples_in_rows(X):
    frame = pd.DataFrame(X).rename(columns="c{}".format)
    fit = factorize(frame, 2, sample_dim=0)
    np.testing.assert_allclose(fit.transform(frame[:3]), fit.V[:3], atol=1e-4)
    np.testing.assert_allclose(fit.transform(frame.iloc[0]), fit.V[:1], atol=1e-4)
    with pytest.raises(InputError, match="different labels"):
        fit.transform(frame.iloc[:3, ::-1])
