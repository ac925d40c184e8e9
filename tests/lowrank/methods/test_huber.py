import numpy as np
import pytest

from distl1 import L1PCA, InputError, factorize
from tests.problems import corrupted, error

SHAPE = (300, 200)


def fitted(X, **options):
    return np.asarray(factorize(X, 3, **options).reconstruct())


@pytest.fixture(scope="module")
def least_squares_error():
    X, truth = corrupted(SHAPE, outliers=0, noise=0.3)
    left, singular, right = np.linalg.svd(X, full_matrices=False)
    return error(left[:, :3] * singular[:3] @ right[:3], truth)


@pytest.mark.parametrize(
    ("method", "outliers", "most"), [("robust", 0, 1.1), ("l1", 0, 1.1), ("robust", 0.1, 1.35)]
)
def test_it_comes_near_least_squares_on_gaussian_noise(least_squares_error, method, outliers, most):
    X, truth = corrupted(SHAPE, outliers=outliers, noise=0.3)
    huber, plain = (error(fitted(X, method=method, loss=loss), truth) for loss in ("huber", "l1"))
    assert huber < most * least_squares_error < plain


def test_l1_ends_where_hubers_gradient_is_zero_and_still_reports_absolute_residuals():
    X = corrupted(noise=0.3, missing=0.2)[0]
    W = np.random.default_rng(0).uniform(0.5, 2, X.shape)
    fit = factorize(X, 3, mask=W, method="l1", loss="huber", tol=1e-8)
    residual = X - fit.U @ fit.V.T
    knee = 1.345 * fit.outlier_threshold / 5

    def steepest(knee):
        pulls = np.nan_to_num(W * np.clip(residual / knee, -1, 1))
        return max(abs(pulls @ fit.V).max(), abs(pulls.T @ fit.U).max())

    assert min(map(steepest, knee * np.linspace(0.9, 1.2, 200))) < 0.01 * steepest(knee / 100)
    assert fit.objective == fit.history[-1] == pytest.approx(np.nansum(W * abs(residual)))


@pytest.mark.parametrize("options", [{}, {"method": "l1"}, {"center": "both"}])
def test_exact_data_stays_exact(options):
    X, truth = corrupted(missing=0.2)
    assert error(fitted(X, loss="huber", **options), truth) < 1e-24


@pytest.mark.parametrize("seed", [1, 2])
def test_it_settles_where_most_lines_are_held_by_the_prior(seed):
    rng = np.random.default_rng(seed)
    offsets = 3 + 0.4 * rng.standard_normal((300, 1)) + 0.4 * rng.standard_normal(600)
    truth = offsets + 0.25 * rng.normal(size=(300, 2)) @ rng.normal(size=(2, 600))
    rates = np.outer(rng.lognormal(0, 1, 300), 1 / np.arange(1, 601))
    seen = rng.random(truth.shape) < 1 - np.exp(-rates * 7500 / rates.sum())
    X = np.where(seen, truth + 0.6 * rng.standard_normal(truth.shape), np.nan)
    assert factorize(X, 1, center="both", loss="huber", max_iter=100).converged


def test_transform_gains_as_the_fit_does():
    X, truth = corrupted(SHAPE, noise=0.3)
    errors = {}
    for loss in ("huber", "l1"):
        fit = factorize(X, 3, loss=loss)
        coefficients = fit.transform(X)
        errors[loss] = error(fit.U @ coefficients.T, truth)
        assert errors[loss] == pytest.approx(error(fit.U @ fit.V.T, truth), rel=0.05)
    assert errors["huber"] < 0.8 * errors["l1"]


def test_new_columns_in_any_of_the_fitted_units_resist_their_outliers():
    X, truth = corrupted(SHAPE, noise=0.1)
    units = np.geomspace(1e-3, 1e3, SHAPE[1])
    fit = factorize(X * units, 3, loss="huber", scale="columns")
    assert error(fit.U @ fit.transform(X * units).T / units, truth) < 3 * error(fitted(X), truth)


def test_the_estimator_takes_it():
    X, truth = corrupted(SHAPE, noise=0.3)
    models = [L1PCA(3, loss=loss).fit(X) for loss in ("huber", "l1")]
    huber, plain = (error(m.inverse_transform(m.transform(X)), truth) for m in models)
    assert huber < 0.8 * plain


def test_dc_is_refused_by_name():
    with pytest.raises(InputError, match="loss='huber' cannot go with method='dc'"):
        factorize(np.ones((5, 4)), 1, method="dc", loss="huber")
