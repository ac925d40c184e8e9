"""Whatever the source and wherever the panels are, a kernel sees the same matrix."""

import threading
import uuid
import weakref
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr

from distl1.core.errors import Cancelled, InputError
from tests.execution.tools import (
    assert_holds,
    contents,
    engine_for,
    matrix,
    product,
    store,
    whereabouts,
)

X = matrix()
W = np.ones(X.shape)
W[::3, ::2], W[50:60, 100:] = 0, 2.5  # Most panels have no weights but 0 and 1.


@pytest.mark.parametrize(
    ("chunks", "mask_chunks", "options"),
    [
        ((10, 150), (203, 7), {}),
        ((203, 9), (11, 150), {"zarr_format": 2}),
        ((33, 41), (50, 29), {"zarr_format": 2, "order": "F"}),
        ((15, 25), (15, 25), {"shards": (60, 50)}),
    ],
)
def test_any_chunking_of_data_and_mask(place, tmp_path, chunks, mask_chunks, options):
    stored = store(tmp_path / "X", np.where(W == 0, np.inf, X), chunks, **options)
    mask = store(tmp_path / "W", W, mask_chunks, **options)
    with engine_for(stored, mask, scratch=tmp_path / "scratch", **place) as engine:
        assert len(engine.plan.edges["rows"]) > 2
        assert_holds(engine, X, W)
    assert not list(tmp_path.glob("scratch/*"))


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.asfortranarray,
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        lambda X: np.broadcast_to(X, X.shape),
        lambda X: da.from_array(X, ((100, 3, 0, 100), 17)),
        lambda X: zarr.create_array({}, data=X, chunks=(203, 8)),
    ],
    ids=["C", "Fortran", "strided", "read-only", "dask", "driver-only"],
)
def test_sources_that_are_not_on_shared_storage(place, form):
    with engine_for(form(X), form(W), **place) as engine:
        assert_holds(engine, X, W)


@pytest.mark.parametrize("dtype", ["u1", ">i4", "f2", "f4"])
def test_any_real_dtype(place, tmp_path, dtype):
    values = matrix(dtype=dtype)
    with engine_for(store(tmp_path / "X", values, (20, 150)), **place) as engine:
        assert_holds(engine, values.astype(float))


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 1), (5, 3)])
def test_thin_matrices(place, shape):
    with engine_for(matrix(shape), **place) as engine:
        assert_holds(engine, matrix(shape))


def test_thousands_of_tiny_chunks_are_merged_into_few_blocks(tmp_path):
    values, told = matrix((100, 80)), []
    stored = store(tmp_path / "X", values, (2, 2), compressors=None)
    with engine_for(stored, memory_limit="300KiB", progress=told.append) as engine:
        assert_holds(engine, values)
    assert 2 < len(told) < 20
    assert {each.phase for each in told} == {"staging"}


def test_own_is_sliced_and_outputs_are_joined_in_order(place):
    own, fixed = matrix((3, 150), 1, int) * 1.0, matrix((203, 3), 2, int).T * 1.0
    with engine_for(X, **place) as engine:
        (result,) = engine.map("columns", product, own, fixed, 2)
    np.testing.assert_allclose(result, own + 2 * fixed @ np.nan_to_num(X))


@pytest.mark.parametrize("shape", [(9, 7), (203, 150)])
def test_outputs_are_aligned_and_in_c_order(place, shape):
    with engine_for(matrix(shape), **place) as engine:
        outputs = engine.map("rows", contents, None, None)
        outputs += engine.map("rows", product, np.ones((2, shape[0])), np.ones((2, shape[1])))
    assert all(array.flags.carray for array in outputs)


def test_a_large_matrix_is_transposed_and_joined_on_threads(monkeypatch):
    monkeypatch.setenv("DISTL1_THREADS", "3")
    values = matrix((1301, 1103))
    with engine_for(values) as engine:
        assert engine.plan.threads == 3
        assert_holds(engine, values)


@pytest.mark.parametrize(("order", "side"), [("C", "rows"), ("F", "columns")])
def test_lines_that_are_ready_in_memory_are_not_copied(order, side):
    values = np.asarray(matrix((900, 700)), order=order)
    with engine_for(values) as engine:
        (shared,) = engine.map(
            side, lambda p, *_: (np.array([np.shares_memory(p.values, values)]),), None, None
        )
    assert all(shared)


def test_a_small_matrix_runs_in_the_calling_thread():
    with engine_for(matrix((30, 30))) as engine:
        (threads,) = engine.map("rows", lambda *_: (np.array([threading.get_ident()]),), None, None)
    assert list(threads) == [threading.get_ident()]


def test_a_lazy_array_is_computed_once(place, tmp_path):
    def noted(block):
        Path(tmp_path, uuid.uuid4().hex).touch()
        return block

    lazy = da.from_array(X, (30, 40)).map_blocks(noted, meta=X[:0, :0])
    with engine_for(lazy, da.where(lazy > 50, 2.0, 1.0), **place) as engine:
        engine.fingerprint()
        assert_holds(engine, X, np.where(X > 50, 2.0, 1.0))
    assert len(list(tmp_path.iterdir())) == lazy.npartitions


def test_the_fingerprint_follows_the_content_only(place, tmp_path):
    def fingerprint(*arrays, **options):
        with engine_for(*arrays, **options) as engine:
            return engine.fingerprint()

    expected = fingerprint(X, W)
    other_gaps = np.where(W == 0, 7, np.where(np.isnan(X), -np.nan, X))
    assert fingerprint(store(tmp_path / "X", other_gaps, (16, 150)), W, **place) == expected
    assert fingerprint(X, W > 0, **place) == fingerprint(np.where(W > 0, X, np.nan))
    changed = X.copy()
    changed[-1, -1] = 0.5
    others = [(changed, W), (X, W > 0), (X[::-1], W[::-1]), (X.T, W.T)]
    assert len({expected, *(fingerprint(*other) for other in others)}) == 5


def test_panels_that_fit_are_read_once(place, tmp_path):
    options = place | {"memory_limit": "1GiB", "scratch": tmp_path}
    with engine_for(zarr.create_array({}, data=X), **options) as engine:
        assert_holds(engine, X)
        for file in tmp_path.glob("*/*-*-*"):
            file.write_bytes(b"")
        assert_holds(engine, X)
    assert engine.plan.staged


def test_results_are_folded_along_one_tree(place):
    def corner(reader, index):
        return float(reader.read("rows", 0).values[0, index])

    with engine_for(np.nan_to_num(X), **place) as engine:
        a, b, c, d, e, f, g = engine.gather(corner, range(7))
        assert [a, b, c, d, e, f, g] == np.nan_to_num(X[0, :7]).tolist()
        assert engine.fold(corner, lambda *pair: pair, range(7)) == (((a, b), (c, d)), ((e, f), g))
        assert engine.fold(corner, lambda *pair: pair, [3]) == d
        with pytest.raises(ZeroDivisionError):
            engine.fold(corner, lambda *_: 1 / 0, range(5))


def test_a_fold_on_threads_lets_go_of_its_results(monkeypatch):
    monkeypatch.setenv("DISTL1_THREADS", "2")
    made = []

    def task(reader, item):
        result = np.array([sum(each() is not None for each in made)])
        made.append(weakref.ref(result))
        return result

    with engine_for(X, rank=40) as engine:
        assert engine.plan.threads == 2
        assert engine.fold(task, np.maximum, range(200)) < 16


def test_a_cache_that_is_too_small_keeps_the_same_panels(tmp_path):
    stored = store(tmp_path / "X", matrix((1000, 400)), (20, 400))
    with engine_for(stored, memory_limit="5MiB", rank=1) as engine:
        fresh = [engine.map("rows", whereabouts, None, None)[1].tolist() for _ in range(3)]
    assert 0 < engine.plan.cached_share < 1
    assert fresh[1] == fresh[2]
    assert any(fresh[1]) and not all(fresh[1])


@pytest.mark.parametrize("form", ["memory", "stored", "dask"])
def test_bad_data_is_refused_with_its_position(place, tmp_path, form):
    bad = X.copy()
    bad[170, 31] = np.inf
    bad = {"memory": bad, "stored": store(tmp_path / "X", bad, (9, 150))}.get(
        form, da.from_array(bad, 50)
    )
    with (
        pytest.raises(InputError, match="row 170, column 31"),
        engine_for(bad, scratch=tmp_path / "scratch", **place) as engine,
    ):
        engine.map("columns", contents, None, None)
    assert not list(tmp_path.glob("scratch/*"))


def test_a_kernel_error_reaches_the_caller(place):
    with engine_for(X, **place) as engine, pytest.raises(ZeroDivisionError):
        engine.map("rows", lambda *_: 1 / 0, None, None)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_cancel_during_staging_leaves_no_scratch(place, tmp_path, lazy):
    cancel = threading.Event()
    values = da.from_array(X, 20) if lazy else zarr.create_array({}, data=X, chunks=(20, 20))
    options = {"cancel": cancel, "progress": lambda _: cancel.set(), "scratch": tmp_path}
    with pytest.raises(Cancelled), engine_for(values, **options, **place):
        pytest.fail("staging went on")
    assert not list(tmp_path.iterdir())
