import numpy as np
import pytest
import scipy.io
from scipy.optimize import linprog

from distl1 import InputError, factorize, load
from distl1.kernels import equations
from tests.problems import corrupted, error

pytestmark = pytest.mark.filterwarnings("ignore::distl1.ConvergenceWarning")


def mixtures(shape=(120, 80), rank=3, *, zeros=0.0, noise=0.0, missing=0.2):
    """Return (X with 10% outliers and NaN, its non-negative U and V)."""
    rng = np.random.default_rng(0)
    U, V = (rng.random((size, rank)) * (rng.random((size, rank)) >= zeros) for size in shape)
    X = U @ V.T + noise * rng.standard_normal(shape)
    X = np.where(rng.random(shape) < 0.1, rng.uniform(-10, 20, shape), X)
    return np.where(rng.random(shape) < missing, np.nan, X), U, V


def nonnegative(X, rank, **options):
    fit = factorize(X, rank, nonnegative=True, **options)
    assert fit.U.min() >= 0 and fit.V.min() >= 0
    return fit


def cosines(ours, theirs):
    return (theirs / np.linalg.norm(theirs, axis=0)).T @ (ours / np.linalg.norm(ours, axis=0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "l1"},
        {"loss": "huber"},
        {"ridge": 0.5},
        {"scale": "rows"},
        {"mask": np.linspace(0.5, 2, 80)},
        {"init": (-np.ones((120, 3)), np.eye(80, 3))},
        {"rank": 5},
    ],
)
def test_exact_data_is_recovered(options):
    X, U, V = mixtures()
    fit = nonnegative(X, **{"rank": 3} | options)
    assert fit.converged and error(fit.U @ fit.V.T, U @ V.T) < 1e-20


def test_dense_factors_of_many_lines_leave_little_room_and_are_found():
    X, U, V = mixtures((1500, 200), 8)
    fit = nonnegative(X, 8)
    assert error(fit.U @ fit.V.T, U @ V.T) < 1e-20


def test_unique_parts_are_found_with_their_rank():
    X, U, _ = mixtures(zeros=0.3, noise=0.01)
    fit = nonnegative(X, "auto")
    assert fit.rank == 3 and cosines(fit.U, U).max(axis=1).min() > 0.999


def test_the_rank_is_chosen_under_the_bound():
    """The negative block is a second component that no non-negative part can give."""
    X = np.kron(np.diag([2.0, -1]), np.outer(np.linspace(1, 2, 30), np.linspace(1, 2, 20)))
    assert factorize(X, "auto").rank == 2 and nonnegative(X, "auto").rank == 1


def test_the_parts_of_a_start_keep_their_places():
    X, U, V = mixtures(zeros=0.3)
    for order in ([0, 1, 2], [2, 0, 1]):
        fit = nonnegative(X, 3, init=(U[:, order] + 0.1, V[:, order] + 0.1))
        assert cosines(fit.U, U[:, order]).diagonal().min() > 0.9999


def test_dc_never_rises_and_takes_a_start_of_any_sign():
    X, U, V = mixtures(zeros=0.3)
    fit = nonnegative(X, 3, method="dc", max_iter=60)
    assert np.all(np.diff(fit.history) <= 1e-9) and error(fit.U @ fit.V.T, U @ V.T) < 0.05
    fit = nonnegative(X, 3, method="dc", init=factorize(X, 3))
    assert error(fit.U @ fit.V.T, U @ V.T) < 1e-20


@pytest.mark.parametrize("method", ["robust", "l1", "dc"])
@pytest.mark.parametrize("max_iter", [1, 20])
def test_the_bound_holds_on_signed_data_however_early_a_fit_stops(method, max_iter):
    X = corrupted((40, 30), missing=0.1)[0]
    X[:, 5], X[2:, 9] = np.nan, np.nan
    options = {"method": method, "max_iter": max_iter, "time": "columns"}
    assert nonnegative(X, 3, **options).U.any()
    assert nonnegative(-abs(X), 2, **options).objective == pytest.approx(np.nansum(abs(X)))


def test_transform_solves_the_linear_programme_also_after_load(tmp_path):
    X, *_ = mixtures()
    nonnegative(X, 3, output=tmp_path / "fit.zarr")
    fit = load(tmp_path / "fit.zarr")
    new = fit.U @ [1, -0.3, 0.5] + np.random.default_rng(0).normal(0, 0.1, 120)
    sides = np.hstack([fit.U, np.eye(120), -np.eye(120)])
    best = linprog(np.arange(243) >= 3, A_eq=sides, b_eq=new)
    (found,) = fit.transform(new)
    assert found.min() == 0 and abs(new - fit.U @ found).sum() == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("options", [{"center": "rows"}, {"center": "auto"}, {"bounds": (-2, -1)}])
def test_what_makes_no_sense_is_refused_by_name(options):
    with pytest.raises(InputError, match=f"nonnegative cannot go with {next(iter(options))}"):
        nonnegative(np.ones((5, 4)), 1, **options)


def test_a_plain_fit_does_not_call_the_bounded_kernel(monkeypatch):
    monkeypatch.setattr(equations, "move_above", None)
    X, *_ = mixtures()
    factorize(X, 3, loss="huber").transform(X)
    with pytest.raises(TypeError):
        nonnegative(X, 3)


def test_samsons_spectra_come_out_of_a_damaged_cube(real_data):
    scene, rng = scipy.io.loadmat(real_data / "spectra/samson.mat"), np.random.default_rng(0)
    clean = scene["Y"][:, ::3]
    draws = rng.random(clean.shape)
    X = np.select([draws < 0.05, draws < 0.1, draws < 0.2], [0, clean.max(), np.nan], clean)
    fit = nonnegative(X, 3)
    squares = np.linalg.svd(clean, compute_uv=False) ** 2
    assert error(fit.U @ fit.V.T, clean) < 1.3 * squares[3:].sum() / squares.sum()
    assert cosines(fit.U, scene["M"]).max(axis=1).min() > np.cos(np.radians(15))
