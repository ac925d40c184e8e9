"""A fit on sparse panels: the same as on dense ones, wherever it runs, and never d x n."""

import shutil
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import distl1
from distl1.core.holdout import HeldOut
from distl1.core.options.model import Settings
from distl1.core.sparse_lines import SparseLines
from distl1.execution.cluster import connect
from distl1.execution.resources import Resources
from distl1.kernels import tasks
from distl1.lowrank.planning import plan_fit
from distl1.lowrank.report import write_report
from tests.helpers import assert_same_fit, interrupt, resume, run, store
from tests.problems import corrupted, error, sensors, sparse_form

pytestmark = pytest.mark.filterwarnings(
    "ignore::distl1.ConvergenceWarning", "ignore::distl1.InputWarning"
)

X, TRUTH = corrupted((90, 70), 2, missing=0.4)
W = np.random.default_rng(0).choice([0, 0.5, 1, 1, 2], X.shape)
THIN = corrupted((700, 500), 2, missing=0.9, noise=0.01)[0]


def fit_sparse(X, rank, **options):
    return distl1.factorize(sparse_form(X), rank, absent="missing", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "l1", "mask": W},
        {"method": "dc", "max_iter": 10},
        {"center": "both", "scale": "rows", "ridge": 1e-12},
        {"scale": "columns", "loss": "huber"},
        {"rank": "auto", "mask": W},
    ],
)
def test_both_forms_give_the_same_fit(options):
    options = {"rank": 2} | options
    dense, sparse = distl1.factorize(X, **options), fit_sparse(X, **options)
    assert error(sparse.reconstruct(), np.asarray(dense.reconstruct())) < 1e-18
    np.testing.assert_allclose(sparse.row_scores, dense.row_scores, atol=1e-9)
    new = X[:, :9] * 2
    np.testing.assert_allclose(
        sparse.transform(sparse_form(new), absent="missing"), sparse.transform(new), atol=1e-7
    )


def test_thin_steps_of_a_series_and_the_one_liners():
    series = sensors(200, missing=0.6)[0]
    dense, sparse = distl1.factorize(series, 2, time="rows"), fit_sparse(series, 2, time="rows")
    np.testing.assert_allclose(sparse.reconstruct(), dense.reconstruct(), atol=1e-2)

    held = HeldOut.of(SparseLines.of(series), 0, 0)
    plain = HeldOut(**vars(held) | {"training": held.training.dense()})
    np.testing.assert_array_equal(held.truth, plain.at_hidden(series))
    assert np.isnan(plain.at_hidden(plain.training)).all()
    for axis, size in enumerate(series.shape):
        times = np.random.default_rng(0).permutation(size) ** 2.0
        np.testing.assert_allclose(held.by_medians(axis), plain.by_medians(axis))
        found, expected = (each.by_interpolation(axis, times) for each in (held, plain))
        np.testing.assert_allclose(found, expected)


def test_many_short_lines_are_recovered():
    """Two power iterations would leave the start in the noise."""
    rng, shape = np.random.default_rng(0), (20_000, 10_000)
    U, V = (rng.standard_normal((size, 4)) for size in shape)
    rows, columns = np.divmod(np.unique(rng.integers(shape[0] * shape[1], size=700_000)), shape[1])
    truth = np.sum(U[rows] * V[columns], axis=1)
    values = np.where(rng.random(len(rows)) < 0.1, rng.uniform(-40, 40, len(rows)), truth)
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape)
    fit = distl1.factorize(matrix, 4, absent="missing", max_iter=100)
    assert error(fit.predict(rows, columns), truth) < 1e-18


def test_a_dense_input_that_is_mostly_gaps_takes_the_sparse_path(tmp_path, monkeypatch):
    expected = fit_sparse(THIN, 2)
    monkeypatch.delattr(tasks.irls, "step")
    assert_same_fit(distl1.factorize(THIN, 2), expected)
    assert_same_fit(distl1.factorize(store(tmp_path, THIN, (300, 200)), 2), expected)


def test_a_dense_fit_compiles_no_sparse_kernel():
    code = """if True:
        import sys, numpy as np, distl1
        X = np.random.default_rng(0).standard_normal((40, 30))
        X[X > 0.5] = np.nan
        distl1.factorize(X, "auto", scale="rows", time="rows").transform(X)
        for name in ("irls", "gather", "sparse_irls", "sparse_median", "sparse_summaries"):
            module = sys.modules[f"distl1.kernels.{name}"]
            compiled = [f for f in vars(module).values() if getattr(f, "signatures", ())]
            print(any(f.__module__ == module.__name__ for f in compiled))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["True"] + ["False"] * 4, done.stderr


def test_an_import_is_fitted_out_of_core_and_resumed_on_threads_and_workers(tmp_path, capsys):
    weights = scipy.sparse.coo_array(np.resize(W, THIN.shape))
    for name, matrix in {"X": sparse_form(THIN), "W": weights}.items():
        scipy.sparse.save_npz(tmp_path / f"{name}.npz", matrix)
    source, options = tmp_path / "X.zarr", {"scale": "columns", "max_iter": 3}
    arguments = "--absent", "missing", "--mask", tmp_path / "W.npz"
    assert run(capsys, "import", tmp_path / "X.npz", source, *arguments)[0] == 0
    limit = "4.2MiB"
    plan = plan_fit(Resources.checked(False, limit, None), distl1.read(source), Settings(rank=2))
    assert plan.cached_share < 1 and len(plan.edges["rows"]) > 3

    with connect(workers=2) as client:
        expected = fit_sparse(THIN, 2, mask=weights, client=False, **options)
        assert_same_fit(fit_sparse(THIN, 2, mask=weights, client=client, **options), expected)
        on_workers, on_threads = {"client": client}, {"client": False, "memory_limit": limit}
        for first, second in ((on_workers, on_threads), (on_threads, on_workers)):
            where = {"output": tmp_path / "fit.zarr"} | options
            interrupt(source, 2, after=2, overwrite=True, **first, **where)
            fit, iterations = resume(source, 2, **second, **where)
            assert iterations == [3]
            assert_same_fit(fit, expected)
        dense = distl1.factorize(THIN, 2, mask=weights, client=client, **options)
        assert error(dense.U, expected.U) < 1e-20


def test_a_checkpoint_from_before_sparse_panels_resumes_and_other_data_does_not(out):
    """It is of the sparse form of X with the mask W, at iteration 5."""
    shutil.unpack_archive(Path(__file__).with_name("sparse-checkpoint-v2.zip"), out)
    other = np.where(np.nanmax(X * (W > 0)) == X, 0, X)
    with pytest.raises(distl1.InputError, match=r"data .* differs"):
        fit_sparse(other, 2, mask=W, output=out, resume=True)
    fit, iterations = resume(sparse_form(X), 2, mask=W, absent="missing", output=out)
    assert iterations[0] == 6
    assert error(fit.reconstruct(), TRUTH) < 1e-18
    fit_sparse(X, 2, mask=W, output=out, overwrite=True)
    for changed in ({"X": other, "mask": W}, {"X": X, "mask": W**2}):
        with pytest.raises(distl1.InputError, match=r"data .* differs"):
            fit_sparse(rank=2, output=out, resume=True, **changed)


def test_nothing_follows_d_times_n(tmp_path):
    """X is spread over 1.6e9 cells: even 400 of its lines in dense form would show."""
    shape, (rows, columns) = (40_000, 40_000), np.nonzero(~np.isnan(X))
    matrix = scipy.sparse.coo_array((X[rows, columns], (rows * 400, columns * 500)), shape)
    options = {"absent": "missing", "mask": np.ones((1, shape[1])), "output": tmp_path / "fit.zarr"}
    tracemalloc.start()
    try:
        fit = distl1.factorize(matrix, 2, scale="auto", time="rows", **options)
        np.testing.assert_allclose(fit.predict(rows * 400, columns * 500), TRUTH[rows, columns])
        fit.export(tmp_path / "outliers.csv", "outliers")
        write_report(fit, tmp_path / "report.html")
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()
    lines = (tmp_path / "outliers.csv").read_text().splitlines()
    wrong = np.count_nonzero(abs(X - TRUTH) > 1e-6)
    assert (lines[0], len(lines) - 1) == ('"row","column","outliers"', wrong)
    assert "in a sample of 400 rows and 400 columns" in (tmp_path / "report.html").read_text()
    with warnings.catch_warnings(action="error"), pytest.raises(distl1.InputWarning, match="npz"):
        fit.export(tmp_path / "outliers.zarr", "outliers")


def test_a_matrix_without_entries_is_refused():
    with pytest.raises(distl1.InputError, match="nothing is observed"):
        distl1.factorize(scipy.sparse.coo_array((5, 4)), 1, absent="missing")
