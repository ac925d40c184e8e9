import json
import pickle
import re

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from distl1.core.errors import InputError
from distl1.io.readers import open_source
from tests.sources import ALL, columns, numbers, read, restored, same, values

nan = np.nan


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_clean_array_is_not_copied(dtype):
    X = numbers(6, 5, dtype=dtype)
    assert np.shares_memory(open_source(X).read(slice(2, 4), ALL)[0], X)
    assert np.shares_memory(open_source(X.T).read(ALL, slice(2, 4), transpose=True)[0], X)


@pytest.mark.parametrize(
    ("stored", "decoded"),
    [(name, "f4") for name in ("?", "u1", "i1", "i2", ">u2", "f2", "f4", ">f4")]
    + [(name, "f8") for name in ("i4", "u8", ">f8", "g")],
)
def test_any_real_dtype_gives_a_panel(stored, decoded):
    X = np.array([[0, 255, 3], [1, 7, 100]]).astype(stored)
    X.flags.writeable = False
    source = open_source(X)
    for transpose in (False, True):
        block, weights = source.read(ALL, ALL, transpose=transpose)
        assert block.dtype == source.dtype == decoded and block.flags.carray and weights is None
        same(block, X.T if transpose else X)


@settings(max_examples=150)
@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.data())
def test_any_block_along_any_dimension(shape, data):
    X = np.ma.masked_less(numbers(*shape), 3)
    axis = data.draw(st.integers(0, len(shape) - 1))
    source = open_source(X, sample_dim=axis)
    matrix = np.stack([X.filled(nan).take(i, axis).ravel() for i in range(shape[axis])], 1)
    box = tuple(slice(*(data.draw(st.integers(0, n)) for _ in "ab")) for n in matrix.shape)
    same(source.read(*box)[0], matrix[box])
    same(source.layout.fold(matrix), X.filled(nan))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_dask_arrays_unfold_and_fold(axis):
    X = numbers(4, 5, 6)
    source = open_source(da.from_array(X, (3, 2, 4)), sample_dim=axis)
    same(source.lazy()[0].compute(), read(X, sample_dim=axis))
    same(source.layout.fold(source.lazy()[0].rechunk((7, 3))).compute(), X)


def test_the_default_sample_dimension():
    X = numbers(3, 4, 5)
    assert open_source(X).shape == (20, 3)
    assert open_source(xr.DataArray(X, dims=("y", "Time", "x"))).shape == (15, 4)
    assert open_source(xr.DataArray(X[0], dims=("time", "x"))).shape == (4, 5)
    assert open_source(xr.DataArray(X, dims=("y", "time", "x")), sample_dim="x").shape == (12, 5)
    assert open_source(X, sample_dim="-1").shape == (12, 5)
    assert open_source(X).layout.image_shape == (4, 5)


@pytest.mark.parametrize("hidden", [np.inf, -np.inf, nan, 1e308])
@pytest.mark.parametrize("mask_dtype", [bool, np.uint8, float])
def test_what_lies_under_a_zero_weight_has_no_effect(hidden, mask_dtype):
    X = np.array([[1, hidden], [3, 4]])
    block, weights = open_source(X, np.array([[1, 0], [1, 1]], mask_dtype)).read(ALL, ALL)
    same(block, [[1, nan], [3, 4]])
    same(X[0, 1], hidden)
    assert weights is None


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, 1)], ids=["numpy", "dask"])
def test_weights_are_zero_wherever_a_value_is_missing(wrap):
    source = open_source(wrap(np.array([[1, nan], [3, 4]])), [[2, 5], [0, 1]])
    assert source.may_have_weights
    for block, weights in (source.read(ALL, ALL), dask.compute(*source.lazy())):
        same(block, [[1, nan], [nan, 4]])
        same(weights, [[2, 0], [0, 1]])


def test_masked_arrays_sentinels_and_nan_add_up():
    X = np.ma.array(np.float32([[np.inf, nan, -999.9], [1e20, 5, 6]]), mask=[[1, 0, 0], [0, 0, 0]])
    expected = [[nan, nan, nan], [nan, 5, 6]]
    same(read(X, missing=[-999.9, 1e20]), expected)
    same(open_source(da.from_array(X, 2), missing=[-999.9, 1e20]).lazy()[0].compute(), expected)
    same(read(np.uint8([[0, 255]]), missing=-1), [[0, 255]])
    same(
        read([[1, None], [2, 3]], np.ma.array([[1, 1], [1, 1]], mask=[[0, 0], [1, 0]])),
        [[1, nan], [nan, 3]],
    )


def test_a_mask_of_a_stack_may_be_a_stack_or_a_matrix():
    X = numbers(3, 4, 5)
    expected = columns(np.where(X > 9, X, nan))
    same(read(X, X > 9), expected)
    same(read(X, columns(X > 9)), expected)


def test_an_infinity_is_refused_with_its_position():
    X = numbers(6, 8)
    X[4, 5] = -np.inf
    for attempt in (
        lambda: open_source(X).read(slice(3, 6), slice(2, 8), transpose=True),
        lambda: open_source(da.from_array(X, 3)).lazy()[0].compute(),
    ):
        with pytest.raises(InputError, match="infinite value at row 4, column 5"):
            attempt()
    with pytest.raises(InputError, match=re.escape("index (4, 1, 1)")):
        read(X.reshape(6, 2, 4))


ONES = np.ones((2, 2))


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        (ONES * 1j, {}, "complex"),
        ([["a", "b"]], {}, "not text"),
        (np.array([[1, "2"]], object), {}, "'2' at"),
        ([[1, 2], [3]], {}, "rectangular"),
        (np.ones(3), {}, "two or more dimensions"),
        (np.ones((0, 3)), {}, "empty"),
        (None, {}, "not NoneType"),
        (ONES, {"mask": np.ones((2, 3))}, r"shape \(2, 3\), but the data has \(2, 2\)"),
        (ONES, {"mask": [[1, 1], [-2, 1]]}, "-2 at row 1, column 0"),
        (ONES * nan, {"mask": [[1, nan], [1, 1]]}, "nan at row 0, column 1"),
        (ONES, {"mask": ONES * np.inf}, "finite"),
        (ONES, {"mask": ONES * 1j}, "mask must hold real"),
        (ONES, {"sample_dim": 2}, "no sample dimension 2"),
        (ONES, {"variable": "X"}, "one array"),
        (ONES, {"missing": "NA"}, "must be a number"),
    ],
)
def test_bad_input_names_its_cause(X, options, cause):
    with pytest.raises(InputError, match=cause):
        read(X, **options)


def test_a_sparse_mask_is_not_ambiguous():
    same(read(ONES, scipy.sparse.eye_array(2)), [[1, nan], [nan, 1]])


def test_unknown_chunk_sizes():
    X = numbers(12, 3)
    keep = np.arange(12) // 4 != 1
    lazy = da.from_array(X, (4, 2))[da.from_array(keep, 4)]
    source = open_source(lazy)
    same(source.lazy()[0].compute(), X[keep])
    same(values(source), X[keep])
    assert np.isnan(lazy.shape[0])


def test_a_lazy_input_is_computed_once_for_values_and_weights():
    calls = []
    X = da.ones((4, 4), chunks=2).map_blocks(lambda b: calls.append(1) or b, meta=ONES)
    source = open_source(X, numbers(4, 4))
    assert not calls
    dask.compute(*source.lazy())
    assert len(calls) == 4


def test_nullable_columns():
    frame = pd.DataFrame(
        {
            "a": pd.array([1, None], "Int64"),
            "b": pd.array([None, 2.5], "Float32"),
            "c": pd.array([True, None], "boolean"),
            "d": [0.1, nan],
        },
        index=["x", "y"],
    )
    expected = pd.DataFrame([[1, nan, 1, 0.1], [nan, 2.5, nan, nan]], frame.index, frame.columns)
    pd.testing.assert_frame_equal(restored(open_source(frame)), expected)
    same(read(frame.astype(object)), expected)
    assert open_source(frame[["b"]]).dtype == np.float32


def test_a_mask_with_its_labels_in_another_order_is_refused():
    frame = pd.DataFrame(numbers(2, 2), ["x", "y"], ["a", "b"])
    same(read(frame, frame > 0), frame.where(frame > 0))
    with pytest.raises(InputError, match="different labels along 'column'"):
        open_source(frame, frame[["b", "a"]] > 0)
    same(
        read(pd.DataFrame(ONES, [1, 2], [0.1, 1]), pd.DataFrame(ONES, None, np.float32([0.1, 1]))),
        ONES,
    )


def test_xarray_that_is_lazy_or_not_decoded(tmp_path):
    array = xr.DataArray(numbers(3, 4, 5), dims=("time", "y", "x"), name="a").where(lambda a: a > 2)
    array.to_netcdf(tmp_path / "a.nc", encoding={"a": {"_FillValue": -9}})
    for options in ({}, {"chunks": 2}, {"mask_and_scale": False}):
        with xr.open_dataset(tmp_path / "a.nc", **options) as dataset:
            source = open_source(dataset)
            assert source.access != "memory" and source.locations == (str(tmp_path / "a.nc"),)
            xr.testing.assert_identical(restored(source), array)


def test_the_origin_is_strict_json_and_reopens_from_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", [[1, np.inf], [-1, 4], [5, 6]])
    np.save("w.npy", [[1, 1], [1, 1], [0, 1]])
    source = open_source("x.npy", "w.npy", missing=[np.inf, np.int8(-1)], sample_dim=np.int64(0))
    monkeypatch.chdir("/")
    again = open_source(**json.loads(json.dumps(source.origin, allow_nan=False)))
    for each in (again, pickle.loads(pickle.dumps(source))):
        same(values(each), [[1, nan, nan], [nan, 4, 6]])
    assert open_source(source) is source and open_source(ONES).origin is None
