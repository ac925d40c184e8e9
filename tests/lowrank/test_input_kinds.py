"""Kinds of input that are easy to get wrong, each from end to end."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distl1 import factorize
from tests.helpers import store
from tests.problems import corrupted, error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::distl1.ConvergenceWarning")
every_method = pytest.mark.parametrize("method", ["robust", "l1", "dc"])


@every_method
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("value", [0.0, 7.5])
def test_a_constant_matrix(value, rank, method):
    fit = factorize(np.full((12, 9), value), rank, method=method)
    np.testing.assert_allclose(fit.reconstruct(), value, atol=1e-9)
    assert not np.asarray(fit.outliers()).any()


@every_method
@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (1, 1)])
def test_one_row_or_one_column(shape, method):
    X = np.arange(-2.0, 5)[: max(shape)].reshape(shape)
    np.testing.assert_allclose(factorize(X, 1, method=method).reconstruct(), X, atol=1e-9)


def test_uint8_with_0_and_255():
    rng = np.random.default_rng(0)
    clean = np.outer(rng.integers(0, 16, 80), rng.integers(1, 18, 60)).astype(np.uint8)
    X = np.where(rng.random(clean.shape) < 0.1, rng.choice([0, 255], clean.shape), clean)
    fit = factorize(X.astype(np.uint8), 1)
    assert (clean.min(), clean.max()) == (0, 255)
    np.testing.assert_allclose(fit.reconstruct(), clean, atol=1e-2)
    np.testing.assert_allclose(fit.residual(), X - clean.astype(float), atol=1e-2)


def test_float32_stays_float32():
    X, truth = corrupted(missing=0.1)
    fit = factorize(X.astype(np.float32), 3)
    for view in (fit.reconstruct(), fit.impute(), fit.residual()):
        assert view.dtype == view.compute().dtype == np.float32
    assert error(fit.reconstruct(), truth) < 1e-10


def assert_fills_its_gaps(data, X, truth, **options):
    fit = factorize(data, 3, **options)
    assert fit.row_counts.sum() == np.isfinite(X).sum()
    np.testing.assert_allclose(fit.impute(), np.where(np.isnan(X), truth, X), atol=1e-4)
    return fit


def test_a_masked_array():
    X, truth = corrupted(missing=0.2)
    assert_fills_its_gaps(np.ma.array(np.nan_to_num(X, nan=1e30), mask=np.isnan(X)), X, truth)


def test_nan_mixed_with_a_declared_fill_value(tmp_path):
    X, truth = corrupted(missing=0.2)
    stored = X.copy()
    stored[::2] = np.nan_to_num(X[::2], nan=-999)
    assert_fills_its_gaps(stored, X, truth, missing=-999)
    array = xr.DataArray(stored, name="v", attrs={"missing_value": -999.0})
    array.to_netcdf(tmp_path / "x.nc")
    assert_fills_its_gaps(tmp_path / "x.nc", X, truth)


def test_a_wide_matrix_chunked_on_both_axes(tmp_path):
    X, truth = corrupted((70, 900), missing=0.05, outliers=0.05)
    assert_fills_its_gaps(store(tmp_path / "x.zarr", X, (17, 250)), X, truth)


def test_a_chunk_with_nothing_observed(tmp_path):
    X, truth = corrupted()
    X[20:40, 20:40] = np.nan
    assert_fills_its_gaps(store(tmp_path / "x.zarr", X, (20, 20), fill_value=np.nan), X, truth)


def test_a_dask_array_with_unknown_chunk_sizes():
    X, truth = corrupted(missing=0.1)
    keep = np.arange(120) % 7 > 0
    keep[30:60] = False
    lazy = da.from_array(X, (30, 50))[da.from_array(keep, 30)]
    assert np.isnan(lazy.shape[0])
    assert_fills_its_gaps(lazy, X[keep], truth[keep])


def test_a_table_with_nullable_columns():
    X, truth = corrupted(missing=0.1)
    X, truth = np.round(X * 1e7), truth * 1e7
    frame = pd.DataFrame(X).rename(columns="c{}".format, index="r{}".format)
    frame = frame.astype({name: ("Int64", "Float64")[i % 2] for i, name in enumerate(frame)})
    filled = factorize(frame, 3).impute(labelled=True)
    assert filled.index.equals(frame.index) and filled.columns.equals(frame.columns)
    np.testing.assert_allclose(filled, np.where(np.isnan(X), truth, X), atol=1e3)


@pytest.mark.parametrize("method", ["robust", "l1"])
@pytest.mark.parametrize("shape", [(20, 6), (6, 20), (5, 5)])
def test_full_rank_gives_the_matrix_back(shape, method):
    X = np.random.default_rng(0).standard_normal(shape)
    np.testing.assert_allclose(factorize(X, min(shape), method=method).reconstruct(), X, atol=1e-7)
