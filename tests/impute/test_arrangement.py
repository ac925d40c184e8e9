"""How `fill` finds the time, the series and the categories of a table, and gives it back."""

import datetime
import json

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import distl1
from distl1.core.options.filling import FillOptions
from distl1.impute import arrangement
from distl1.impute.arrangement import Arrangement
from distl1.impute.model import blocks
from distl1.impute.model.options import Duration
from distl1.impute.schema import schema_of
from tests.helpers import run
from tests.impute.frames import VALUES, animals, hidden, panel

HOURS = pd.date_range("2023-12-30", periods=80, freq="h")
NUMBERS = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 80)), strict=True))


def arranged(X, **options):
    source = distl1.read(X)
    return Arrangement(source, schema_of(source, FillOptions.checked(options)))


def stamps(form):
    return HOURS.strftime(form).astype(int)


PARTS = {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour}
TIMES = {
    "stamp": {"TIMESTAMP_START": stamps("%Y%m%d%H%M")},
    "unnamed stamp": {"MESS_DATUM": stamps("%Y%m%d%H")},
    "label": {"timestamp": stamps("%Y%m%d%H%M%S")},
    "unix": {"time": HOURS.as_unit("s").astype(int)},
    "parts": PARTS,
    "month names": PARTS | {"month": HOURS.month_name()},
    "day of year": {"YEAR": HOURS.year, "DOY": HOURS.day_of_year, "HR": HOURS.hour},
    "date and hour": {"date": HOURS.normalize(), "hour": HOURS.hour},
    "date and clock": {"Date": HOURS.strftime("%Y-%m-%d"), "Time": HOURS.strftime("%H:%M:%S")},
}


@pytest.mark.parametrize("is_told", [False, True], ids=["found", "told"])
@pytest.mark.parametrize("columns", TIMES.values(), ids=TIMES)
def test_each_way_to_write_the_time_gives_the_same_seconds(columns, is_told):
    frame = pd.DataFrame(columns | NUMBERS).sample(frac=1, random_state=0)
    found = arranged(frame, time=list(columns) if is_told else None)
    time = found.geometry.time
    assert time.dated and found.schema.time_columns == list(columns) and not found.schema.by
    np.testing.assert_array_equal(time.positions, HOURS.as_unit("s").astype(int))
    np.testing.assert_array_equal(
        found.source.read(slice(None), slice(None))[0].T, [*NUMBERS.values()]
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"time": np.random.default_rng(0).uniform(9, 12, 80)},
        {"Time": np.arange(80) % 5 * 12, "job": list("abcd") * 10 + list("aabb") * 10},
        {"year": 1990 + np.arange(80) % 9, "car": [f"car {i}" for i in range(80)]},
        {"year": np.where(np.arange(80) == 3, np.nan, 1900 + np.arange(80))},
        {"population": 19_000_000 + 1234 * np.arange(80)},
    ],
    ids=["race times", "terms of loans", "years of cars", "with a gap", "large numbers"],
)
def test_a_measurement_is_not_taken_for_the_time(columns):
    found = arranged(pd.DataFrame(columns | NUMBERS))
    assert found.geometry.time is None and found.width == 3


def test_a_numeric_time_fills_as_dates_do_and_is_passed_through():
    X, _ = hidden(panel(sites=1, steps=80).drop(columns=["site", "date"]))
    ends = {"TIMESTAMP_START": stamps("%Y%m%d%H%M"), "TIMESTAMP_END": stamps("%Y%m%d%H%M") + 59}
    filled = distl1.fill(X.assign(**ends), repair=True)
    np.testing.assert_array_equal(filled[VALUES], distl1.fill(X.set_axis(HOURS), repair=True))
    pd.testing.assert_frame_equal(filled[list(ends)], pd.DataFrame(ends))


@pytest.mark.parametrize("time", ["date", "year"])
def test_stacked_series_are_found_in_any_order_and_filled_within_each(time):
    truth = panel()
    if time == "year":
        truth = truth.assign(year=1900 + truth.pop("date").dt.day_of_year)
    X, gaps = hidden(truth)
    filled, summary = distl1.fill(X, return_summary=True)
    assert (summary["time_columns"], summary["by"]) == ([time], ["site"])
    within = X.groupby("site")[VALUES].transform(lambda s: s.interpolate(limit_direction="both"))
    misses = [abs(it - truth[VALUES])[gaps].mean().mean() for it in (filled[VALUES], within)]
    assert misses[0] < 1.2 * misses[1]
    shuffled = X.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(distl1.fill(shuffled), filled.loc[shuffled.index])


@pytest.mark.parametrize(
    ("change", "by"),
    [
        (lambda X: X.set_index(["site", "date"]), ["site"]),
        (lambda X: X.assign(site=X.site.str[1:].astype(int)), ["site"]),
        (
            lambda X: (
                X.assign(site=X.site < "s2", plot=X.site.isin(["s0", "s2"]))
                .astype({"site": str, "plot": str})
                .replace({"True": "x", "False": "y"})
            ),
            ["site", "plot"],
        ),
        (lambda X: X.assign(land=np.where(X.site < "s2", "north", "south")), ["site"]),
        (lambda X: X.assign(date=X.date + pd.to_timedelta(X.index, "s")), ["site"]),
        (lambda X: X.assign(date=X.date.dt.strftime("%d/%m/%Y")), ["site"]),
        (lambda X: X.drop(columns="site"), []),
    ],
    ids=["index", "numbers", "two", "nested", "own stamps", "unread dates", "no label"],
)
def test_the_series_are_told_apart(change, by):
    found = arranged(change(panel(sites=4, steps=20)))
    assert found.schema.by == by and found.width == 3
    assert sorted(found.geometry.groups) == list(found.geometry.groups) == [*np.arange(80) // 20]
    assert (np.diff(found.geometry.time.positions.reshape(4, 20)) > 0).all()


def test_repeated_times_that_nothing_explains_are_named():
    X = panel(sites=4, steps=20).drop(columns="site").sample(frac=1, random_state=0)
    assert arranged(X).geometry.time is None
    with pytest.warns(distl1.InputWarning, match="75% of the rows repeat a time.*by"):
        arranged(X, time="date")


def test_repair_keeps_a_smooth_peak_in_any_order_of_rows():
    days = np.arange(200.0)[:, None]
    X = pd.DataFrame(np.sin(days / [9, 11, 13]) + [9, 0, 0] * np.exp(-(((days - 90) / 6) ** 2)))
    X = X.set_axis(pd.date_range("2024", periods=200))
    repaired = distl1.fill(X.sample(frac=1, random_state=0), repair=True).sort_index()
    np.testing.assert_array_equal(repaired, distl1.fill(X, repair=True))
    assert repaired[0].max() == X[0].max()


def test_categories_inform_the_numbers_and_identifiers_do_not():
    truth = animals()
    X, gaps = hidden(truth, ["mass"])
    filled, summary = distl1.fill(X, return_summary=True)
    medians = X.groupby("species").mass.transform("median")
    misses = [abs(it - truth.mass)[gaps.mass].mean() for it in (filled.mass, medians)]
    assert summary["categories"] == ["species"] and misses[0] < 1.2 * misses[1]
    assert summary["gaps"] == gaps.mass.sum()


@pytest.mark.parametrize("form", ["object", "category", "polars", "csv", "parquet"])
def test_categories_are_filled_only_with_discrete(form, tmp_path):
    truth = animals()
    X, gaps = hidden(truth, ["species", "name"])

    def filled(**options):
        if form in ("object", "category"):
            found = distl1.fill(X.astype({"species": form}), **options)
            assert found.species.dtype.name == form
            return found
        if form == "polars":
            return distl1.fill(pl.from_pandas(X), **options).to_pandas()
        getattr(X, f"to_{form}")(tmp_path / f"in.{form}", index=False)
        distl1.fill(
            tmp_path / f"in.{form}", output=tmp_path / f"out.{form}", overwrite=True, **options
        )
        return getattr(pd, f"read_{form}")(tmp_path / f"out.{form}")

    assert filled().species.isna().equals(gaps.species)
    with pytest.warns(distl1.InputWarning, match="the gaps stay in 'name'"):
        found = filled(discrete=True)
    assert (found.species == truth.species)[gaps.species].mean() > 0.8
    assert (found.species == truth.species)[~gaps.species].all()
    assert found.name.isna().equals(gaps.name)


@pytest.mark.parametrize("kind", ["zarr", "dask"])
def test_a_stored_input_is_sorted_piece_by_piece(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(arrangement, "_RUN_ENTRIES", 100)
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 0)
    monkeypatch.setattr(blocks, "FEWEST_STEPS", 70)
    X, _ = hidden(panel(sites=3).sample(frac=1, random_state=0))
    X = X.assign(site=X.site.str[1:].astype(float), date=X.date.dt.day_of_year)
    weights = np.random.default_rng(0).uniform(1, 2, X.shape)
    options = {"time": "date", "by": "site", "mask": weights}
    expected = distl1.fill(X, **options).to_numpy()
    stored = xr.DataArray(X.to_numpy(), {"name": list(X)}, ("line", "name"), "X")
    if kind == "dask":
        stored = stored.chunk(50)
    else:
        stored.chunk(30).to_zarr(stored := tmp_path / "X.zarr", zarr_format=2)
    lazy = distl1.fill(stored, **options)
    assert isinstance(lazy.data, da.Array)
    np.testing.assert_array_equal(lazy, expected)
    distl1.fill(stored, **options, output=tmp_path / "filled.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "filled.npy"), expected)


def test_the_days_of_a_stack_may_come_in_any_order(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=9)
    truth = rng.normal(size=(1, 8, 10)) + np.arange(9.0)[:, None, None] * rng.random((8, 10))
    cube = xr.DataArray(
        np.where(rng.random(truth.shape) < 0.2, np.nan, truth), {"time": days}, ("time", "y", "x")
    )
    order = rng.permutation(9)
    expected = distl1.fill(cube)[order]
    xr.testing.assert_identical(distl1.fill(cube[order], report=tmp_path / "report.html"), expected)
    distl1.fill(cube[order].chunk(time=2), output=tmp_path / "filled.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "filled.npy"), expected)


def test_the_options_reach_the_model_in_terms_of_its_matrix():
    given = {"season": ["1D", 7], "max_gap": datetime.timedelta(hours=6), "circular": {"b": 360}}
    options = FillOptions.checked(given)
    assert FillOptions.from_json(json.loads(json.dumps(options.given()))) == options
    found = arranged(pd.DataFrame(PARTS | NUMBERS)).model_options(options)
    assert found.season == (Duration(86_400, "seconds"), Duration(7, "steps"))
    assert found.max_gap == Duration(21_600, "seconds") and found.circular == ((1, 360),)
    plain = arranged(np.ones((4, 2))).model_options
    assert plain(FillOptions()).season is None and plain(FillOptions(season=None)).season == ()
    assert plain(FillOptions(circular=24)).circular == ((0, 24), (1, 24))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "town"}, "`by` names 'town', but the columns are 'site'"),
        ({"by": "date", "time": "date"}, "both the `time` and in `by`"),
        ({"by": "site", "time": "columns"}, "cannot run along the columns"),
        ({"time": "a"}, "the time 'a' is missing in row"),
        ({"time": ["date", "c"]}, "takes 'c' for the hour"),
        ({"season": "1M"}, "season must be a number of steps, or a duration"),
        ({"season": 1}, "season must be at least 2"),
        ({"max_gap": -2}, "max_gap must be at least 1"),
        ({"time": "columns", "max_gap": "6h"}, "no dates, so give `max_gap` in steps"),
        ({"circular": {"site": 360}}, "no column of measurements"),
        ({"circular": {"a": 0}}, "longer than 0"),
        ({"circular": "a"}, "each column's full circle"),
        ({"discrete": "yes"}, "discrete must be"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(distl1.InputError, match=cause):
        distl1.fill(hidden(panel(steps=9), ["a"])[0], **options)


def test_what_needs_a_time_or_a_table_says_so():
    with pytest.raises(distl1.InputError, match="`max_gap` needs a time"):
        distl1.fill(np.ones((4, 3)), max_gap=2)
    with pytest.raises(distl1.InputError, match="columns of a table"):
        distl1.fill(np.ones((4, 3, 2)), by="site")
    with pytest.raises(distl1.InputError, match="sample_dim=1"):
        distl1.fill(np.ones((4, 3, 2)), time=1)


def test_the_flags_are_the_arguments(tmp_path, capsys):
    X = hidden(panel(steps=30))[0].sample(frac=1, random_state=0)
    X = X.assign(month=X.date.dt.month, day=X.pop("date").dt.day)
    X.to_csv(tmp_path / "in.csv", index=False)
    flags = "--time month,day --by site --season 7D --season 3 --circular a=360 --max-gap 2"
    files = tmp_path / "in.csv", tmp_path / "out.csv", "--report", tmp_path / "report.html"
    assert run(capsys, "fill", *files, *flags.split(), "--discrete")[0] == 0
    options = {"by": "site", "season": ["7D", 3], "circular": {"a": 360}, "max_gap": 2}
    expected = distl1.fill(X, ["month", "day"], discrete=True, **options).reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(files[1]), expected, check_dtype=False, atol=1e-6)
