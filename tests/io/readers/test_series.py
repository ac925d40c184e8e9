"""Many files as one series."""

import pickle
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr

import distl1
from distl1.core.errors import InputError, InputWarning, JobError
from distl1.io.readers import open_source
from tests.grids import CUBE, ocean, save_days, save_geotiff
from tests.sources import ALL, columns, read, restored, same, values

FEW = CUBE[:4]


def test_days_come_in_the_order_of_time(tmp_path):
    paths = save_days(tmp_path / "days", ocean())
    for given in (tmp_path / "days", tmp_path / "days/d*.nc", paths[::-1]):
        source = pickle.loads(pickle.dumps(open_source(**open_source(given).origin)))
        xr.testing.assert_equal(restored(source).drop_vars("crs"), ocean().sst)
        assert source.access == "shared"
    same(source.read(slice(3, 20), slice(4, 9))[0], columns(CUBE)[3:20, 4:9])
    assert "bounds" not in restored(source).time.attrs
    assert source.layout.metadata.attrs == ocean().attrs
    distl1.factorize(paths, 2, output=tmp_path / "fit")
    fit = distl1.load(tmp_path / "fit")
    same(fit.impute(), CUBE)
    assert fit.summary()["source"] == f"{paths[0]} and 11 more"


def test_each_file_has_its_own_packing_and_origin_of_time(tmp_path):
    whole = ocean(np.where(CUBE % 7, CUBE, np.nan))
    for number, days in enumerate([slice(5, 12), slice(0, 1), slice(1, 5)]):
        part = whole.isel(time=days)
        part.time.encoding = {"units": f"days since 2020-01-0{days.start + 1}", "dtype": "f8"}
        packing = {"dtype": "i2", "scale_factor": 0.5**number, "_FillValue": -1 - number}
        part.to_netcdf(tmp_path / f"{number}.nc", encoding={"sst": packing})
    source = open_source(tmp_path)
    xr.testing.assert_equal(restored(source).drop_vars("crs"), whole.sst)
    same(source.layout.metadata.bounds["time_bounds"].values, np.arange(12)[:, None] + [0, 1])
    # Stored numbers are compared, and 2 is the stored form of 1.
    assert np.isnan(read(tmp_path, missing=2)[:2, 0]).tolist() == [True, False]


@pytest.mark.parametrize("form", ["scalar", "unattached", "attribute"])
def test_a_time_that_is_no_dimension(tmp_path, form):
    for day, name in enumerate("cadb"):
        time = ocean().time.values[day]
        dataset = xr.Dataset({"v": (("y", "x"), FEW[day])})
        if form == "attribute":
            dataset.attrs["time_coverage_start"] = f"{time.astype('M8[s]')}Z"
        else:
            dataset.coords["time"] = time if form == "scalar" else [time]
        dataset.to_netcdf(tmp_path / f"{name}.nc")
    array = restored(open_source(tmp_path))
    same(array, FEW)
    same(array.time, ocean().time[:4])


def test_a_mask_that_each_file_repeats(tmp_path):
    dataset = ocean().assign(sea=(("lat", "lon"), CUBE[0] > 9))
    for start in (0, 6):
        dataset.isel(time=slice(start, start + 6)).to_netcdf(tmp_path / f"{start}.nc")
    same(read(tmp_path, mask_variable="sea"), columns(np.where(CUBE[0] > 9, CUBE, np.nan)))


SAVERS = {
    "plain.tif": lambda path, part: tifffile.imwrite(
        path, part.squeeze(), photometric="minisblack"
    ),
    "imagej.tif": lambda path, part: tifffile.imwrite(
        path, part, imagej=True, metadata={"axes": "TYX"}
    ),
    "x.npy": np.save,
    "x.nc": lambda path, part: xr.DataArray(part, dims=("time", "y", "x")).to_netcdf(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_without_times_the_names_give_the_order(tmp_path, name):
    for number, part in zip((2, 10, 11), np.split(CUBE.astype("u2"), [5, 10]), strict=True):
        SAVERS[name](tmp_path / f"m{number}{name}", part)
    same(read(tmp_path / "m*"), columns(CUBE))


def test_the_last_stack_may_have_one_frame(tmp_path):
    for number, part in enumerate([CUBE[:11], CUBE[11]]):
        tifffile.imwrite(tmp_path / f"{number}.tif", part)
    same(read(tmp_path), columns(CUBE))


def test_geotiffs_get_the_dates_in_their_names(tmp_path):
    for day, picture in zip((1, 2, 3, 9), FEW.astype("i2"), strict=True):
        save_geotiff(tmp_path / f"ndvi_2020010{day}.tif", picture, set={"scales": [day]})
    source = open_source(tmp_path)
    same(values(source), columns(FEW) * [1, 2, 3, 9])
    assert source.layout.time_dim == "image"
    same(np.diff(source.layout.positions("image")) / 86400, [1, 1, 6])


ODD = {
    "it is time x lat 5 x lon 8": lambda day: day.isel(lat=slice(5)),
    "coordinate 'lon' differs": lambda day: day.assign_coords(lon=day.lon + 0.1),
    "units are degC, not K": lambda day: day.assign(sst=day.sst.assign_attrs(units="degC")),
    "projection differs": lambda day: day.assign(crs=day.crs.assign_attrs(semi_major_axis=1.0)),
    "has no variable 'sst'": lambda day: day.rename(sst="t"),
    "overlap those of d": lambda day: day.assign_coords(time=ocean().time[:1]),
}


@pytest.mark.parametrize("cause", ODD)
def test_a_file_that_does_not_match_is_named(tmp_path, cause):
    save_days(tmp_path, ocean(FEW[:2]))
    ODD[cause](ocean().isel(time=[5])).to_netcdf(tmp_path / "odd.nc")
    with pytest.raises(InputError, match=rf"odd\.nc .*{cause}"):
        open_source(tmp_path)


def test_a_file_that_is_damaged_or_gone_is_named(tmp_path):
    paths = save_days(tmp_path, ocean(FEW))
    (tmp_path / "preview.png").touch()
    with pytest.warns(InputWarning, match=r"no NetCDF files: preview\.png"):
        source = open_source(tmp_path)
    paths[2].write_text("cut off")
    with pytest.raises(JobError, match=r"d2\.nc: the file has changed"):
        source.read(ALL, ALL)
    with pytest.raises(InputError, match=r"cannot read .*d2\.nc"):
        open_source(paths)
    with pytest.raises(InputError, match=r"absent\.nc does not exist"):
        open_source([paths[0], tmp_path / "absent.nc"])


def test_more_files_than_may_be_open(tmp_path):
    for day in range(80):
        save_geotiff(tmp_path / f"tif/{day}.tif", np.full((2, 2), day, "u1"))
        with netCDF4.Dataset(tmp_path / f"{day}.nc", "w", format="NETCDF3_CLASSIC") as file:
            dims = [file.createDimension(name, 2) for name in "yx"]
            file.createVariable("v", "f4", dims)[:] = day
    code = """if True:
        import resource, sys, distl1
        resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))
        for pattern in ("/*.nc", "/tif"):
            values, _ = distl1.read(sys.argv[1] + pattern).read(slice(None), slice(None))
            assert values[0].tolist() == list(range(80))
    """
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
