"""A model that is kept: saved and loaded, applied to other data, and asked how sure it is."""

import doctest
import json
import pickle
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import distl1
from distl1.impute import fill_model, job
from distl1.io import writers
from tests.helpers import run
from tests.impute.frames import VALUES, animals, hidden, panel
from tests.problems import table

TRUTH = animals()
ANIMALS, GAPS = hidden(TRUTH, ["mass", "species"])
ANIMALS = ANIMALS.drop(columns="name")


@pytest.fixture(scope="module")
def model():
    return distl1.learn_fill(ANIMALS, discrete=True)


def stack(days, start="2024", size=(6, 7)):
    rng = np.random.default_rng(0)
    pattern, dates = rng.normal(size=size), pd.date_range(start, periods=days)
    truth = pattern + (1 + pattern / 9) * np.sin(dates.day_of_year.to_numpy())[:, None, None]
    coords = {"time": dates, "y": 0.1 * np.arange(size[0]), "x": 0.1 * np.arange(size[1])}
    truth = xr.DataArray(truth, coords, name="heat")
    return truth.where(rng.random(truth.shape) > 0.2), truth


def test_the_example_in_the_docstring():
    assert doctest.testmod(fill_model).failed == 0


OWN_DATA = {
    "categories": (ANIMALS, {"discrete": True}),
    "panel": (hidden(panel(steps=30))[0].sample(frac=1, random_state=0), {"repair": True}),
    "sentinel": (np.nan_to_num(table(60)[0], nan=-1), {"missing": -1, "bounds": (0, None)}),
    "wide": (table(40)[0].T / np.nanmax(table(40)[0].T, axis=1, keepdims=True), {}),
    "series": (pd.Series(np.sin(np.arange(60) / 5)).mask(np.arange(60) % 7 == 2), {"seed": 3}),
    "stack": (stack(30)[0], {}),
    "few pictures": (stack(5, size=(8, 9))[0].round(3), {}),
}


@pytest.mark.parametrize(("X", "options"), OWN_DATA.values(), ids=OWN_DATA)
def test_a_saved_model_fills_its_own_data_exactly_as_fill_does(X, options, tmp_path):
    learned = distl1.learn_fill(X, **options)
    learned.save(tmp_path / "model.zarr")
    loaded, expected = distl1.load(tmp_path / "model.zarr"), distl1.fill(X, **options)
    assert isinstance(loaded, distl1.FillModel) and loaded.summary() == learned.summary()
    for it in (loaded, pickle.loads(pickle.dumps(learned))):
        filled = it.fill(X)
        assert type(filled) is type(X)
        np.testing.assert_array_equal(filled, expected)


STORED = {name: OWN_DATA[name] for name in ("categories", "panel", "series", "few pictures")}


def answers(model, X):
    """The numbers of a fill and of an interval's ends."""
    found = model.fill(X), *model.interval(X)
    return [
        np.asarray(it.select_dtypes("number") if hasattr(it, "columns") else it) for it in found
    ]


@pytest.mark.parametrize("name", STORED)
def test_a_store_of_version_1_gives_the_answers_that_it_gave(name, tmp_path):
    """Never make models-v1.zip again: a later version gets a file of its own."""
    shutil.unpack_archive(Path(__file__).with_name("models-v1.zip"), tmp_path)
    found = answers(distl1.load(tmp_path / f"{name}.zarr"), STORED[name][0])
    np.testing.assert_allclose(found, np.load(tmp_path / f"{name}.npy"), rtol=1e-4, atol=1e-4)


def test_columns_are_matched_by_name_also_for_a_single_row(model):
    expected = model.fill(ANIMALS)
    pd.testing.assert_frame_equal(model.fill(ANIMALS.iloc[:, ::-1]), expected.iloc[:, ::-1])
    row = (GAPS.species & ~GAPS.mass).argmax()
    alone = model.fill(ANIMALS[row : row + 1].assign(species=np.nan))
    assert alone.species.item() == expected.species[row] == TRUTH.species[row]
    in_polars = pl.DataFrame({"species": [None], "mass": alone.mass, "age": alone.age})
    assert model.fill(in_polars)["species"].item() == TRUTH.species[row]


def test_other_columns_and_categories_get_their_stated_treatment(model):
    with pytest.raises(distl1.InputError, match="lacks the model's column 'species', 'age'"):
        model.fill(ANIMALS[["mass"]])
    with pytest.warns(distl1.InputWarning, match="no column 'legs': it is passed through"):
        filled = model.fill(ANIMALS.assign(legs=ANIMALS.mass))
    assert filled.pop("legs").equals(ANIMALS.mass) and filled.equals(model.fill(ANIMALS))
    with pytest.warns(distl1.InputWarning, match="has not seen 'yak' in 'species'"):
        filled = model.fill(ANIMALS.fillna({"species": "yak"}))
    assert (filled.species == "yak").equals(GAPS.species)
    assert filled.mass.equals(model.fill(ANIMALS).mass)
    with pytest.raises(distl1.InputError, match="the model has 6 columns, and the data 5"):
        distl1.learn_fill(table(30)[0]).fill(np.ones((2, 5)))
    with pytest.raises(TypeError, match="takes no bounds"):
        model.fill(ANIMALS, bounds=(0, 1))


def test_later_times_and_an_unseen_series_are_filled_within_each_series():
    truth = panel(sites=5, steps=80)
    X, gaps = hidden(truth)
    is_known = (X.site != "s0") & (X.date < "2023-03-01")
    learned = distl1.learn_fill(X[is_known])
    filled = learned.fill(X[~is_known])
    misses = abs(filled[VALUES] - truth[VALUES])[gaps].groupby(X.site == "s0").mean()
    assert misses.max().max() < 1
    with pytest.raises(distl1.InputError, match="have dates, and the data's do not"):
        learned.fill(X.assign(date=X.date.dt.day_of_year))


def test_other_days_on_the_same_grid_are_filled_and_another_grid_is_refused(monkeypatch):
    learned, (X, truth) = distl1.learn_fill(stack(5, size=(8, 9))[0]), stack(5, "2025-03", (8, 9))
    phases = set()
    filled = learned.fill(X, progress=lambda at: phases.add(at.phase))
    assert "learn" not in phases and abs(filled - truth).where(X.isnull()).median() < 0.1
    assert learned.fill(X[:1]).notnull().all()
    with pytest.raises(distl1.InputError, match="another grid: 8 x 9, where the data has 8 x 4"):
        learned.fill(X[..., :4])
    with pytest.raises(distl1.InputError, match="another grid: its 'x' differs"):
        learned.fill(X.assign_coords(x=X.x + 0.05))
    monkeypatch.setattr(job, "_MOST_FEATURES", 50)
    with pytest.warns(distl1.InputWarning, match="a new one is learned from this data"):
        filled = distl1.learn_fill(stack(5, size=(8, 9))[0]).fill(X)
    xr.testing.assert_identical(filled, distl1.fill(X))


def test_a_model_of_several_variables_keeps_to_them():
    X = hidden(panel(sites=1))[0].set_index("date")[VALUES].to_xarray()
    later = X.assign(a=X.a.fillna(50), d=X.b)
    filled = distl1.learn_fill(X).fill(later)
    assert filled.b.notnull().all() and filled.d.equals(later.d)
    grids = xr.Dataset({"heat": stack(30)[0], "cold": -stack(30)[0]})
    with pytest.raises(distl1.InputError, match="a model is of one grid"):
        distl1.learn_fill(grids)
    filled = distl1.learn_fill(grids, variable="cold").fill(grids)
    assert filled.cold.notnull().all() and filled.heat.equals(grids.heat)


def test_a_store_is_never_replaced_unasked_nor_read_when_damaged_or_newer(model, tmp_path):
    model.save(path := tmp_path / "model.zarr")
    with pytest.raises(distl1.InputError, match="already exists"):
        model.save(path)
    with pytest.raises(distl1.InputError, match="is no model of a fill, so it is never replaced"):
        model.save(tmp_path, overwrite=True)
    with pytest.raises(distl1.InputError, match="no source or mask"):
        distl1.load(path, source=ANIMALS)
    next(file for file in sorted(path.glob("filler/*/c/**/*")) if file.is_file()).unlink()
    with pytest.raises(distl1.JobError, match="is damaged"):
        distl1.load(path)
    model.save(path, overwrite=True)
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["distl1_fill_model"]["version"] += 1
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(distl1.InputError, match="upgrade distl1"):
        distl1.load(path)


def test_the_command_saves_a_model_and_applies_it(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ANIMALS.to_csv("in.csv", index=False, na_rep="ND")
    learning = "--missing", "ND", "--discrete", "--save-model", "model.zarr"
    assert run(capsys, "fill", "in.csv", "first.csv", *learning)[0] == 0
    applying = "--model", "model.zarr", "--report", "report.html"
    assert run(capsys, "fill", "in.csv", "second.csv", *applying)[0] == 0
    assert Path("first.csv").read_text() == Path("second.csv").read_text()
    pd.testing.assert_frame_equal(pd.read_csv("second.csv"), model.fill(ANIMALS), atol=1e-3)
    for flags, cause in {
        "--model model.zarr --repair": "cannot go with --repair",
        "--model in.csv": "is no model of a fill",
        "--missing ND --save-model model.zarr": "already exists",
        "--missing ND --save-model third.csv": "is named twice",
    }.items():
        code, _, problem = run(capsys, "fill", "in.csv", "third.csv", *flags.split())
        assert code == 2 and cause in problem


# Intervals and draws


def test_an_interval_holds_the_fill_and_about_its_share_of_the_truth():
    X, truth = table(500)
    learned, gaps = distl1.learn_fill(X), np.isnan(X)
    (low, high), (lower, higher) = learned.interval(X, 0.5), learned.interval(X, 0.9)
    for end in (low, high, lower, higher):
        np.testing.assert_array_equal(end[~gaps], X[~gaps])
    assert (np.diff([lower, low, learned.fill(X), high, higher], axis=0) >= 0).all()
    assert ((lower <= truth) & (truth <= higher))[gaps].mean() > 0.8
    assert ((low <= truth) & (truth <= high))[gaps].mean() < 0.8
    with pytest.raises(distl1.InputError, match="between 0 and 1"):
        learned.interval(X, 90)


def test_an_interval_keeps_outliers_and_the_gaps_of_categories():
    X = ANIMALS.assign(age=ANIMALS.age.mask(ANIMALS.index == 5, 1e6))
    learned = distl1.learn_fill(X, repair=True, discrete=True)
    assert learned.fill(X).age[5] < 10
    for end in learned.interval(X):
        assert end.age.equals(X.age) and end.species.equals(X.species) and end.mass.notna().all()


def test_draws_follow_their_seed(model):
    first, again, second = (model.sample(ANIMALS, seed) for seed in (1, 1, 2))
    assert first.equals(again) and first.notna().all().all()
    assert (first.mass != second.mass).equals(GAPS.mass)
    assert first.mask(ANIMALS.isna()).equals(ANIMALS)
    imputers = [distl1.L1Imputer(sample_posterior=True, random_state=seed) for seed in (1, 2)]
    first, second = (imputer.fit_transform(ANIMALS[:80]) for imputer in imputers)
    assert (first.mass != second.mass).equals(GAPS.mass[:80])
    assert not first.equals(imputers[0].set_params(sample_posterior=False).transform(ANIMALS[:80]))


def test_intervals_and_draws_are_streamed_and_a_stopped_command_resumes(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X := table(80)[0])
    learned = distl1.learn_fill(X)
    expected = [learned.sample(X, 7), *learned.interval(X, 0.8)]
    lazy = learned.interval(da.from_array(X, 30), 0.8)
    assert all(isinstance(end, da.Array) for end in lazy)
    np.testing.assert_array_equal(lazy, expected[1:])

    def fail_at_the_last(source, matrix, output, write=writers.write_like, **options):
        if output.endswith("drawn.npy"):
            raise distl1.JobError("the disk is full")
        write(source, matrix, output, **options)

    flags = "--draw 7 --interval 0.8 low.npy high.npy"
    line = "fill", "X.npy", "drawn.npy", *flags.split()
    with monkeypatch.context() as patch:
        patch.setattr(writers, "write_like", fail_at_the_last)
        assert run(capsys, *line)[0] == 1
    assert "differs: draw" in run(capsys, *line, "--resume", "--draw", 8)[2]
    assert run(capsys, *line, "--resume")[0] == 0
    np.testing.assert_array_equal(
        [np.load(f"{it}.npy") for it in ("drawn", "low", "high")], expected
    )
