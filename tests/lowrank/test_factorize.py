import doctest
import subprocess
import sys
import threading

import numpy as np
import pytest

import distl1
from distl1 import InputError, factorize
from tests.helpers import assert_same_fit
from tests.problems import corrupted, error

ONES = np.ones((6, 5))


def with_entry(value):
    changed = ONES.copy()
    changed[4, 3] = value
    return changed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 0}, "from 1 to 5 for a 6 x 5"),
        ({"rank": 6}, "from 1 to 5"),
        ({"rank": 2.0}, "whole number"),
        ({"rank": True}, "whole number"),
        ({"rank": "best"}, "or 'auto'"),
        ({"method": "l2"}, "method must be one of 'robust', 'l1', 'dc'"),
        ({"center": True}, "center must be one of"),
        ({"ridge": -1}, "ridge must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"seed": -1}, "seed must be"),
        ({"mask": ONES.T}, r"shape \(5, 6\)"),
        ({"mask": with_entry(-1)}, "row 4, column 3.*negative"),
        ({"mask": 0 * ONES}, "observed"),
        ({"X": np.nan * ONES}, "observed"),
        ({"X": with_entry(np.inf)}, "infinite value at row 4, column 3"),
        ({"X": ONES * 1j}, "complex"),
        ({"X": ONES.astype(str)}, "text"),
        ({"X": "absent.zarr"}, "absent.zarr"),
        ({"init": ONES}, "a pair"),
        ({"init": (ONES[:, :2], ONES[:5, :1])}, r"init's U must have shape \(6, 1\)"),
        ({"init": (ONES[:, :1], np.nan * ONES[:5, :1])}, "V must hold finite"),
        ({"init": (ONES, ONES), "rank": "auto"}, "rank of its own"),
        ({"resume": True}, "needs the output"),
        ({"output": 3}, "path or a URL"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"cancel": True}, "threading.Event"),
        ({"progress": "bar"}, "progress must be"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        factorize(**{"X": ONES, "rank": 1} | arguments)


@pytest.mark.filterwarnings("ignore::distl1.ConvergenceWarning")
@pytest.mark.parametrize("method", ["robust", "l1", "dc"])
def test_the_objective_is_the_weighted_sum_and_hidden_entries_have_no_effect(X, method):
    W = np.random.default_rng(1).choice([0, 0.5, 1, 3], X.shape)
    options = {"mask": W, "method": method, "max_iter": 30}
    fit = factorize(np.where(W > 0, X, np.inf), np.int64(2), **options)
    assert fit.objective == pytest.approx(np.nansum(np.abs(W * (X - fit.U @ fit.V.T))))
    assert_same_fit(fit, factorize(X, 2, **options))


def test_the_inputs_are_left_unchanged(X):
    arrays = X, np.isfinite(X) * 2.0, np.ones((60, 1)), np.ones((40, 1))
    copies = [array.copy() for array in arrays]
    factorize(X, 1, mask=arrays[1], init=arrays[2:], method="dc", max_iter=500)
    np.testing.assert_equal(list(arrays), copies)


def test_reaching_max_iter_warns_at_the_callers_line(X):
    with pytest.warns(distl1.ConvergenceWarning, match="after 2 iterations") as caught:
        fit = factorize(X, 2, method="dc", max_iter=2)
    assert not fit.converged and len(fit.history) == 2
    assert caught[0].filename == __file__


@pytest.mark.parametrize("center", [None, "rows", "columns"])
def test_lines_with_nothing_observed_are_counted_and_stay_missing(X, center):
    X[[3, 7]] = X[:, 5] = np.nan
    with pytest.warns(distl1.InputWarning, match="2 of 60 rows and 1 of 40 columns"):
        fit = factorize(X, 2, center=center)
    assert not fit.U[[3, 7]].any() and not fit.V[5].any()
    empty = np.zeros(X.shape, bool)
    empty[[3, 7]] = empty[:, 5] = True
    for view in (fit.reconstruct(), fit.impute()):
        np.testing.assert_equal(np.isnan(np.asarray(view)), empty)


def test_progress_reports_every_iteration(X, capsys):
    reports = []
    fit = factorize(X, 2, progress=reports.append)
    iterations = [report.iteration for report in reports if report.iteration]
    assert iterations == list(range(1, len(fit.history) + 1))
    assert capsys.readouterr() == ("", "")
    factorize(X, 2, progress=True)
    assert "objective" in capsys.readouterr().err


def test_cancel_stops_the_fit(X):
    cancel = threading.Event()
    with pytest.raises(distl1.Cancelled):
        factorize(X, 2, cancel=cancel, progress=lambda _: cancel.set())


@pytest.mark.parametrize("center", ["rows", "columns"])
def test_center_recovers_an_offset_and_an_earlier_fit_is_a_start(center):
    X, truth = corrupted(rank=2, missing=0.1)
    offset = np.linspace(50, 300, 120)[:, None] if center == "rows" else np.linspace(50, 300, 80)
    fit = factorize(X + offset, 2, center=center)
    assert fit.offset.shape == (offset.size,)
    assert error(fit.reconstruct() - offset, truth) < 1e-8
    again = factorize(X + offset, 2, center=center, init=fit)
    assert len(again.history) < len(fit.history)
    assert error(again.reconstruct() - offset, truth) < 1e-8
    with pytest.raises(InputError, match=f"center='{center}'"):
        factorize(X, 2, init=fit)


def test_a_ridge_shrinks_the_fit(X):
    free, held = factorize(X, 2), factorize(X, 2, ridge=20)
    assert (free.ridge, held.ridge) == (0, 20)
    assert np.linalg.norm(held.U @ held.V.T) < 0.99 * np.linalg.norm(free.U @ free.V.T)


def test_an_automatic_rank_is_stored_with_its_curve(out):
    fit = factorize(corrupted(rank=3, noise=0.01, missing=0.1)[0], "auto", output=out)
    assert (fit.rank, fit.settings.rank) == (3, "auto")
    assert {2, 3, 4} <= {trial.rank for trial in fit.rank_curve}
    assert_same_fit(distl1.load(out), fit)


def test_a_small_fit_builds_no_graph_and_needs_no_extra():
    script = """
import sys, numpy, distl1
distl1.factorize(numpy.ones((9, 8)), 1)
print({"dask.array", "distributed", "zarr", "pandas", "xarray", "matplotlib"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_docstring_example():
    (example,) = doctest.DocTestFinder().find(factorize)
    assert doctest.DocTestRunner().run(example) == (0, 5)
