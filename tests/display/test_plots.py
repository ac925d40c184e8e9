import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import distl1
from distl1.display import comparison, sample
from tests.problems import corrupted

pytestmark = pytest.mark.filterwarnings("ignore::distl1.InputWarning")


def images(figure):
    return [np.ma.filled(it.get_array(), np.nan) for axes in figure.axes for it in axes.images]


def stack(shape, count=40):
    X, truth = corrupted((np.prod(shape), count), 2, outliers=0.05, missing=0.05)
    return X.T.reshape(count, *shape), truth.T.reshape(count, *shape)


@pytest.mark.parametrize("center", [None, "rows", "columns"])
def test_a_matrix_is_shown_with_its_fit_and_its_outliers(center):
    X, _ = corrupted(missing=0.1)
    X[3] = np.nan
    fit = distl1.factorize(X, 3, center=center)
    shown, low_rank, outliers = images(fit.plot.compare())
    np.testing.assert_array_equal(shown, X)
    np.testing.assert_allclose(low_rank, fit.reconstruct(), atol=1e-9)
    np.testing.assert_array_equal(abs(outliers) > 0, fit.outliers())
    np.testing.assert_array_equal(np.isnan(outliers), np.isnan(X))


def test_samples_in_rows_are_shown_in_rows():
    X, _ = corrupted()
    np.testing.assert_array_equal(images(distl1.factorize(X, 3, sample_dim=0).plot())[0], X)


def test_images_are_shown_as_images_on_the_scale_of_the_fit():
    X, truth = stack((12, 15))
    figure = distl1.factorize(X, 2).plot.compare([7, -1])
    shown = images(figure)
    np.testing.assert_array_equal(shown[0], X[7])
    np.testing.assert_allclose(shown[4], truth[-1], atol=1e-4)
    assert figure.axes[0].images[0].get_clim()[1] <= truth.max() < np.nanmax(X) / 2


def test_colour_outliers_are_cut_out_of_the_input():
    frames = np.tile(np.random.default_rng(0).integers(50, 200, (20, 30, 3)), (12, 1, 1, 1))
    frames[5, 2:6, 3:9] = 150, 0, 0
    shown, background, cut_out = images(distl1.factorize(frames, 1).plot.compare(5))
    moved = (frames[5] != frames[0]).any(axis=2)
    np.testing.assert_array_equal(cut_out[moved], shown[moved])
    assert (cut_out[~moved] == comparison.BACKDROP).all()
    np.testing.assert_allclose(background, frames[0] / 199, atol=0.02)


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "lat", "time")])
def test_a_map_has_north_up_and_its_coordinates(dims):
    X, _ = stack((11, 21))
    coords = {"time": np.arange(40), "lat": np.linspace(65, 55, 11), "lon": np.arange(21.0)}
    figure = distl1.factorize(xr.DataArray(X, coords).transpose(*dims), 2).plot.compare(0)
    axes = figure.axes[0]
    np.testing.assert_array_equal(images(figure)[0], X[0, ::-1])
    assert (axes.get_xlim(), axes.get_ylim()) == ((-0.5, 20.5), (54.5, 65.5))
    assert axes.images[0].origin == "lower"
    assert axes.get_box_aspect() == pytest.approx(1)  # At 60 degrees, longitude counts half.


def test_each_column_of_a_table_has_its_own_scale():
    _, truth = corrupted((50, 8), 2)
    table = pd.DataFrame(truth * 10.0 ** np.arange(8), columns=list("abcdefgh"))
    figure = distl1.factorize(table, 2).plot.compare()
    np.testing.assert_allclose(images(figure)[1].std(axis=0), 1)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == list(table)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((6000, 100), (100, 100)),
        ((100, 6000), (100, 100)),
        ((800, 800), (100, 100)),
        ((20, 300, 100), (20, 5, 100)),
    ],
)
def test_only_a_bounded_part_of_a_store_is_read(shape, chunks, tmp_path, monkeypatch):
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    zarr.create_array(tmp_path / "x.zarr", data=values, chunks=chunks)
    fit = distl1.factorize(tmp_path / "x.zarr", 2, tol=1)
    fetched, get = [], zarr.storage.LocalStore.get

    async def counting(store, key, *args, **options):
        fetched.append(key)
        return await get(store, key, *args, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    monkeypatch.setattr(sample, "MAX_DECODED", values.size // 10)
    shown, low_rank = images(fit.plot.compare())[:2]
    assert 0 < len(fetched) * np.prod(chunks) < values.size / 5
    assert max(shown.shape) <= sample.MAX_SIDE
    np.testing.assert_allclose(shown, low_rank, atol=0.4)  # The same entries in both.


@pytest.mark.parametrize("chunks", [(1, 1), (4096, 2048), (10**6, 1), (1000, 1000)])
def test_the_sample_of_a_huge_matrix_is_small_and_spread_out(chunks):
    shape = 10**6, 2048
    lines = sample.matrix_lines(shape, chunks)
    touched = np.prod([len(set(at // step)) * step for at, step in zip(lines, chunks, strict=True)])
    assert touched <= sample.MAX_DECODED
    for at, size in zip(lines, shape, strict=True):
        assert 100 < len(set(at)) <= sample.MAX_SIDE
        assert np.ptp(at) > size / 2


def test_components_are_the_principal_axes_in_order():
    X, truth = stack((12, 15))
    patterns = images(distl1.factorize(X, 2).plot.components())
    axes = np.linalg.svd(truth.reshape(40, -1), full_matrices=False).Vh[:2]
    np.testing.assert_allclose(abs(np.reshape(patterns, (2, -1)) @ axes.T), np.eye(2), atol=1e-4)


def test_the_curves_hold_the_history_and_the_trials():
    fit = distl1.factorize(corrupted(noise=0.05)[0], "auto")
    phases = [line.get_ydata() for line in fit.plot.convergence().axes[0].lines]
    np.testing.assert_array_equal(np.fmax.reduce(phases), fit.history)
    *curves, chosen = fit.plot.rank_curve().axes[0].lines
    points = {tuple(point) for curve in curves for point in curve.get_xydata()}
    assert points == {(trial.rank, trial.error) for trial in fit.rank_curve}
    assert chosen.get_xdata() == [fit.rank]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error:Attempting", "error:Data has no")
@pytest.mark.parametrize(
    "X", [np.zeros((5, 4)), np.ones((1, 7)), np.full((3, 4, 5, 3), 9), pd.DataFrame([[1.0], [2.0]])]
)
def test_degenerate_fits_are_drawn(X):
    plots = distl1.factorize(X, 1, center="columns").plot
    for figure in (plots.compare(), plots.components(), plots.convergence()):
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_bad_requests_name_their_cause():
    plots = distl1.factorize(corrupted()[0], 3).plot
    for columns in (80, [], "first", [0.5]):
        with pytest.raises(distl1.InputError, match="indices from 0 to 79"):
            plots.compare(columns)
    with pytest.raises(distl1.InputError, match="count"):
        plots.components(0)
    with pytest.raises(distl1.InputError, match='rank="auto"'):
        plots.rank_curve()


def test_the_summary_needs_no_extra_and_the_plots_name_theirs():
    script = """
import sys; sys.modules["matplotlib"] = sys.modules["jinja2"] = None
import distl1
fit = distl1.factorize([[1, 2], [2, 4]], 1)
print(fit._repr_html_())
fit.plot
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "2 x 2, float64" in done.stdout
    assert "'plots' extra" in done.stderr
