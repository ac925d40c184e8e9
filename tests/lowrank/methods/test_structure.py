"""Data whose signal or outliers have a structure that a median does not see."""

import numpy as np
import pytest

import distl1
from distl1.core.options.model import Settings
from distl1.lowrank import methods
from tests.execution.tools import engine_for
from tests.problems import error, with_a_rare_component

pytestmark = pytest.mark.parametrize("seed", range(3))


def fitted(X, rank):
    fit = distl1.factorize(X, rank, max_iter=400)
    assert fit.converged
    return fit.U @ fit.V.T


def noisy(truth, rng, noise, outliers=0.0):
    hit = rng.random(truth.shape) < outliers
    return truth + noise * rng.standard_normal(truth.shape) + hit * rng.uniform(-3, 3, truth.shape)


def clusters(rng):
    return np.equal.outer(rng.integers(4, size=160), rng.integers(4, size=120)) * 1.0


@pytest.mark.parametrize("outliers", [0, 0.05])
def test_clusters_are_no_outliers(seed, outliers):
    rng = np.random.default_rng(seed)
    truth = clusters(rng)
    assert error(fitted(noisy(truth, rng, 0.01, outliers), 4), truth) < 1e-4


def test_spots_on_a_dark_ground_are_no_outliers(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((24, 24))
    spots = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b in rng.uniform(3, 21, (3, 2))]
    truth = np.reshape(spots, (3, -1)).T @ rng.gamma(2, 1, (3, 80))
    assert error(fitted(truth, 3), truth) < 1e-18


def test_a_bright_edge_does_not_pass_for_a_bright_frame(seed):
    rng = np.random.default_rng(seed)
    truth = rng.random((32 * 32, 3)) @ rng.random((3, 60))
    X = noisy(truth, rng, 0.01, 0.05)
    X[::32, :20] = 50
    assert error(fitted(X, 3), truth) < 1e-4


def test_spare_components_keep_off_a_passing_object(seed):
    rng = np.random.default_rng(seed)
    truth = np.outer(rng.uniform(50, 150, 24 * 24), rng.normal(1, 0.1, 60))
    frames = noisy(truth, rng, 1.0).reshape(24, 24, 60)
    for time in range(60):
        frames[8:16, time * 18 // 60 :, time][:, :6] = 240
    assert error(fitted(frames.reshape(truth.shape), 3), truth) < 1e-4


def test_a_few_wild_rows_leave_the_others_alone(seed):
    rng = np.random.default_rng(seed)
    truth = rng.random((120, 3)) @ rng.random((3, 80))
    X = noisy(truth, rng, 0.01)
    X[:3] = -9999
    assert error(fitted(X, 3)[3:], truth[3:]) < 1e-4


@pytest.mark.parametrize("signal", [0, 1])
def test_a_second_annealing_resumes_from_anywhere(seed, signal):
    def finish(resume=None):
        snapshots, run = [], methods.solve(engine, Settings(4), None, resume)
        try:
            while True:
                snapshots.append(next(run))
        except StopIteration as end:
            return snapshots, end.value

    rng = np.random.default_rng(seed)
    with engine_for(noisy(signal * clusters(rng), rng, 0.01, 0.05)) as engine:
        snapshots, whole = finish()
        assert any("rival_rows" in snapshot.arrays for snapshot in snapshots)
        for snapshot in snapshots:
            np.testing.assert_array_equal(finish(snapshot)[1].factors.U, whole.factors.U)
    assert signal or np.abs(whole.factors.product()).max() < 0.1


def test_max_iter_within_a_second_annealing_keeps_the_better_fit(seed):
    rng = np.random.default_rng(seed)
    X = noisy(clusters(rng), rng, 0.01)
    for limit in range(1, 9):
        with pytest.warns(distl1.ConvergenceWarning):
            fit = distl1.factorize(X, 4, max_iter=limit)
        assert fit.U.shape == (160, 4) and len(fit.history) == limit
        assert fit.objective == pytest.approx(np.abs(X - fit.U @ fit.V.T).sum())


@pytest.mark.parametrize(
    ("size", "noise", "limit"), [(1, 0, 1e-20), (5, 0, 1e-20), (5, 0.05, 1e-3)]
)
def test_a_component_of_a_few_rows_is_found(seed, size, noise, limit):
    X, truth = with_a_rare_component((4000, 60), slice(40), size=size, noise=noise, seed=seed)
    assert error(distl1.factorize(X, 4).reconstruct()[:40], truth[:40]) < limit
