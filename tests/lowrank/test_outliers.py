"""`contiguous=True` and `loss="squared"`, as a user meets them."""

import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, sparse

import distl1
from distl1 import InputError, factorize
from distl1.lowrank.factorization import display_data
from distl1.lowrank.methods.outliers import patches
from tests.helpers import assert_same_fit, interrupt, resume, run, store

BOTH = [{"contiguous": True}, {"loss": "squared"}, {"contiguous": True, "loss": "squared"}]


def error(fit, truth):
    return float(((np.asarray(fit.reconstruct()) - truth) ** 2).sum() / (truth**2).sum())


def with_block(seed=0, noise=0.05, shape=(150, 100)):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    X, block = truth + noise * rng.normal(size=shape), np.zeros(shape, bool)
    block[40:85, 20:50] = True
    return np.where(block, 15, X), truth, block


def sensors(seed=0):
    rng = np.random.default_rng(seed)
    truth = (
        5 * ndimage.gaussian_filter1d(rng.normal(size=(600, 3)), 8, 0) @ rng.normal(size=(3, 24))
    )
    stuck = np.zeros(truth.shape, bool)
    stuck[200:350, rng.permutation(24)[:8]] = True
    return np.where(stuck, 12, truth + 0.05 * rng.normal(size=truth.shape)), truth, stuck


def clip(colours=()):
    """A square that lingers, before a wall and a strip of rippling water."""
    rng = np.random.default_rng(0)
    wall = 100 + 60 * ndimage.gaussian_filter(rng.normal(size=(24, 32, *colours)), 1)
    truth = np.multiply.outer(1 + 0.1 * np.sin(np.arange(40) / 5), wall)
    ripple = np.where(np.arange(24) < 18, 1, 12).reshape(-1, *[1] * (1 + len(colours)))
    X, square = truth + ripple * rng.normal(size=truth.shape), np.zeros(truth.shape[:3], bool)
    for frame in range(10, 24):
        square[frame, 4:14, frame // 2 : frame // 2 + 10] = True
    (X[..., 0] if colours else X)[square] = 230
    return X, truth, square


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(patches, "BLOCK_ENTRIES", 2**12)


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "huber"}, {"loss": "squared"}, {"center": "both"}, {"scale": "columns"}],
)
def test_a_block_is_set_aside_whole(options):
    X, truth, block = with_block()
    fit = factorize(X, 3, contiguous=True, **options)
    assert fit.converged
    assert error(fit, truth) < 3e-4
    np.testing.assert_array_equal(fit.outliers(), block)
    repaired = np.asarray(fit.repair())
    np.testing.assert_array_equal(repaired[~block], X[~block])
    assert abs(repaired - truth)[block].max() < 0.3


@pytest.mark.parametrize("time", ["rows", "columns"])
def test_stuck_sensors_are_set_aside_along_time(time, small_blocks):
    X, truth, stuck = (it if time == "rows" else it.T for it in sensors())
    fit = factorize(X, 3, time=time, contiguous=True)
    assert error(fit, truth) < 1e-3
    np.testing.assert_array_equal(fit.outliers(), stuck)


@pytest.mark.parametrize("options", [{}, {"time": "columns"}, {"nonnegative": True}])
def test_a_lingering_object_is_no_component_and_water_is_no_object(options, small_blocks):
    X, truth, square = clip()
    fit = factorize(X, 3, contiguous=True, **options)
    assert (np.asarray(fit.outliers()) != square).mean() < 0.002
    assert abs(np.asarray(fit.reconstruct()) - truth)[square].mean() < 2
    assert min(fit.U.min(), fit.V.min()) >= 0 or not options.get("nonnegative")


@pytest.mark.parametrize("flicker", [0, 0.2])
def test_a_still_clip_in_grey_levels_gives_the_exact_mask(flicker):
    _, truth, square = clip()
    X = truth[0].round() + (np.random.default_rng(1).random(truth.shape) < flicker)
    fit = factorize(np.where(square, 230, X), 2, contiguous=True)
    np.testing.assert_array_equal(fit.outliers(), square)


def test_a_sensor_of_large_amplitude_is_no_run():
    X, truth, stuck = sensors()
    gains = np.exp(1.2 * np.random.default_rng(0).normal(size=24))
    gains[np.flatnonzero(~stuck.any(axis=0))[0]] = 30
    assert error(factorize(X * gains, 3, time="rows", contiguous=True), truth * gains) < 1e-3


def test_a_colour_picture_has_one_mask():
    X, _, square = clip((3,))
    found = np.asarray(factorize(X, 1, contiguous=True).outliers())
    assert (found == found[..., :1]).all()
    assert (found[..., 1] != square).mean() < 0.005


@pytest.mark.parametrize("options", BOTH)
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_exact_data_with_gaps_weights_and_spikes_comes_back_exact(options, unit):
    X, truth, block = with_block(noise=0)
    X, rng = X if options.get("contiguous") else truth.copy(), np.random.default_rng(1)
    X[spikes := rng.random(X.shape) < 0.03] = 1e9
    W = rng.uniform(0.5, 2, X.shape) * (rng.random(X.shape) > 0.2)
    fit = factorize(X * unit, 3, mask=W, **options)
    assert error(fit, truth * unit) < 1e-14
    wrong = (spikes | block * options.get("contiguous", False)) & (W > 0)
    np.testing.assert_array_equal(fit.outliers(), wrong)


def test_the_rank_is_chosen_without_the_patches():
    X, truth, _ = with_block()
    fit = factorize(X, "auto", contiguous=True)
    assert (fit.rank, error(fit, truth) < 3e-4) == (3, True)


def test_the_squared_loss_matches_svd_on_gaussian_noise():
    X, truth, block = with_block(noise=0.3)
    X[block] = (truth + 0.3 * np.random.default_rng(1).normal(size=X.shape))[block]
    U, s, Vt = np.linalg.svd(X, full_matrices=False)
    least = ((U[:, :3] * s[:3] @ Vt[:3] - truth) ** 2).sum() / (truth**2).sum()
    assert error(factorize(X, 3, loss="squared"), truth) < 1.03 * least


def test_dead_values_are_found_where_they_lie_near_the_fit():
    rng = np.random.default_rng(0)
    truth = rng.random((200, 2)) ** 2 @ rng.random((2, 150)) ** 2
    dead = rng.random(truth.shape) < 0.3
    X = np.where(dead, 0, truth + 0.03 * rng.normal(size=truth.shape))
    fit, informed = factorize(X, 2, loss="squared"), factorize(X, 2, mask=~dead, loss="squared")
    assert np.asarray(fit.outliers())[dead].all()
    assert error(fit, truth) < 1.3 * error(informed, truth)
    assert error(fit, truth) < 0.5 * error(factorize(X, 2), truth)


def test_true_zeros_are_not_dead():
    rng = np.random.default_rng(0)
    truth = np.maximum(rng.normal(size=(200, 2)), 0) @ np.maximum(rng.normal(size=(2, 150)), 0)
    X = truth * (1 + 0.05 * rng.normal(size=truth.shape))
    assert not np.asarray(factorize(X, 2, loss="squared").outliers())[truth == 0].mean() > 0.01


def test_a_few_very_noisy_rows_do_not_bend_the_squared_fit():
    X, truth, _ = with_block()
    X = truth + np.random.default_rng(1).normal(size=X.shape) * 0.05
    X[:10] += 300 * np.random.default_rng(2).normal(size=X[:10].shape)
    fit = factorize(X, 3, loss="squared")
    assert abs(np.asarray(fit.reconstruct()) - truth)[10:].mean() < 0.02


def test_the_squared_loss_takes_sparse_input():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 300))
    X = sparse.csr_array(
        (truth + 0.1 * rng.normal(size=truth.shape)) * (rng.random(truth.shape) < 0.1)
    )
    plain, squared = (factorize(X, 2, absent="missing", loss=loss) for loss in ("l1", "squared"))
    assert error(squared, truth) < 0.9 * error(plain, truth)
    np.testing.assert_allclose(squared.transform(X, absent="missing"), squared.V, atol=0.1)


@pytest.mark.parametrize("options", BOTH)
def test_chunks_resume_and_storage_change_nothing(options, tmp_path, small_blocks):
    X = with_block()[0]
    X[::7, ::3] = np.nan
    fit = factorize(X, 3, **options)
    source, out = store(tmp_path / "X.zarr", X, chunks=(37, 11)), tmp_path / "fit.zarr"
    interrupt(source, 3, len(fit.history) - 1, output=out, **options)
    resumed, iterations = resume(source, 3, output=out, **options)
    assert iterations == [len(fit.history)]
    for other in (resumed, distl1.load(out), pickle.loads(pickle.dumps(fit))):
        assert_same_fit(other, fit)
        np.testing.assert_array_equal(other.outliers(), fit.outliers())
    assert resumed.matrix("outliers").chunks == resumed.matrix("input").chunks


@pytest.mark.parametrize("case", [clip, sensors, with_block])
def test_transform_sets_patches_aside_too(case):
    X = case()[0]
    fit = factorize(X, 3, contiguous=True, time="rows" if case is sensors else None)
    again = fit.U @ fit.transform(X).T
    assert abs(again - fit.U @ fit.V.T).mean() < 0.005 * abs(again).mean()


@pytest.mark.parametrize("case", [clip, with_block])
def test_the_report_shows_the_mask_of_the_views(case, small_blocks):
    fit = factorize(case()[0], 3, contiguous=True)
    rows, columns = (np.arange(size)[::-3] for size in fit.shape)
    shown = display_data(fit).patches(fit.source, rows, columns)
    assert shown.any()
    np.testing.assert_array_equal(shown, np.asarray(fit.matrix("outliers"))[np.ix_(rows, columns)])


def test_the_command_line_fits_reports_and_exports(capsys, tmp_path):
    X, _, block = with_block()
    source, out = store(tmp_path / "X.zarr", X), tmp_path / "fit.zarr"
    assert (
        run(
            capsys, "fit", source, "--output", out, "--rank", 3, "--contiguous", "--loss", "squared"
        )[0]
        == 0
    )
    assert run(capsys, "export", out, tmp_path / "mask.npy", "--what", "outliers")[0] == 0
    np.testing.assert_array_equal(np.load(tmp_path / "mask.npy"), block)
    assert run(capsys, "report", out, "--output", tmp_path / "page.html")[0] == 0
    assert "patches and runs" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("options", BOTH)
def test_a_fit_that_is_cut_short_has_its_rank_and_its_bound(options):
    with pytest.warns(distl1.ConvergenceWarning):
        fit = factorize(abs(with_block()[0]), 4, max_iter=2, nonnegative=True, **options)
    assert (fit.U.shape, len(fit.history)) == ((150, 4), 2)
    assert min(fit.U.min(), fit.V.min()) >= 0


@pytest.mark.parametrize("options", BOTH)
@pytest.mark.parametrize(
    "X",
    [
        np.zeros((6, 5)),
        np.full((6, 5), 3.0),
        np.arange(7.0)[None],
        np.ones((1, 1)),
        np.ones((3, 4, 5)),
    ],
)
def test_degenerate_input_is_reproduced(X, options):
    fit = factorize(X, 1, **options)
    np.testing.assert_allclose(fit.reconstruct(), X, atol=1e-6)
    assert not np.asarray(fit.outliers()).any()


def test_empty_lines_stay_unknown():
    X, truth, _ = with_block()
    X[3], X[:, 7] = np.nan, np.nan
    with pytest.warns(distl1.InputWarning, match="nothing observed"):
        fit = factorize(X, 3, contiguous=True, loss="squared")
    assert not fit.U[3].any() and not fit.V[7].any()
    assert np.nanmax(abs(np.asarray(fit.reconstruct()) - truth)) < 0.3


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.eye(4), {"contiguous": True, "method": "dc"}, "contiguous cannot go with method='dc'"),
        (np.eye(4), {"loss": "squared", "method": "l1"}, "'squared' cannot go with method='l1'"),
        (sparse.eye_array(4), {"contiguous": True, "absent": "missing"}, "with a sparse input"),
        (np.eye(4), {"contiguous": "yes"}, "contiguous"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(X, options, message):
    with pytest.raises(InputError, match=message):
        factorize(X, 1, **options)


@pytest.mark.parametrize(("case", "rank"), [(with_block, 4), (sensors, 4), (clip, 1)])
def test_a_plain_fit_names_the_option(case, rank):
    with pytest.warns(distl1.InputWarning, match="patch.*contiguous=True"):
        factorize(case()[0], rank)


def test_scattered_outliers_and_wild_lines_are_no_patches():
    X = with_block()[1]
    X[np.random.default_rng(0).random(X.shape) < 0.3] = 15
    X[7] = 1e3 * np.random.default_rng(1).normal(size=X.shape[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        factorize(X, 3)


def test_a_store_of_version_4_gives_its_mask(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("result-v4.zip"), tmp_path)
    X, _, square = clip()
    fit = distl1.load(tmp_path, source=X)
    assert (fit.settings.contiguous, fit.settings.loss) == (True, "squared")
    assert (np.asarray(fit.outliers()) != square).mean() < 0.002
