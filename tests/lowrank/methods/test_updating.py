"""A fit that is updated batch by batch ends about where one fit of all columns does."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import distl1
from distl1.core.errors import InputError, InputWarning
from tests.helpers import run
from tests.problems import corrupted, error, sparse_form

X, TRUTH = corrupted((100, 330), 3, missing=0.2, noise=0.1)
OLD, NEW = X[:, :60], X[:, 60:90]


def product(fit):
    return fit.predict(*np.indices(fit.shape))


def in_batches(X, rank, batches=11, half_life=None, **options):
    first, *rest = np.array_split(X, batches, axis=1)
    fit = distl1.factorize(first, rank, **options)
    for batch in rest:
        fit = fit.update(batch, half_life=half_life)
    return fit


@pytest.fixture(scope="module")
def fit():
    return distl1.factorize(OLD, 3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "huber"},
        {"method": "l1"},
        {"ridge": 1.0},
        {"center": "both"},
        {"scale": "rows", "center": "rows"},
        {"scale": "columns", "center": "columns"},
        {"nonnegative": True},
    ],
    ids=str,
)
def test_ten_updates_match_one_fit(options):
    rng, truth = np.random.default_rng(1), TRUTH
    if "nonnegative" in options:
        truth = rng.gamma(1, 1, (100, 3)) @ rng.gamma(1, 1, (3, 330))
    shape = {"rows": (100, 1), "columns": (330,), "both": (100, 1), None: ()}
    truth = truth + rng.normal(size=shape[options.get("center")]) * ("center" in options)
    units = 10 ** (rng.uniform(0, 3, shape[options.get("scale")]) * ("scale" in options))
    data = (X - TRUTH + truth) * units
    later, whole = in_batches(data, 3, **options), distl1.factorize(data, 3, **options)
    assert error(product(later) / units, truth) < 1.2 * error(product(whole) / units, truth)
    assert later.converged and later.objective == pytest.approx(whole.objective, rel=0.01)
    assert np.median(later.outlier_threshold / whole.outlier_threshold) == pytest.approx(1, 0.15)
    np.testing.assert_array_equal(later.row_counts, whole.row_counts)
    np.testing.assert_allclose(later.row_scores, whole.row_scores, rtol=0.05)
    assert "nonnegative" not in options or min(later.U.min(), later.V.min()) >= 0


def test_exact_data_stays_exact_and_rows_that_began_wrong_are_mended():
    data, truth = corrupted((300, 165), 5, missing=0.2)
    assert error(product(distl1.factorize(data[:, :15], 5)), truth[:, :15]) > 1e-6
    assert error(product(in_batches(data, 5)), truth) < 1e-16


def test_one_column_at_a_time(fit):
    for column in NEW.T:
        fit = fit.update(column)
    whole = distl1.factorize(X[:, :90], 3)
    assert error(product(fit), TRUTH[:, :90]) < 1.2 * error(product(whole), TRUTH[:, :90])


def test_a_slow_change_is_followed_by_a_spare_component_or_by_forgetting():
    rng = np.random.default_rng(0)
    truth = rng.uniform(50, 150, (100, 1)) + rng.normal(0, 20, (100, 1)) * np.linspace(0, 1, 330)
    data = truth + 5 * (X - TRUTH)

    def at_the_end(fit):
        return error(product(fit)[:, -30:], truth[:, -30:])

    assert at_the_end(in_batches(data, 2)) < 1.2 * at_the_end(distl1.factorize(data, 2))
    assert at_the_end(in_batches(data, 1, half_life=15)) < at_the_end(in_batches(data, 1)) / 30


@pytest.mark.parametrize("size", [1, 30, 1e6])
def test_broken_columns_and_a_stuck_row_have_a_bounded_pull(size):
    fit = distl1.factorize(X[:, :300], 3)
    broken, stuck = size * np.random.default_rng(0).normal(size=NEW.shape), X[:, 300:].copy()
    stuck[0] = size
    before = error(product(fit), TRUTH[:, :300])
    for new, limit in ((broken, 3), (stuck, 1.1)):
        assert error(product(fit.update(new))[:, :300], TRUTH[:, :300]) < limit * before


@pytest.mark.filterwarnings("ignore:the outliers lie in patches")
@pytest.mark.parametrize("kind", ["constant", "large"])
def test_rows_unlike_the_others(kind):
    """Most rows are constant, so that the noise seems to be zero; or a few are far larger."""
    truth = TRUTH[:, :150] + np.random.default_rng(0).normal(size=(100, 1))
    data = X[:, :150] - TRUTH[:, :150] + truth
    if kind == "constant":
        data, truth = (np.vstack([np.full((200, 150), 3.0), it]) for it in (data, truth))
    else:
        data[:10], truth[:10] = 300 * data[:10], 300 * truth[:10]
    fit = distl1.factorize(data[:, :50], 4)
    limit = 2 * error(product(fit), truth[:, :50])
    if kind == "constant":
        assert error(fit.U @ fit.transform(data[:, 50:]).T, truth[:, 50:]) < 10 * limit
    for batch in np.split(data[:, 50:], 10, axis=1):
        fit = fit.update(batch)
    assert error(product(fit), truth) < limit


def test_rows_first_seen_later_and_rows_never_seen():
    data = X[:, :120].copy()
    data[:20, :60] = data[20] = data[21, 60:] = data[:, 100] = np.nan
    with pytest.warns(InputWarning, match="21 of 100 rows"):
        fit = distl1.factorize(data[:, :60], 3, center="both")
    with pytest.warns(InputWarning, match="1 of 60 new columns"):
        fitted = product(fit.update(data[:, 60:]))
    unknown = (np.arange(100) == 20)[:, None] | (np.arange(120) == 100)
    np.testing.assert_array_equal(np.isnan(fitted), unknown)
    assert error(fitted[~unknown], TRUTH[:, :120][~unknown]) < 1e-3


def test_weights_count_across_updates():
    shifted, ones = NEW + 0.1, np.ones(NEW.shape)
    fit = distl1.factorize(OLD, 3, center="rows", mask=np.full(OLD.shape, 100.0))
    moved = [
        error(product(fit.update(shifted, weight * ones))[:, :60], product(fit))
        for weight in (1, 100)
    ]
    assert moved[0] < moved[1] / 100


def test_every_form_gives_the_same_and_the_earlier_fit_stays(fit, tmp_path):
    before, expected = pickle.dumps(fit._solution), product(fit.update(NEW))
    assert pickle.dumps(fit._solution) == before
    fit.save(tmp_path / "fit")
    zarr.create_array(tmp_path / "new", data=NEW, chunks=(33, 7))
    later = distl1.load(tmp_path / "fit").update(tmp_path / "new")
    np.testing.assert_array_equal(product(later), expected)
    sparse = distl1.read(sparse_form(NEW), absent="missing")
    np.testing.assert_allclose(product(fit.update(sparse)), expected, atol=0.01)

    with pytest.raises(InputError, match="updated fit keeps none"):
        later.outliers()
    later.save(tmp_path / "later")
    found = np.asarray(distl1.load(tmp_path / "later", source=X[:, :90]).outliers())
    np.testing.assert_array_equal(found, abs(X[:, :90] - expected) > later.outlier_threshold)


def test_times_go_on_across_files_and_an_empty_step_is_interpolated(tmp_path):
    days = pd.date_range("2024-01-01", periods=90)
    frames = xr.DataArray(
        X[:, :90].T.reshape(90, 10, 10).copy(), {"time": days}, ("time", "y", "x")
    )
    frames[60] = np.nan
    frames[:60].to_netcdf(tmp_path / "old.nc")
    frames[60:].to_netcdf(tmp_path / "new.nc")
    fit = distl1.factorize(tmp_path / "old.nc", 3, time="time")
    fitted = fit.update(tmp_path / "new.nc").reconstruct(labelled=True).compute()
    np.testing.assert_array_equal(fitted.time, days)
    np.testing.assert_allclose(fitted[60], (fitted[59] + fitted[61]) / 2, atol=1e-9)
    with pytest.warns(InputWarning, match="do not continue the labels 'time'"):
        assert fit.update(frames[61:].values).reconstruct().shape == (89, 10, 10)


def test_refusals(fit):
    with pytest.raises(InputError, match=r"shape \(100,\)"):
        fit.update(NEW[1:])
    with pytest.raises(InputError, match="half_life must be"):
        fit.update(NEW, half_life=0)
    with pytest.raises(InputError, match="nothing is observed"):
        fit.update(NEW * np.nan)
    for name, options in {
        "contiguous": {"contiguous": True},
        "squared": {"loss": "squared"},
    }.items():
        with pytest.raises(InputError, match=f"{name}'? cannot be updated"):
            distl1.factorize(OLD, 3, **options).update(NEW)


def test_the_command(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit")
    np.save("new.npy", NEW)
    code, out, _ = run(
        capsys, *["update", "fit", "new.npy", "-o", "later", "--half-life", "40", "--json"]
    )
    assert code == 0 and json.loads(out)["shape"] == [100, 90]
    np.testing.assert_array_equal(distl1.load("later").U, fit.update(NEW, half_life=40).U)
    assert run(capsys, *["update", "fit", "new.npy", "-o", "fit", "--overwrite"])[0] == 2
    assert distl1.load("fit").shape == OLD.shape


def test_partial_fit():
    samples, truth = (it.T + np.linspace(-50, 50, 100) for it in (X, TRUTH))
    model = distl1.L1PCA(3)
    for batch in np.split(samples, 11):
        model = pickle.loads(pickle.dumps(model)).partial_fit(batch)
    ours, whole = (
        error(it.inverse_transform(it.transform(samples)), truth)
        for it in (model, distl1.L1PCA(3).fit(samples))
    )
    assert ours < 1.2 * whole
    with pytest.raises(InputError, match="n_components has changed"):
        model.set_params(n_components=2).partial_fit(samples)
