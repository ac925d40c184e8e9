"""The model behind `fill`: its parts against plain references, and the whole against one-liners."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import KNNImputer

import distl1
from distl1.core.holdout import hide_like_gaps
from distl1.core.interpolation import interpolate
from distl1.core.scaling import medians
from distl1.impute.model import random_field
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.low_rank import LowRank
from distl1.impute.model.marginals import Marginals
from distl1.impute.model.stage import Block, Places
from tests.problems import sensors, table

seeds = pytest.mark.parametrize("seed", range(3))


def gaussian(rng, features=6, k=2):
    model = Gaussian(
        rng.normal(size=features), rng.normal(size=(features, k)), rng.uniform(0.1, 1, features)
    )
    return model, model.loadings @ model.loadings.T + np.diag(model.noise)


@seeds
def test_completion_is_the_gaussians_conditional_mean(seed):
    rng = np.random.default_rng(seed)
    model, covariance = gaussian(rng)
    values, seen = rng.normal(size=(20, 6)), rng.random((20, 6)) < 0.6
    for x, s, found in zip(
        values, seen, model.complete(values, 1.0 * seen, model.mean), strict=True
    ):
        pull = np.linalg.solve(covariance[np.ix_(s, s)], (x - model.mean)[s])
        np.testing.assert_allclose(found[~s], (model.mean + covariance[:, s] @ pull)[~s])


@seeds
def test_smoothing_minimises_its_quadratic(seed):
    rng = np.random.default_rng(seed)
    (steps, of_steps), (levels, of_levels) = gaussian(rng), gaussian(rng)
    x, mean, times = (
        rng.normal(size=(30, 6)),
        rng.normal(size=(30, 6)),
        np.cumsum(rng.uniform(0.5, 3, 30)),
    )
    gaps = (rng.random(x.shape) < 0.4) & (np.arange(6) > 0)
    differences = np.diff(np.eye(30), axis=0) / np.sqrt(np.diff(times))[:, None]

    def minimiser(of_steps, of_levels, mean):
        pull = 0.1 * np.kron(np.eye(30), np.linalg.inv(of_levels))
        Q, g = np.kron(differences.T @ differences, np.linalg.inv(of_steps)) + pull, gaps.ravel()
        return np.linalg.solve(Q[np.ix_(g, g)], (pull @ mean.ravel() - Q[:, ~g] @ x.ravel()[~g])[g])

    block = Block(x, 1.0 * ~gaps, Places(np.arange(30), 0, times), mean, x)
    field = random_field.RandomField(changes=steps, levels=levels, reversion=0.1)
    found = field.apply(block).completed
    np.testing.assert_allclose(found[gaps], minimiser(of_steps, of_levels, mean), atol=5e-3)
    np.testing.assert_array_equal(found[~gaps], x[~gaps])
    nothing = Gaussian(np.zeros(30), np.zeros((30, 1)), np.ones(30))
    block = Block.of(x.T, 1.0 * ~gaps.T, Places(np.arange(6), 1, times))
    apart = random_field.ResidualsInTime(levels=nothing, reversion=0.1).apply(block).completed.T
    np.testing.assert_allclose(apart[gaps], minimiser(np.eye(6), np.eye(6), 0 * mean))


@seeds
def test_interpolation_and_medians_are_numpys(seed):
    rng = np.random.default_rng(seed)
    x, times = np.where(rng.random((40, 5)) < 0.5, np.nan, rng.normal(size=(40, 5))), rng.random(40)
    for column, found in zip(x.T, interpolate(x, times).T, strict=True):
        known = sorted(np.flatnonzero(~np.isnan(column)), key=lambda step: times[step])
        np.testing.assert_allclose(found, np.interp(times, times[known], column[known]))
    np.testing.assert_allclose(medians(x.T), np.nanmedian(x, axis=0))


@pytest.mark.parametrize(
    "make", [Marginals.logarithmic, Marginals.unskewing], ids=["logarithmic", "unskewing"]
)
def test_standardizing_is_monotone_and_has_an_inverse(make):
    _, truth = table()
    truth[:150, 1] = 0
    standardizer, wide = (
        make(truth, np.ones(truth.shape[1], bool)),
        np.sort(np.vstack([truth, -100 * truth]), axis=0),
    )
    assert (np.diff(standardizer.forward(wide), axis=0) >= 0).all()
    np.testing.assert_allclose(standardizer.back(standardizer.forward(wide)), wide, 1e-9, 1e-9)


@seeds
def test_hidden_entries_come_in_runs_as_the_gaps_do(seed):
    rng = np.random.default_rng(seed)
    observed = np.repeat(rng.random((100, 20)) > 0.2, 24, axis=0)
    hidden = hide_like_gaps(observed, 0, rng)
    runs = (np.diff(1 * hidden, axis=0) == 1).sum()
    assert not (hidden & ~observed).any() and 0.08 < hidden.sum() / observed.sum() < 0.16
    assert hidden.sum() / runs > 10


def miss(filled, X, truth):
    return np.mean((abs(filled - truth) / truth.std(axis=0))[np.isnan(X)])


@seeds
def test_a_table_is_filled_better_than_by_knn_and_outliers_cost_little(seed):
    X, truth = table(400, seed=seed)
    units = np.nanstd(X, axis=0)
    ours = miss(distl1.fill(X), X, truth)
    assert ours < 0.9 * miss(KNNImputer().fit_transform(X / units) * units, X, truth)
    assert miss(distl1.fill(table(400, outliers=0.05, seed=seed)[0]), X, truth) < 1.25 * ours
    assert miss(distl1.fill(X.T).T, X, truth) == pytest.approx(ours)


@pytest.mark.parametrize(("steps", "count"), [(600, 8), (30, 300)], ids=["long", "wide"])
def test_series_are_filled_better_than_by_interpolation_and_the_check_tells(steps, count):
    X, truth = sensors(steps, count)
    filled, summary = distl1.fill(X, "rows", return_summary=True)
    interpolated = pd.DataFrame(X).interpolate(limit_direction="both").to_numpy()
    assert miss(filled, X, truth) < 0.9 * miss(interpolated, X, truth)
    errors = summary["held_out"]
    assert errors["fill"] < errors["interpolation"] < errors["median"]
    assert errors["fill"] == pytest.approx(abs(filled - truth)[np.isnan(X)].mean(), rel=0.25)
    spiked = distl1.fill(sensors(steps, count, outliers=0.05)[0], "rows")
    assert miss(spiked, X, truth) < 1.25 * miss(filled, X, truth)


def test_rain_and_flags_are_no_outliers():
    rng = np.random.default_rng(0)
    rain, flag = rng.exponential(5, 300) * (rng.random(300) < 0.3), rng.random(300) < 0.03
    X = np.column_stack([table(300)[0], rain, flag])
    repaired = distl1.fill(X, repair=True)
    assert (repaired[:, -2:] != X[:, -2:]).mean() < 0.01


def test_a_column_that_a_sample_would_miss_is_filled(monkeypatch):
    monkeypatch.setattr("distl1.core.sampling._USUAL_LINES", (200, 200))
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(5000, 1)) * [1, 2, 3]
    X = truth.copy()
    X[12:, 2] = np.nan
    np.testing.assert_allclose(distl1.fill(X), truth, atol=1e-3)


def test_the_wrong_cells_of_the_cars_are_repaired(real_data):
    cars = pd.read_csv(real_data / "tables" / "topgear.csv")
    repaired = distl1.fill(cars, repair=True)
    assert (repaired.Weight[cars.Weight == 210] > 600).all()
    assert (repaired.Acceleration[cars.Acceleration == 0] > 4).all()
    assert (repaired.fillna(0) != cars.fillna(0))[cars.notna()].sum().sum() < 40


STEPS = np.arange(600)[:, None]
EVENTS = {
    "floods": 1 + 30 * np.exp(-(((STEPS - [100, 250, 400]) / 25) ** 2)),
    "level shift": 20.0 * (STEPS > 500),
    "growth": np.exp(STEPS / 60),
}


@pytest.mark.parametrize("course", EVENTS.values(), ids=EVENTS)
def test_events_in_a_series_are_no_outliers_but_a_stuck_sensor_is(course):
    rng = np.random.default_rng(0)
    truth = course + rng.normal(0, 0.05, course.shape)
    X = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    interpolated = interpolate(X, STEPS[:, 0])
    assert miss(distl1.fill(X, "rows"), X, truth) < 1.3 * miss(interpolated, X, truth)
    X[20:30, 0] = -999
    assert abs(distl1.fill(X, "rows", repair=True) - truth)[10:40].max() < 1


@seeds
def test_a_small_wide_table_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    truth = (rng.normal(size=(8, 2)) @ rng.normal(size=(2, 12)) + 5) * 10 ** rng.uniform(-2, 3, 12)
    X = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    assert miss(distl1.fill(X), X, truth) < 1.05 * miss(np.nanmedian(X, axis=0), X, truth)


def test_a_day_with_one_clear_patch():
    rng, (day, y, x) = np.random.default_rng(0), np.mgrid[:30, :20, :24]
    truth = 290 + y / 4 + np.sin(day / 5) * (1 + x / 10) + rng.normal(0, 0.05, x.shape)
    X = np.where((rng.random(x.shape) < 0.3) | (day == 20), np.nan, truth)
    X[20, 8:13, 8:13] = truth[20, 8:13, 8:13]
    assert abs(distl1.fill(X, "columns") - truth)[20].mean() < 0.15


def test_sparse_counts_are_filled_as_well_as_by_their_medians():
    rng = np.random.default_rng(0)
    truth = 1.0 * rng.poisson(np.exp(rng.normal(size=(300, 2)) @ rng.normal(size=(2, 20)) - 1.5))
    X = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    assert miss(distl1.fill(X), X, truth) < 1.05 * miss(np.nanmedian(X, axis=0), X, truth)


def test_a_stored_stage_gains_later_fields_and_refuses_later_versions():
    stage = LowRank(levels=gaussian(np.random.default_rng(0))[0], locality=0.5)
    notes, arrays = stage.stored()
    notes = json.loads(json.dumps(notes, allow_nan=False))
    del notes["fields"]["references"]
    restored = LowRank.restored(notes, arrays)
    assert (restored.references, restored.locality) == (None, 0.5)
    np.testing.assert_array_equal(restored.levels.loadings, stage.levels.loadings)
    for newer in ({"version": 99}, {"kind": "tides"}, {"fields": notes["fields"] | {"more": 1}}):
        with pytest.raises(distl1.InputError, match="newer release"):
            LowRank.restored(notes | newer, arrays)
