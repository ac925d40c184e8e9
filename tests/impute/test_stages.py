"""The stages for time, space, groups and categories: against references, and on small cases."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import distl1
from distl1.core.geometry import Picture
from distl1.core.sampling import _patches
from distl1.impute.model import blocks, random_field
from distl1.impute.model.autoregression import Autoregression
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.stage import Block, Places
from tests.problems import table

seeds = pytest.mark.parametrize("seed", range(3))


def punched(truth, share=0.15, seed=1):
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, np.nan, truth)


def miss(filled, X, truth):
    return abs(np.asarray(filled) - truth)[np.isnan(np.asarray(X))].mean()


def hourly(values):
    return pd.DataFrame(values, pd.date_range("2024", periods=len(values), freq="h"))


@seeds
def test_the_autoregression_minimises_its_innovations(seed):
    rng = np.random.default_rng(seed)
    own, shared = rng.uniform(-0.3, 0.3, (4, 2)), rng.uniform(-0.2, 0.2, (1, 2, 2))
    covariance, lags = np.array([[1.0, 0.6], [0.6, 1.0]]), np.array([1, 2, 3, 7])
    stage = Autoregression(
        lags=lags,
        own=own,
        shared_lags=np.array([1]),
        shared=shared,
        mean=np.zeros(2),
        sizes=np.ones(2),
        covariance=covariance,
    )
    times = np.delete(np.arange(40.0), [10, 11])  # Absent steps are gaps too.
    block = Block.of(
        rng.normal(size=(38, 2)), 1.0 * (rng.random((38, 2)) < 0.7), Places(np.arange(38), 0, times)
    )
    grid = stage._grid(block)
    assert np.array_equal(grid.rows - grid.rows[0], times)
    steps, scales = len(grid.values), rng.uniform(0.5, 2, grid.values.shape)
    past = sum(np.kron(np.eye(steps, k=-lag), np.diag(a)) for lag, a in zip(lags, own, strict=True))
    whitened = np.eye(2 * steps) - past - np.kron(np.eye(steps, k=-1), shared[0].T)
    whitened /= scales.reshape(-1, 1)
    Q, g = (
        whitened.T @ np.kron(np.eye(steps), np.linalg.inv(covariance)) @ whitened,
        grid.gaps.mask.ravel(),
    )
    best = -np.linalg.solve(Q[np.ix_(g, g)], Q[np.ix_(g, ~g)] @ grid.values.ravel()[~g])
    np.testing.assert_allclose(
        stage._solved(grid, grid.values, scales, 1e-14).ravel()[g], best, atol=1e-5
    )


def test_the_lattice_has_the_grids_spacing_and_no_edge_over_land():
    picture, sea = Picture(3, 4, spacing=(2.0, 1.0)), np.arange(12) % 4 != 2
    differences = random_field.lattice(Places(np.arange(12), picture=picture), sea)
    links = -(differences.T @ differences).toarray()
    assert links[0, 1] == pytest.approx(2) and links[0, 4] == pytest.approx(0.5)
    assert not links[~sea].any() and links[3, 4] == 0


@seeds
def test_draws_of_a_field_have_its_covariance(seed):
    rng, one = (
        np.random.default_rng(seed),
        Gaussian(np.zeros(400), np.zeros((400, 1)), np.ones(400)),
    )
    seen = np.repeat([[1.0], [0], [0], [0], [1]], 400, axis=1)
    block = Block.of(0 * seen, seen, Places(np.arange(5), 0, np.arange(5.0)))._replace(random=rng)
    drawn = random_field.RandomField(changes=one, levels=one, reversion=0.0).apply(block).completed
    bridge = [[0.75, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 0.75]]
    np.testing.assert_allclose(np.cov(drawn[1:4]), bridge, atol=0.2)


@pytest.mark.parametrize("count", [1, 50, 99, 100, 101, 125, 126, 437])
def test_the_shares_of_the_tiles_add_up_to_one(count):
    for start in range(0, count, 200):
        total = np.zeros(count)
        for window, shares in blocks.Tiling(100, 25, 10).tiles(
            start, min(start + 200, count), count
        ):
            total[window] += shares
        np.testing.assert_allclose(total[start : start + 200], 1)


def test_pixels_are_sampled_in_patches():
    taken = np.zeros(200 * 300, bool)
    taken[_patches(np.arange(taken.size), 1600, Picture(200, 300))] = True
    assert taken.sum() == 1600 and ndimage.label(taken.reshape(200, 300))[1] > 8
    assert (taken[1:] & taken[:-1]).sum() >= 0.9 * 1600


@pytest.mark.parametrize("dated", [True, False], ids=["dated", "plain"])
def test_solar_power_keeps_its_nights(dated):
    rng, hours = np.random.default_rng(0), np.arange(24 * 30)
    truth = (
        800 * np.sin((hours - 6) * np.pi / 12).clip(0).round(6) * rng.uniform(0.7, 1, 30).repeat(24)
    )
    X = truth.copy()
    for start in rng.integers(0, 700, 8):
        X[start : start + 18] = np.nan
    filled = np.asarray(distl1.fill(hourly(X)) if dated else distl1.fill(X)).ravel()
    assert miss(filled, X, truth) < 25 and abs(filled[truth == 0]).max() < 15


def test_a_cycle_follows_the_clock_over_absent_rows():
    rng = np.random.default_rng(0)
    truth = hourly(np.sin(np.arange(900) * np.pi / 12) + rng.normal(0, 0.05, 900))
    truth = truth[np.repeat(rng.random(180) < 0.8, 5)]
    X = truth.mask(np.repeat(rng.random(100) < 0.2, 10)[: len(truth), None])
    assert miss(distl1.fill(X), X, truth.to_numpy()) < 0.06


def test_a_series_tells_of_one_that_lags_behind_it():
    lead = np.random.default_rng(0).normal(size=801)
    truth = np.column_stack([lead[1:], lead[:-1]])
    X = np.column_stack([truth[:, 0], punched(truth[:, 1])])
    assert miss(distl1.fill(X, "rows"), X, truth) < 0.15


def test_a_long_gap_across_an_edge_takes_no_step(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 0)
    truth = np.cumsum(np.random.default_rng(0).normal(0.5, 1, 3000))
    X = np.where(abs(np.arange(3000) - 1024) < 400, np.nan, truth)
    assert abs(np.diff(distl1.fill(X))).max() < 0.03 * (truth[1424] - truth[624])


def smooth_stack(days=6, size=48):
    rng = np.random.default_rng(0)
    return 20 + 30 * ndimage.gaussian_filter(rng.normal(size=(days, size, size)), (0, 5, 5))


def test_a_cloud_is_filled_from_its_surroundings_without_seams(monkeypatch):
    truth = smooth_stack()
    X = truth.copy()
    for day, (y, x) in enumerate([(18, 18), (20, 2), (3, 20), (35, 19), (19, 35), (2, 2)]):
        X[day, y : y + 11, x : x + 11] = np.nan
    whole, summary = distl1.fill(X, return_summary=True)
    assert miss(whole, X, truth) < 0.25 * truth.std()
    assert summary["held_out"]["fill"] < summary["held_out"]["inpainting"]
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 24 * 24 * 6 - 1)
    tiled = distl1.fill(X)
    assert not np.array_equal(tiled, whole) and miss(tiled, X, truth) < 0.35 * truth.std()
    for axis in (1, 2):
        assert abs(np.diff(tiled, axis=axis)).max() < 1.5 * abs(np.diff(truth, axis=axis)).max()


def test_rain_in_a_dry_season_is_filled_and_kept():
    rng = np.random.default_rng(0)
    storms = rng.exponential(8, (600, 1)) * (rng.random((600, 1)) < 0.07)
    truth = (storms * rng.lognormal(0, 0.3, (600, 5))).round(1)
    X = punched(truth)
    repaired, summary = distl1.fill(X, "rows", repair=True, return_summary=True)
    np.testing.assert_array_equal(repaired[~np.isnan(X)], X[~np.isnan(X)])
    assert miss(repaired, X, truth) < 0.5 * miss(0 * truth, X, truth)
    assert 0 < summary["held_out"]["fill"] < summary["held_out"]["median"]


@pytest.mark.parametrize("code", [-9999, -999.9, 9999, 65535, 1e20])
def test_a_code_for_missing_is_named_and_does_no_harm(code):
    X, truth = table(200)
    X, truth = (it / truth.std(axis=0) for it in (X, truth))
    coded = np.where(np.isnan(punched(truth, seed=5)) & ~np.isnan(X), code, X)
    with pytest.warns(distl1.InputWarning, match=r"looks like a code.*missing=") as caught:
        filled = distl1.fill(coded)
    assert (
        float(str(caught[0].message).split()[0]) == code
        and (filled == code).sum() == (coded == code).sum()
    )
    assert miss(filled, X, truth) < 1.3 * miss(distl1.fill(X), X, truth)


def test_directions_go_round_the_circle_or_are_warned_of():
    truth = np.cumsum(np.random.default_rng(0).normal(0, 6, 500)) % 360
    X = pd.DataFrame({"wind": punched(truth, 0.3)})
    with pytest.warns(distl1.InputWarning, match="'wind'.*directions"):
        distl1.fill(X, "rows")
    filled = distl1.fill(X, "rows", circular={"wind": 360}).wind
    assert filled.between(0, 360).all() and abs((filled - truth + 180) % 360 - 180).max() < 25


def test_fills_far_beyond_the_observed_range_are_warned_of():
    x = np.concatenate([np.linspace(0, 1, 200), np.linspace(1, 6, 200)])
    X = np.column_stack([x, 2 * x, np.where(x <= 1, 3 * x, np.nan)])
    with pytest.warns(distl1.InputWarning, match="far outside the observed range"):
        distl1.fill(X)


def test_the_unit_of_the_weights_does_not_matter():
    X, _ = table(200)
    weights = np.random.default_rng(0).uniform(0.2, 3, X.shape)
    np.testing.assert_allclose(
        distl1.fill(X, mask=weights / 100), distl1.fill(X, mask=weights), 1e-6
    )


def test_a_frame_beyond_the_bounds_is_repaired():
    truth = smooth_stack(8, 40)
    X = truth.copy()
    X[3] = -999
    repaired = distl1.fill(X, "columns", bounds=(0, None), repair=True)
    assert abs(repaired[3] - truth[3]).mean() < 2 * truth.std()


def test_a_regime_is_kept_and_a_spike_is_mended():
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(800)[:, None] / 20 + [0, 1, 2]) + rng.normal(0, 0.05, (800, 3))
    truth[300:340, 0] = -9  # A machine that is switched off.
    X = truth.copy()
    X[600, 1] = 40
    with warnings.catch_warnings(action="error"):
        repaired = distl1.fill(X, "rows", repair=True)
    assert abs(repaired - truth).max() < 0.3


def test_a_rare_category_with_values_of_its_own_is_no_outlier():
    rng = np.random.default_rng(0)
    kind = np.where(np.arange(400) % 40 == 0, "whale", "fish")
    frame = pd.DataFrame({"kind": kind, "mass": rng.normal(5, 1, 400) + 90 * (kind == "whale")})
    frame["age"] = rng.normal(size=400)
    repaired = distl1.fill(frame.assign(mass=frame.mass.mask(frame.index == 40)), repair=True)
    assert (repaired.mass[kind == "whale"] > 70).all()


def test_the_months_of_a_century_keep_their_phase():
    truth = np.sin(np.arange(1200) * np.pi / 6) + np.random.default_rng(0).normal(0, 0.02, 1200)
    X = pd.Series(truth, pd.date_range("1900", periods=1200, freq="MS"))
    X = X.mask(np.arange(1200) % 300 > 240)
    assert miss(distl1.fill(X), X, truth) < 0.03


def test_a_series_that_a_group_lacks_follows_from_its_others():
    rng = np.random.default_rng(0)
    truth = (rng.uniform(10, 90, 30).repeat(10) + rng.normal(size=300))[:, None] * [1, 2, 3]
    frame = pd.DataFrame(truth.copy(), columns=["a", "b", "c"])
    frame = frame.assign(
        site=np.repeat([f"s{i}" for i in range(30)], 10), year=2000 + frame.index % 10
    )
    frame.loc[frame.site == "s3", "c"] = np.nan
    np.testing.assert_allclose(distl1.fill(frame).c, truth[:, 2], atol=0.1 * truth[:, 2].std())
