"""A fill of a dataset takes all its variables that have gaps, and gives xarray objects back."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr
from typer.testing import CliRunner

import distl1
from distl1.cli.main import app
from distl1.core.errors import InputError, InputWarning
from distl1.core.options.filling import FillOptions
from distl1.impute.variables import VariablesJob, open_to_fill
from distl1.io.inputs.variables import variables_of
from tests.grids import save_days, save_geotiff
from tests.sources import same

pytestmark = pytest.mark.filterwarnings("ignore:on hidden entries")
GRID, STEPS = ("time", "y", "x"), 24
DAYS = {"time": pd.date_range("2024", periods=STEPS)}
SERIES = ["tide", "level"]


def field(seed, *shape):
    """Of rank 2. Its course in time is white noise, and the same for every seed."""
    courses = np.random.default_rng(0).normal(size=(STEPS, 2))
    rng = np.random.default_rng(seed)
    return np.tensordot(courses, rng.normal(size=(2, *shape)), 1) + rng.normal(
        0, 0.01, (STEPS, *shape)
    )


def punched(dataset, names):
    rng = np.random.default_rng(1)
    return dataset.assign({n: dataset[n].where(rng.random(dataset[n].shape) > 0.1) for n in names})


@pytest.fixture(scope="module")
def truth():
    return xr.Dataset(
        {
            "pressure": (GRID, 1e5 + 500 * field(1, 5, 6), {"units": "Pa"}),
            "humidity": (GRID, np.float32(0.01 + 1e-3 * field(2, 5, 6))),
            "section": (("x", "time"), field(3, 6).T),
            "tide": ("time", field(4)),
            "level": ("time", field(5)),
            "depth": (("y", "x"), field(6, 5, 6)[0]),
        },
        DAYS,
        {"title": "mine"},
    )


def chosen(data, output=None, bounds=None, **options):
    return [
        it.variable
        for it in variables_of(open_to_fill(data, None, output, None, bounds, **options))
    ]


def assert_filled(filled, gappy, truth, names):
    xr.testing.assert_identical(filled.drop_vars(names), gappy.drop_vars(names))
    for name in names:
        assert (filled[name].dtype, filled[name].attrs) == (gappy[name].dtype, gappy[name].attrs)
        same(filled[name].where(gappy[name].notnull()), gappy[name])
        misses = abs(filled[name] - truth[name]).values[gappy[name].isnull()]
        assert misses.mean() < (2 if name in SERIES else 0.3) * truth[name].std()


@pytest.mark.parametrize("form", ["dataset", "dask", "netcdf", "zarr", "folder"])
def test_all_variables_with_gaps_are_filled(tmp_path, truth, form):
    names = ["pressure", "humidity", *{"dataset": ["section"], "netcdf": ["tide"]}.get(form, [])]
    gappy = punched(truth, names)
    if form in ("dataset", "dask"):
        filled = distl1.fill(gappy.chunk(time=9) if form == "dask" else gappy)
        assert (filled.humidity.chunks is not None) == (form == "dask")
    elif form == "folder":
        paths = save_days(tmp_path / "in", gappy)
        distl1.fill(tmp_path / "in", variable=names, output=tmp_path / "out")
        days = [xr.load_dataset(tmp_path / "out" / path.name) for path in paths]
        filled = xr.concat(days, "time", data_vars="minimal").drop_attrs(deep=False)
        filled.attrs = gappy.attrs
    else:
        path, output = (tmp_path / f"{name}.{'nc' if form == 'netcdf' else form}" for name in "ab")
        gappy.to_netcdf(path) if form == "netcdf" else gappy.to_zarr(path, zarr_format=2)
        distl1.fill(path, output=output)
        filled = xr.load_dataset(output)
        assert {it.name for it in tmp_path.iterdir()} == {path.name, output.name}
    assert_filled(filled.compute(), gappy, truth, names)


@pytest.mark.parametrize("shape", [(5, 6), (7,)])
def test_a_variable_tells_of_the_steps_that_another_lacks(tmp_path, shape):
    dims = GRID[: 1 + len(shape)]
    values = {"a": 1e5 + 500 * field(1, *shape), "b": 1e-3 * field(2, *shape)}
    truth = xr.Dataset({name: (dims, it) for name, it in values.items()}, DAYS)
    gappy = punched(truth, "b").copy(deep=True)
    gappy.a[[2, 5, 7, 9, 11]] = np.nan
    gappy.to_netcdf(tmp_path / "in.nc")
    distl1.fill(tmp_path / "in.nc", output=tmp_path / "out.nc")
    assert_filled(xr.load_dataset(tmp_path / "out.nc"), gappy, truth, ["a", "b"])


def test_an_unrelated_variable_does_no_harm(truth):
    noise = np.random.default_rng(0).lognormal(size=truth.pressure.shape)
    gappy = punched(truth[["pressure"]].assign(rain=(GRID, noise)), ["pressure", "rain"])
    together, alone = distl1.fill(gappy).pressure, distl1.fill(gappy.pressure)
    assert abs(together - truth.pressure).mean() <= 1.05 * abs(alone - truth.pressure).mean()


def test_which_variables_are_taken(truth):
    gappy = punched(truth, ["pressure", "section", "tide"])
    gappy["flags"] = gappy.pressure.assign_attrs(flag_values=[0, 1])
    gappy["never"] = gappy.pressure * np.nan
    assert chosen(gappy) == ["pressure", "section", "tide", "level"]
    assert chosen(gappy, variable=["section", "humidity"]) == ["humidity", "section"]
    assert chosen(gappy, variable="tide") == ["tide"]
    one = gappy[["pressure", "section"]]
    for options in ({"bounds": (0, None)}, {"output": "out.npy"}):
        with pytest.warns(InputWarning, match="section is not filled"):
            assert chosen(one, **options) == ["pressure"]
    with pytest.warns(InputWarning, match="depth is not filled: it is a map"):
        assert chosen(truth[["pressure", "depth"]].where(truth.depth > 0)) == ["pressure"]
    for call, cause in [
        (lambda: chosen(one, "out.npy", variable=list(one)), "holds one array"),
        (lambda: distl1.read(one, variable=list(one)), "name one variable"),
        (lambda: distl1.factorize(gappy, 1), "choose a variable"),
        (
            lambda: VariablesJob(open_to_fill(one, None, None, None, None), FillOptions(), []),
            "one grid",
        ),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_the_series_of_a_station_are_a_table(tmp_path, truth):
    station = truth[SERIES].assign(twice=2 * truth.tide + 1000).expand_dims("station", axis=1)
    gappy = punched(station, ["tide"])
    gappy.to_netcdf(path := tmp_path / "in.nc")
    filled = distl1.fill(path).compute()
    assert_filled(filled, gappy, station, ["tide"])
    assert abs(filled.tide - station.tide).max() < 0.1
    flags = ["--variable", "tide", "--variable", "twice"]
    assert (
        not CliRunner()
        .invoke(app, ["fill", str(path), str(tmp_path / "out.csv"), *flags])
        .exit_code
    )
    table = pd.read_csv(tmp_path / "out.csv", index_col="time", parse_dates=True)
    assert list(table) == ["tide", "twice"] and list(table.index) == list(DAYS["time"])
    assert abs(table.tide.values - station.tide.values[:, 0]).max() < 0.1


@pytest.mark.parametrize("form", ["loaded", "lazy", "undecoded", "fitting"])
def test_a_filled_dataset_is_saved_as_it_is(tmp_path, form):
    values = 280 + np.multiply.outer(np.arange(1, 21), np.arange(1, 7)) / 6
    gappy = values.copy()
    gappy[(5, 3) if form == "fitting" else (-1, -1)] = np.nan
    scale = (np.nanmax(gappy) - 280) / 65000
    packing = {
        "dtype": "i2",
        "scale_factor": scale,
        "add_offset": 280 + 32500 * scale,
        "_FillValue": -32767,
    }
    xr.Dataset({"v": (("a", "b"), gappy)}).to_netcdf(tmp_path / "in.nc", encoding={"v": packing})
    with xr.open_dataset(tmp_path / "in.nc", mask_and_scale=form != "undecoded") as dataset:
        distl1.fill(dataset if form == "lazy" else dataset.load()).to_netcdf(tmp_path / "out.nc")
    saved = xr.load_dataset(tmp_path / "out.nc").v
    np.testing.assert_allclose(saved, values, atol=0.2)
    assert (saved.encoding["dtype"] == "i2") == (form == "fitting")


def test_a_folder_is_read_under_the_lock_that_xarray_writes_with(tmp_path, truth, monkeypatch):
    import netCDF4
    from xarray.backends.locks import NETCDFC_LOCK

    save_days(tmp_path / "in", punched(truth, ["pressure"])[["pressure"]].isel(time=slice(8)))
    filled, held, opener = distl1.fill(tmp_path / "in"), [], netCDF4.Dataset
    with monkeypatch.context() as patch:
        patch.setattr(
            netCDF4, "Dataset", lambda path: held.append(NETCDFC_LOCK.locked()) or opener(path)
        )
        expected = filled.compute(scheduler="sync")
    assert held and all(held)
    filled.to_netcdf(tmp_path / "out.nc")
    same(xr.load_dataarray(tmp_path / "out.nc"), expected)


def test_the_planes_of_a_single_time_are_the_samples(tmp_path):
    values = field(1, 5, 6)[None, None]
    gappy = np.where(np.random.default_rng(0).random(values.shape) < 0.1, np.nan, values)
    zarr.create_array(tmp_path / "in.zarr", data=gappy, dimension_names=["time", *"czyx"])
    assert abs(distl1.fill(tmp_path / "in.zarr").values - values).max() < 0.2


def test_a_numbered_time_is_told_of_sample_dim():
    with pytest.raises(InputError, match="sample_dim=1"):
        distl1.fill(np.ones((4, 5, 6)), time=1)


GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 25.0,
    "longitude_of_central_meridian": 265.0,
    "latitude_of_projection_origin": 25.0,
}


def projected(mapping, units):
    coords = {
        dim: (dim, 1e-3 * np.arange(size), {"units": units}) for dim, size in (("y", 5), ("x", 6))
    }
    return xr.DataArray(field(1, 5, 6)[:4], coords | {"crs": ((), 0, mapping)}, GRID)


@pytest.mark.parametrize(
    ("mapping", "units", "metres"),
    [(GEOSTATIONARY, "rad", 35786.023), (GEOSTATIONARY, "m", 1e-3), (LAMBERT, "km", 1)],
)
def test_a_new_geotiff_has_the_unit_of_its_projection(tmp_path, mapping, units, metres):
    distl1.fill(projected(mapping, units), output=tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.crs.linear_units == "metre" and file.res == pytest.approx((metres, metres))


def test_an_export_of_a_geotiff_in_kilometres_stays_in_place(tmp_path):
    options = {"crs": "+proj=stere +lat_0=90 +R=6370040 +units=km", "tags": {"scale_factor": 2}}
    path = save_geotiff(tmp_path / "in.tif", field(1, 5, 6)[:4], **options)
    distl1.factorize(path, 1).export(tmp_path / "out.tif", "imputed")
    with rasterio.open(tmp_path / "out.tif") as new, rasterio.open(path) as old:
        assert (new.crs, new.transform) == (old.crs, old.transform)
        assert "scale_factor" not in new.tags()


def test_a_projection_that_no_geotiff_holds_is_refused(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    array = projected({"grid_mapping_name": "rotated_latitude_longitude"} | pole, "degrees")
    with pytest.raises(InputError, match="cannot hold the projection rotated_latitude_longitude"):
        distl1.fill(array, output=tmp_path / "out.tif")
