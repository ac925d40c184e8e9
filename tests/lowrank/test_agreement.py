"""Where and how a matrix is stored or computed must not change its fit."""

import tempfile

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from distl1 import factorize
from distl1.execution.cluster import connect
from tests.helpers import assert_same_fit, interrupt, resume, store
from tests.problems import corrupted

pytestmark = pytest.mark.filterwarnings(
    "ignore::distl1.ConvergenceWarning", "ignore::distl1.InputWarning"
)
steady = settings(phases=[Phase.generate])
chunks = st.tuples(st.integers(9, 70), st.integers(9, 70))


@st.composite
def problems(draw, sides):
    shape, seed = draw(st.tuples(sides, sides)), draw(st.integers(0, 1000))
    X = corrupted(shape, 2, missing=draw(st.sampled_from([0, 0.3])), noise=0.01, seed=seed)[0]
    weights = draw(st.sampled_from([None, [False, True, True], [0, 0.5, 1, 2]]))
    W = weights and np.random.default_rng(seed).choice(weights, shape)
    options = {
        "rank": draw(st.integers(1, 3)),
        "method": draw(st.sampled_from(["robust", "l1", "dc"])),
        "center": draw(st.sampled_from([None, "rows", "columns"])),
        "seed": seed,
    }
    return X.astype(draw(st.sampled_from(["f4", "f8"]))), W, options


@pytest.fixture(scope="module")
def client():
    with connect(workers=2) as client:
        yield client


@settings(steady, max_examples=12)
@given(problems(st.integers(5, 60)), chunks, chunks, st.sampled_from([2, 3]))
def test_chunkings_agree(problem, data_chunks, mask_chunks, zarr_format):
    X, W, options = problem
    expected = factorize(X, mask=W, **options)
    with tempfile.TemporaryDirectory() as folder:
        source = store(folder, X, data_chunks, W, mask_chunks, zarr_format=zarr_format)
        assert_same_fit(factorize(source, **options), expected)
    assert_same_fit(factorize(da.from_array(X, data_chunks), mask=W, **options), expected)
    assert_same_fit(factorize(np.asfortranarray(X), mask=W, **options), expected)


@settings(steady, max_examples=6)
@given(problem=problems(st.integers(130, 200)), data_chunks=chunks.filter(lambda c: min(c) > 25))
def test_worker_processes_agree_with_threads(client, problem, data_chunks):
    X, W, options = problem
    options |= {"max_iter": 6}
    with tempfile.TemporaryDirectory() as folder:
        fit = factorize(store(folder, X, data_chunks, W), client=client, **options)
    assert_same_fit(fit, factorize(X, mask=W, **options))


def test_workers_agree_on_a_non_negative_huber_fit_and_its_transform(client, tmp_path):
    X, options = corrupted((200, 160), noise=0.3)[0] + 2, {"nonnegative": True, "loss": "huber"}
    source = store(tmp_path / "x.zarr", X, (100, 80))
    fit = factorize(source, 3, client=client, **options)
    assert_same_fit(fit, factorize(X, 3, client=False, **options))
    assert np.array_equal(fit.transform(source, client=client), fit.transform(X, client=False))


@given(problems(st.integers(20, 40)))
@settings(steady, max_examples=20)
def test_a_seed_repeats(problem):
    X, W, options = problem
    assert_same_fit(factorize(X, mask=W, **options), factorize(X, mask=W, **options))


def test_another_seed_starts_elsewhere(X):
    first, second = (factorize(X, 2, method="dc", seed=seed, max_iter=1) for seed in (0, 1))
    assert first.objective != second.objective


def test_a_fit_begun_on_workers_ends_on_threads(client, tmp_path, out):
    X = corrupted((200, 160))[0]
    source = store(tmp_path / "x.zarr", X, (100, 80))
    interrupt(source, 3, 4, output=out, client=client)
    fit, iterations = resume(source, 3, output=out)
    assert iterations[0] == 5
    assert_same_fit(fit, factorize(X, 3))


def test_the_current_client_is_the_default_and_computes_the_views(client, X, tmp_path):
    expected = np.asarray(factorize(X, 2, max_iter=3).residual())
    in_memory = zarr.create_array(zarr.storage.MemoryStore(), data=X)
    with Client(client.scheduler.address) as current:

        def tasks_run():
            counts = current.run(lambda dask_worker: dask_worker.state.executed_count)
            return sum(counts.values())

        before = tasks_run()
        factorize(X, 2, max_iter=3, client=False)
        assert tasks_run() == before
        for data in (X, store(tmp_path / "x.zarr", X), in_memory):
            before = tasks_run()
            fit = factorize(data, 2, max_iter=3)
            assert tasks_run() > before
            np.testing.assert_equal(np.asarray(fit.residual()), expected)
