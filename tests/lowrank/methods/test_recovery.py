"""The default schedule must not depend on units, orientation or luck."""

import numpy as np
import pytest

import distl1
from tests.problems import corrupted, error


def fitted(X, rank, **options):
    fit = distl1.factorize(X, rank, **options)
    assert fit.converged
    if options.get("center"):
        return np.asarray(fit.reconstruct())
    return fit.U @ fit.V.T


def damaged(truth, rng, outliers=0.1, missing=0.1):
    X = truth + (rng.random(truth.shape) < outliers) * rng.uniform(-40, 40, truth.shape)
    return np.where(rng.random(truth.shape) < missing, np.nan, X)


def test_small_problems_are_recovered_whatever_the_seed():
    problems = [corrupted((30, 30), 3, seed=seed) for seed in range(100)]
    assert max(error(fitted(X, 3, seed=i), truth) for i, (X, truth) in enumerate(problems)) < 1e-20


@pytest.mark.parametrize("method", ["robust", "l1"])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_exact_recovery(method, missing):
    X, truth = corrupted((200, 120), 5, missing=missing)
    assert error(fitted(X, 5, method=method), truth) < 1e-22


@pytest.mark.parametrize(("outliers", "bound"), [(0.4, 1e-20), (0.55, 1e-6)])
def test_recovery_goes_on_where_the_median_residual_is_an_outlier(outliers, bound):
    for seed in range(6):
        X, truth = corrupted((250, 200), 4, outliers=outliers, seed=seed)
        assert error(fitted(X, 4), truth) < bound


@pytest.mark.parametrize("method", ["robust", "l1"])
@pytest.mark.parametrize("border", [120, 280])
def test_constant_rows_do_not_prolong_a_noisy_fit(method, border):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = rng.standard_normal((400, 1)) + corrupted((400, 200), 2, seed=seed)[1]
        X = damaged(truth + 0.1 * rng.standard_normal(truth.shape), rng, missing=0)
        X[:border] = truth[:border] = 3
        assert error(fitted(X, 3, method=method, max_iter=80), truth) < 1e-4


@pytest.mark.parametrize("method", ["robust", "l1"])
def test_sweeps_do_not_disturb_an_exact_fit_of_high_rank(method):
    X, truth = corrupted((900, 500), 30, missing=0.2, size=5)
    fit = distl1.factorize(X, 30, method=method, max_iter=80)
    assert fit.converged and fit.phases.count("sweep") <= 3
    assert error(fit.U @ fit.V.T, truth) < 1e-27


@pytest.mark.parametrize("method", ["robust", "l1", "dc"])
@pytest.mark.parametrize("unit", [2.0**-300, 2.0**-20, 2.0**40, 2.0**300])
def test_scaling_x_scales_the_fit(unit, method):
    X, _ = corrupted(missing=0.1, noise=0.1)
    assert error(fitted(X * unit, 3, method=method) / unit, fitted(X, 3, method=method)) < 1e-7


@pytest.mark.parametrize("unit", [2.0**-160, 2.0**-70, 2.0**160])
def test_scaling_the_weights_changes_nothing(unit):
    X, _ = corrupted(noise=0.1)
    W = np.random.default_rng(0).uniform(0.5, 2, X.shape)
    assert error(fitted(X, 3, mask=W * unit), fitted(X, 3, mask=W)) < 1e-10


def test_transpose_is_fitted_alike():
    X, _ = corrupted(missing=0.2, noise=0.1)
    assert error(fitted(X.T, 3).T, fitted(X, 3)) < 1e-10


@pytest.mark.parametrize("seed", range(10))
class TestAwkwardData:
    def test_ill_conditioned_factors(self, seed):
        rng = np.random.default_rng(seed)
        truth = rng.standard_normal((100, 4)) * [1, 0.1, 1e-2, 1e-4] @ rng.standard_normal((4, 80))
        assert error(fitted(damaged(truth, rng), 4), truth) < 1e-20

    @pytest.mark.parametrize(("rank", "center"), [(4, None), (3, "rows"), (3, "columns")])
    def test_large_common_offset(self, seed, rank, center):
        X, truth = corrupted(missing=0.1, seed=seed)
        assert error(fitted(X + 1e6, rank, center=center) - 1e6, truth) < 1e-12

    def test_mostly_zeros(self, seed):
        rng = np.random.default_rng(seed)
        U, V = (rng.standard_normal((m, 3)) * (rng.random((m, 3)) < 0.25) for m in (150, 120))
        assert error(fitted(damaged(U @ V.T, rng, outliers=0.05), 3), U @ V.T) < 1e-20

    def test_rank_set_too_high(self, seed):
        X, truth = corrupted(missing=0.1, seed=seed)
        assert error(fitted(X, 8), truth) < 1e-20

    def test_outliers_of_any_size(self, seed):
        X, truth = corrupted(size=1e30, seed=seed)
        assert error(fitted(X, 3), truth) < 1e-20

    def test_rows_that_are_rarely_seen_or_much_larger(self, seed):
        rng = np.random.default_rng(seed)
        U = rng.standard_normal((300, 3))
        U[:3] *= 100
        truth = U @ rng.standard_normal((3, 400))
        X = damaged(truth, rng)
        X[3:10, 30:] = np.nan
        assert error(fitted(X, 3)[:10], truth[:10]) < 1e-20


@pytest.mark.parametrize("seed", range(3))
def test_component_that_few_entries_carry(seed):
    """A light that is on in a few pixels for a third of the frames is signal, not outliers."""
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 1, 90)
    light = np.outer(np.arange(2000) < 200, np.maximum(0, time - 0.65)) * 20
    truth = rng.uniform(5, 10, (2000, 2)) @ [np.ones(90), np.sin(6 * time)] + light
    assert error(fitted(damaged(truth, rng), 3), truth) < 1e-12


@pytest.mark.parametrize("method", ["robust", "l1"])
def test_warm_start_needs_fewer_iterations_and_loses_nothing(method):
    X, _ = corrupted(missing=0.1, noise=0.01)
    first = distl1.factorize(X, 3, method=method)
    second = distl1.factorize(X, 3, method=method, init=first)
    assert len(second.history) < len(first.history)
    assert second.objective < first.objective * (1 + 1e-5)


@pytest.mark.parametrize("fill", [np.zeros, np.ones])
def test_useless_start_is_overcome(fill):
    X, truth = corrupted()
    assert error(fitted(X, 3, init=(fill((120, 3)), fill((80, 3)))), truth) < 1e-20


def test_l1_gets_lower_than_dc_on_noise():
    X, _ = corrupted(missing=0.2, noise=0.3)
    objective = {m: distl1.factorize(X, 3, method=m).objective for m in ("l1", "dc")}
    assert objective["l1"] < objective["dc"]


@pytest.mark.parametrize("method", ["robust", "l1", "dc"])
def test_ridge_trades_objective_for_smaller_factors(method):
    X, _ = corrupted(noise=0.5)
    ridge = 10.0
    plain, held = (distl1.factorize(X, 3, method=method, ridge=r) for r in (0.0, ridge))

    def penalised(fit):
        return fit.objective + ridge * np.linalg.norm(fit.U @ fit.V.T, "nuc")

    assert held.objective > plain.objective
    assert penalised(held) < penalised(plain)


@pytest.mark.parametrize("shape", [(6, 6), (12, 9), (100, 60)], ids=str)
@pytest.mark.parametrize("rank", [2, 3, 5])
def test_identical_lines_with_a_spare_rank(shape, rank):
    line = np.random.default_rng(0).uniform(1, 2, shape[1])
    for truth in (np.full(shape, 7.5), np.tile(line, (shape[0], 1))):
        assert error(fitted(truth, rank), truth) < 1e-20
