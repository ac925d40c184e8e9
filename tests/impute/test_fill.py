"""`fill` as users call it: on each kind of input, to files, stopped and resumed."""

import doctest
import json
import subprocess
import sys
from contextlib import nullcontext

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zarr

import distl1
from distl1.cli.main import main
from distl1.execution.cluster import connect
from distl1.impute import fill as fill_module
from distl1.impute.model import blocks
from distl1.storage.atomic import draft_name
from distl1.storage.filled_blocks import FilledBlocks
from tests.problems import corrupted, error, sensors, table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_example_in_the_docstring():
    assert doctest.testmod(fill_module).failed == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_observed_values_stay_and_exact_data_stays_exact(dtype):
    X, truth = corrupted((150, 30), missing=0.2)
    X = X.astype(dtype)
    given, gaps = X.copy(), np.isnan(X)
    filled = distl1.fill(X)
    np.testing.assert_array_equal(X, given)
    assert type(filled) is np.ndarray and filled.dtype == dtype
    np.testing.assert_array_equal(filled[~gaps], X[~gaps])
    assert error(filled[gaps], truth[gaps]) < 1e-10
    assert error(distl1.fill(X, repair=True), truth) < 1e-10


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_a_frame_keeps_its_columns_and_its_text(library):
    X, _ = table()
    columns = {"a": X[:, 0], "name": [f"=n{i}" for i in range(len(X))]}
    frame = library.DataFrame(columns | {f"x{j}": X[:, j] for j in range(1, X.shape[1])})
    filled = distl1.fill(frame)
    assert type(filled) is type(frame) and list(filled.columns) == list(frame.columns)
    assert list(filled["name"]) == columns["name"]
    np.testing.assert_allclose(filled["x3"].to_numpy(), distl1.fill(X)[:, 3])


def test_masked_arrays_lists_sentinels_and_masks():
    X, _ = table()
    gaps, expected = np.isnan(X), distl1.fill(X)
    masked = distl1.fill(np.ma.masked_invalid(X))
    assert np.ma.isMaskedArray(masked) and not masked.mask.any()
    others = X.tolist(), np.nan_to_num(X, nan=-1), np.nan_to_num(X, nan=1e9)
    for other, options in zip(others, ({}, {"missing": -1}, {"mask": ~gaps}), strict=True):
        np.testing.assert_array_equal(distl1.fill(other, **options), expected)
    np.testing.assert_array_equal(masked, expected)


@pytest.mark.parametrize("kind", [np.array, pd.Series, xr.DataArray, pl.Series])
def test_a_single_series_follows_its_neighbours(kind):
    truth = np.sin(np.arange(200) / 20)
    series = kind(np.where(np.arange(200) % 7 == 2, np.nan, truth))
    filled = distl1.fill(series)
    assert type(filled) is type(series)
    np.testing.assert_allclose(np.asarray(filled), truth, atol=0.01)


def test_a_list_and_a_zarr_array_are_series_too():
    for series in ([1, np.nan, 3], zarr.array(np.array([1, np.nan, 3]))):
        np.testing.assert_allclose(distl1.fill(series), [1, 2, 3])


def test_labelled_time_is_found_and_uneven_empty_steps_follow_it():
    days = np.cumsum(np.random.default_rng(0).integers(1, 5, 60))
    truth = 5 + np.outer(days, [1.0, -2.0, 0.5, 3.0])
    frame = pd.DataFrame(truth.copy(), pd.Timestamp("2024") + pd.to_timedelta(days, "D"))
    frame.iloc[[7, 8, 30]] = np.nan
    shuffled = frame.sample(frac=1, random_state=0)
    filled, summary = distl1.fill(shuffled, return_summary=True)
    assert summary["time"] == "rows" and filled.index.equals(shuffled.index)
    np.testing.assert_allclose(filled.sort_index(), truth, atol=1e-3)


def test_a_cube_keeps_its_labels_its_land_and_gets_its_empty_day():
    rng = np.random.default_rng(0)
    truth = (
        280 + rng.normal(size=(1, 20, 15)) + np.arange(12.0)[:, None, None] * rng.random((20, 15))
    )
    given = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    given[:, :2] = given[5] = np.nan
    days = pd.date_range("2024", periods=12)
    cube = xr.DataArray(given, {"day": days}, ("day", "y", "x"), "sst", {"units": "K"})
    with pytest.warns(distl1.InputWarning, match="30 of 300 rows have nothing observed"):
        filled = distl1.fill(cube.to_dataset())["sst"]
    xr.testing.assert_identical(filled.where(cube.notnull()), cube)
    assert filled[:, :2].isnull().all()
    np.testing.assert_allclose(filled[:, 2:], truth[:, 2:], atol=0.01)


def test_bounds_hold_and_repair_brings_observed_values_within_them():
    X, _ = corrupted((100, 12), outliers=0, missing=0.2, noise=0.1)
    filled, gaps = distl1.fill(X, bounds=(-1, None)), np.isnan(X)
    assert filled[gaps].min() == -1 and filled.min() < -1 < 1 < filled[gaps].max()
    assert (
        distl1.fill(X.astype(np.float32), bounds=(-0.1, 0.7), repair=True).astype(float).max()
        <= 0.7
    )


@pytest.mark.parametrize(
    "X",
    [
        [[1.0, np.nan], [2.0, 3.0]],
        [[1.0, np.nan, 2.0], [np.nan, 5.0, np.nan]],
        np.where(np.eye(30, 4), np.nan, 7.0),
        np.where(np.eye(30, 4), np.nan, 0.0),
        np.where(np.eye(4, 50), np.nan, np.arange(200.0).reshape(4, 50)),
        1e-200 * np.where(np.eye(30, 4), np.nan, np.arange(120.0).reshape(30, 4)),
        np.where(
            np.eye(30, 4), np.nan, np.where(np.eye(30, 4, -9), 1e300, np.arange(30.0)[:, None])
        ),
        np.ones((5, 5)),
    ],
    ids=["2 x 2", "one of each", "constant", "zeros", "wide", "tiny", "huge outlier", "no gaps"],
)
@pytest.mark.parametrize("time", [None, "rows"])
def test_awkward_input_is_filled_within_reason(X, time):
    filled, low, high = distl1.fill(X, time), np.nanmin(X), np.nanmax(X)
    assert low - (high - low) - 1e-9 <= filled.min() <= filled.max() <= high + (high - low) + 1e-9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "hour"}, "time='hour' is no side"),
        ({"bounds": (2, 1)}, "2 is above 1"),
        ({"bounds": 3}, "bounds must be"),
        ({"repair": "yes"}, "repair must be"),
        ({"resume": True}, "needs an output"),
        ({"bounds": (5, 6)}, "within the bounds"),
        ({"mask": np.zeros((4, 3))}, "nothing is observed"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_bad_input_is_refused_by_name(options, cause):
    with pytest.raises(distl1.InputError, match=cause):
        distl1.fill(np.ones((4, 3)), **options)


@pytest.mark.filterwarnings("error::distl1.InputWarning")
def test_a_one_liner_that_does_clearly_better_is_named(monkeypatch):
    monkeypatch.setattr("distl1.impute.model.autoregression.MOST_SERIES", 0)
    curves = np.arange(900.0)[:, None] ** [0.5, 1, 2, 3]  # A chord beats a random walk here.
    curves[np.random.default_rng(0).random(curves.shape) < 0.2] = np.nan
    with pytest.warns(distl1.InputWarning, match="the interpolation predicts better") as caught:
        errors = distl1.fill(curves, "rows", return_summary=True)[1]["held_out"]
    assert [warning.filename for warning in caught] == [__file__]
    assert all(f"{name} {error:.4g}" in str(caught[0].message) for name, error in errors.items())
    distl1.fill(curves[:100], "rows")  # Too few entries are hidden to tell.
    distl1.fill(sensors(steps=400, count=4)[0], "rows")


def test_the_command_fills_a_table_and_reports(tmp_path, capsys):
    X, _ = table()
    frame = pd.DataFrame(X.round(3), columns=list("abcdef"))
    frame.insert(2, "name", [f"<b>car {i}" for i in range(len(X))])
    frame.loc[17, "c"] = 123456
    frame.to_csv(tmp_path / "in.csv", index=False)
    paths = [str(tmp_path / name) for name in ("in.csv", "out.csv", "report.html")]
    with pytest.raises(SystemExit, match="0"):
        main(["fill", *paths[:2], "--repair", "--report", paths[2], "--json"])
    errors = json.loads(capsys.readouterr().out)["held_out"]
    assert errors["fill"] < 0.6 * errors["median"]
    filled = pd.read_csv(paths[1])
    assert filled.notna().all().all() and list(filled.name) == list(frame.name)
    assert filled.c[17] < np.nanmax(X[:, 2])
    page = (tmp_path / "report.html").read_text()
    assert all(
        text in page for text in ("Held-out check", "Filled against", "123456", "&lt;b&gt;car 17")
    )
    assert "<b>" not in page
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv", "report.html"]


@pytest.mark.parametrize(
    ("name", "is_ours"),
    [
        (draft_name("checkpoint.npz"), True),
        (draft_name(".staging"), True),
        (draft_name("notes.txt"), False),
        *[(name, False) for name in ("blocks.txt", "lock", "staging-notes", "checkpoint.npz.bak")],
    ],
    ids=["draft", "staging draft", "other draft", "blocks", "lock", "staging", "backup"],
)
def test_only_our_own_files_go_with_the_unfinished_folder(tmp_path, name, is_ours):
    file = tmp_path / "out.npy.unfinished" / name
    file.parent.mkdir()
    file.write_text("mine")
    with nullcontext() if is_ours else pytest.raises(distl1.InputError, match="is in the way"):
        distl1.fill([[1.0, np.nan], [2.0, 3.0]], output=tmp_path / "out.npy")
    assert file.exists() != is_ours


def test_a_folder_with_a_file_that_is_named_like_a_header_is_no_output(tmp_path):
    (tmp_path / "zarr.json.bak").write_text("mine")
    with pytest.raises(distl1.InputError, match="never replaced"):
        distl1.factorize(np.eye(3), 1, output=tmp_path, overwrite=True)


@pytest.fixture
def long_series(tmp_path_factory, monkeypatch):
    """Three blocks and a bit, in a store that is chunked across them; and their fill."""
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 0)
    monkeypatch.setattr(blocks, "FEWEST_STEPS", 320)
    X, truth = sensors(steps=1060, count=4)
    path = tmp_path_factory.mktemp("series") / "X.zarr"
    zarr.create_array(path, data=X, chunks=(220, 3))
    filled, gaps = distl1.fill(X, "rows"), np.isnan(X)
    assert error(filled[gaps], truth[gaps]) < 1e-3
    return path, filled


def test_a_lazy_input_gives_the_same_fill_lazily(long_series):
    path, expected = long_series
    filled = distl1.fill(da.from_zarr(path), "rows")
    assert isinstance(filled, da.Array)
    np.testing.assert_array_equal(filled, expected)


def test_a_killed_fill_resumes_on_workers(long_series, tmp_path):
    path, expected = long_series
    output = tmp_path / "filled.zarr"
    killed_after_one_block = f"""
import os, distl1
from distl1.storage.filled_blocks import FilledBlocks
from distl1.impute.model import blocks
blocks.BLOCK_ENTRIES, blocks.FEWEST_STEPS, put = 0, 320, FilledBlocks.put
FilledBlocks.put = lambda *arguments: (put(*arguments), os.kill(os.getpid(), 9))
distl1.fill({str(path)!r}, "rows", output={str(output)!r})
"""
    assert subprocess.run([sys.executable, "-c", killed_after_one_block]).returncode == -9
    assert not output.exists()
    kept = FilledBlocks(f"{output}.unfinished/blocks")
    start = next(start for start in range(0, 1060, 320) if kept.has(start))
    marked = kept.get(start)
    marked[0, 0] = -1  # A block that was done is not done again.
    kept.put(start, marked)

    with pytest.raises(distl1.InputError, match=r"unfinished.*resume=True"):
        distl1.fill(path, "rows", output=output)
    with pytest.raises(distl1.InputError, match="differs: repair"):
        distl1.fill(path, "rows", repair=True, output=output, resume=True)
    phases = set()
    with connect(workers=2) as client:
        options = {"client": client, "progress": lambda at: phases.add(at.phase)}
        distl1.fill(path, "rows", output=output, resume=True, **options)
    assert "learn" not in phases and [it.name for it in tmp_path.iterdir()] == ["filled.zarr"]
    filled = zarr.open_array(output)[...]
    assert np.argwhere(filled != expected).tolist() == [[start, 0]]
