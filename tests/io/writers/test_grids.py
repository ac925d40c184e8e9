"""Gridded data goes back out with its meaning intact."""

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from PIL import Image
from rasterio.control import GroundControlPoint
from scipy.io import savemat

import distl1
from distl1.core.errors import InputError, InputWarning
from distl1.io import writers
from distl1.io.readers import open_source
from distl1.io.writers import streaming
from distl1.storage.layout import read_layout, write_layout
from tests.grids import CRS, CUBE, TRANSFORM, ocean, save_days, save_geotiff, save_variable
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.sources import columns, read, same

# Everything that is written must open without a warning.
pytestmark = pytest.mark.filterwarnings(
    *(f"error::{kind}Warning" for kind in ("User", "Runtime", "Future")),
    "ignore::pytest.PytestUnraisableExceptionWarning",  # left over from other tests
)
FEW = CUBE[:4]


def export(data, path, name="imputed", change=lambda X: X, **options):
    """As from a result that was stored and loaded."""
    source = open_source(data)
    write_layout(group := zarr.group(), source.layout)
    writers.write(change(source.lazy()[0]), read_layout(group), path, name=name, **options)
    return path


def stand_in(data, path, **options):
    """Write the input plus one, with -1 in its gaps."""
    source = open_source(data)
    matrix = source.lazy()[0]
    writers.check_like(source, path, **options)
    writers.write_like(source, da.where(da.isnan(matrix), -1, matrix + 1), path, **options)
    return path


@pytest.mark.parametrize("name", ["imputed", "outliers"])
@pytest.mark.parametrize("ending", [".nc", ".zarr"])
@pytest.mark.parametrize("form", ["file", "dataset", "all as coordinates"])
def test_an_export_keeps_what_cf_says_of_the_grid(tmp_path, form, ending, name):
    ocean().to_netcdf(path := tmp_path / "in.nc")
    given = (
        path if form == "file" else xr.load_dataset(path, decode_coords=form == "dataset" or "all")
    )
    out = export(
        given, tmp_path / f"out{ending}", name, lambda X: X > 9 if name == "outliers" else X
    )
    written, expected = xr.load_dataset(out), xr.load_dataset(path)
    assert written.attrs == expected.attrs and written[name].grid_mapping == "crs"
    assert "ancillary_variables" not in written[name].attrs
    for key in ("crs", "time", "time_bounds", "lat", "lat_bounds"):
        xr.testing.assert_identical(written[key].variable, expected[key].variable)
    assert written.time.encoding["units"] == "hours since 2000-01-01"
    assert list(xr.load_dataset(out, decode_coords="all").data_vars) == [name]
    assert xr.load_dataarray(out).name == name


@pytest.mark.parametrize("offset", ["0s", "90min", "1001ns"])
def test_netcdf4_reads_the_times_of_an_array_in_memory(tmp_path, offset):
    array = ocean().sst.drop_encoding()
    array["time"] = array.time.astype("M8[ns]").drop_encoding() + pd.Timedelta(offset)
    with netCDF4.Dataset(export(array, tmp_path / "out.nc")) as file:
        time = file["time"]
        dates = netCDF4.num2date(
            time[:], time.units, time.calendar, only_use_cftime_datetimes=False
        )
        same(np.array(dates, "M8[us]"), array.time.values.astype("M8[us]"))
        assert "bounds" not in time.ncattrs() and "grid_mapping" not in file["imputed"].ncattrs()


def test_the_valid_range_is_kept_unless_it_would_hide_a_value(tmp_path):
    attrs = {"valid_range": np.uint8([0, 100]), "scale_factor": 0.1}
    path = save_variable(tmp_path / "in.nc", np.uint8([[250, 0], [30, 100]]), **attrs)
    with netCDF4.Dataset(export(path, tmp_path / "same.nc")) as file:
        same(file["imputed"].valid_range, [0, 10])
        same(file["imputed"][:].filled(np.nan), [[np.nan, 0], [3, 10]])
    with netCDF4.Dataset(export(path, tmp_path / "beyond.nc", change=lambda X: X + 1)) as file:
        same(file["imputed"][:].filled(np.nan), [[np.nan, 1], [4, 11]])
    with netCDF4.Dataset(stand_in(path, tmp_path / "copy.nc")) as file:  # Here the range holds.
        same(file["v"][:].filled(np.nan), [[0, 1], [4, 10]])


@pytest.mark.parametrize(
    "transform", [TRANSFORM, TRANSFORM * rasterio.Affine.rotation(10)], ids=["upright", "turned"]
)
def test_a_geotiff_keeps_its_place(tmp_path, transform):
    details = {"descriptions": list("abcd"), "scales": [0.01] * 4, "units": ["K"] * 4}
    options = {
        "transform": transform,
        "set": details,
        "tags": {"sensor": "x", "AREA_OR_POINT": "Point"},
    }
    path = save_geotiff(tmp_path / "in.tif", FEW.astype("i2"), nodata=1, **options)
    through_netcdf = export(export(path, tmp_path / "out.nc"), tmp_path / "again.tif")
    for out in (export(path, tmp_path / "out.tif"), through_netcdf):
        with rasterio.open(out) as file:
            assert file.crs == CRS and file.transform.almost_equals(transform)
            assert (file.descriptions, file.units[0], file.tags()["sensor"]) == (
                tuple("abcd"),
                "K",
                "x",
            )
            same(file.read(masked=True).filled(-1), np.where(FEW == 1, -1, FEW * 0.01))
    with rasterio.open(export(path, tmp_path / "bands", format="tiff") / "0002.tif") as file:
        assert file.transform.almost_equals(transform)
        same(file.read(1), FEW[2] * 0.01)


def test_control_points_are_kept(tmp_path):
    points = [
        GroundControlPoint(row, col, 10 + col, 50 - row, 0) for row in (0, 5) for col in (0, 7)
    ]
    path = save_geotiff(tmp_path / "in.tif", FEW[0].astype("f4"), gcps=points, transform=None)
    with rasterio.open(export(path, tmp_path / "out.tif")) as file:
        assert [(p.row, p.x) for p in file.gcps[0]] == [(p.row, p.x) for p in points]
        assert file.gcps[1] == CRS


def test_netcdf_and_geotiff_place_each_other(tmp_path):
    with rasterio.open(export(ocean(FEW), tmp_path / "ocean.tif")) as file:
        assert file.crs.is_geographic and tuple(file.bounds) == (10, 37.5, 14, 40.5)
        assert file.descriptions[1] == "2020-01-02T12:00:00"
    out = export(save_geotiff(tmp_path / "in.tif", FEW.astype("i2")), tmp_path / "out.nc")
    with rasterio.open(out) as file:
        assert (file.crs, file.transform) == (CRS, TRANSFORM)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_stand_in_is_the_same_netcdf_file_but_for_its_values(tmp_path, format):
    dataset = ocean(np.where(CUBE % 5, CUBE, np.nan)).assign(site=("lon", list("abcdefgé")))
    packing = {"sst": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -9}}
    dataset.to_netcdf(
        path := tmp_path / "in.nc", format=format, encoding=packing, unlimited_dims=["time"]
    )
    expected = xr.load_dataset(path)
    expected.sst.values = np.where(CUBE % 5, CUBE + 1, -1)
    for out in (stand_in(path, tmp_path / "out.nc"), stand_in(path, tmp_path / "out") / "in.nc"):
        xr.testing.assert_identical(xr.load_dataset(out), expected)
        with netCDF4.Dataset(out) as file:
            assert file.data_model == format and file.dimensions["time"].isunlimited()
    with pytest.warns(InputWarning, match="lacks the variables quality, site$"):
        store = stand_in(path, tmp_path / "out.zarr")
    xr.testing.assert_equal(xr.load_dataset(store).sst.drop_vars("crs"), expected.sst)


def test_a_stand_in_drops_the_mask_that_would_hide_its_filling(tmp_path):
    xr.Dataset({"X": (("a", "b"), np.ones((2, 2))), "W": (("a", "b"), np.eye(2))}).to_netcdf(
        tmp_path / "in.nc"
    )
    with pytest.warns(InputWarning, match="mask W is left out"):
        same(read(stand_in(tmp_path / "in.nc", tmp_path / "out.nc")), [[2, -1], [-1, 2]])


def test_a_plain_zarr_array_stays_one(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=FEW, attributes={"note": "mine"})
    for name in ("out.zarr", "out"):
        array = zarr.open_array(stand_in(tmp_path / "in.zarr", tmp_path / name))
        same(array[:], FEW + 1)
        assert dict(array.attrs) == {"note": "mine"}
    zarr.create_group(tmp_path / "group.zarr").create_array("counts", data=FEW)
    same(
        zarr.open_group(stand_in(tmp_path / "group.zarr", tmp_path / "b.zarr"))["counts"][:],
        FEW + 1,
    )


@pytest.mark.parametrize("budget", [100, 1000, 10**6], ids=["lazily", "in batches", "at once"])
def test_a_file_for_each_day(tmp_path, monkeypatch, budget):
    monkeypatch.setattr(streaming, "BYTES_AT_ONCE", budget)
    paths = save_days(tmp_path / "days", ocean(FEW), "cadb")
    paths = [path.rename(path.with_suffix(".nc")) for path in paths]
    filled, exported = stand_in(paths, tmp_path / "filled"), export(paths, tmp_path / "exported")
    for path in paths:
        expected = xr.load_dataset(path)
        written = xr.load_dataset(exported / path.name)
        same(written.imputed, expected.sst)
        same(written.time_bounds, expected.time_bounds)
        expected.sst.values = expected.sst.values + 1
        xr.testing.assert_identical(xr.load_dataset(filled / path.name), expected)
    with pytest.warns(InputWarning, match="lacks the variables quality$"):
        same(xr.load_dataset(stand_in(paths, tmp_path / "one.nc")).sst, FEW + 1)


@pytest.mark.parametrize("bands", [1, 2])
def test_a_geotiff_for_each_geotiff(tmp_path, bands):
    scenes = CUBE[: 3 * bands].reshape(3, bands, 6, 8).astype("i2")
    for number, scene in enumerate(scenes):
        save_geotiff(tmp_path / f"in/{number}/a.tiff", scene, tags={"scene": number})
    stand_in(tmp_path / "in", tmp_path / "filled")
    export(tmp_path / "in", tmp_path / "exported", format="tiff")
    for number, scene in enumerate(scenes):
        with rasterio.open(tmp_path / f"filled/{number}/a.tiff") as file:
            assert (file.crs, file.transform, file.tags()["scene"]) == (CRS, TRANSFORM, str(number))
            same(file.read(), scene + 1)
        with rasterio.open(tmp_path / f"exported/{number}/a.tif") as file:
            assert (file.crs, file.transform) == (CRS, TRANSFORM)
            same(file.read(), scene)


def test_a_stack_for_each_stack(tmp_path, bucket):  # noqa: F811
    (tmp_path / "in").mkdir()
    for name, part in (("a.tif", CUBE[:5]), ("b.tif", CUBE[5:])):
        tifffile.imwrite(tmp_path / "in" / name, part.astype("u2"))
    same(tifffile.imread(stand_in(tmp_path / "in", tmp_path / "out") / "b.tif"), CUBE[5:] + 1)
    same(tifffile.imread(export(tmp_path / "in", tmp_path / "exported") / "a.tif"), CUBE[:5])
    for _ in "first", "again":
        out = stand_in(tmp_path / "in", f"{bucket}/out", overwrite=True, format="npy")
    same(read(f"{out}/*.npy"), columns(CUBE) + 1)


def test_pictures_come_back_in_their_own_formats(tmp_path):
    (tmp_path / "in").mkdir()
    names = ["a.bmp", "b.jpg", "c.pgm", "d.png", "e.tif"]
    for name in names:
        Image.new("L", (8, 8), 101).save(tmp_path / "in" / name)
    with pytest.warns(InputWarning) as notes:
        out = stand_in(tmp_path / "in", tmp_path / "out")
    assert [str(note.message).split(",")[0] for note in notes] == [
        "the bmp output is written anew",
        "jpg is lossy",
        "the jpg output is written anew",
        "the pgm output is written anew",
    ]
    for name, format in zip(names, ["BMP", "JPEG", "PPM", "PNG", "TIFF"], strict=True):
        with Image.open(out / name) as image:
            assert image.format == format
            same(image, np.full((8, 8), 102))


def test_a_bad_output_is_refused_beforehand(tmp_path):
    save_days(tmp_path / "days", ocean(FEW[:2]))
    savemat(tmp_path / "a.mat", {"run": {"data": FEW}})
    stand_in(tmp_path / "days", tmp_path / "out")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/other.nc").touch()
    for data, name, options, cause in [
        (tmp_path / "days", "out", {}, "overwrite"),
        (tmp_path / "days", "mine", {"overwrite": True}, "never replaced"),
        (tmp_path / "days", "days/out.nc", {}, "overlaps"),
        (tmp_path / "days/*.nc", "days", {"overwrite": True}, "overlaps"),
        (tmp_path / "days", "out.doc", {}, "no known ending"),
        (tmp_path / "days", "out.png", {}, "name a folder"),
        (tmp_path / "a.mat", "new", {}, "writes no files like"),
        (FEW, "new", {}, "no known ending"),
    ]:
        with pytest.raises(InputError, match=cause):
            writers.check_like(distl1.read(data), tmp_path / name, **options)


def test_a_table_goes_to_its_own_writer(tmp_path):
    (tmp_path / "in.txt").write_text("site;a;b\nx;1;\ny;3;4\n")
    for out in (
        stand_in(tmp_path / "in.txt", tmp_path / "out.txt"),
        stand_in(tmp_path / "in.txt", tmp_path / "out") / "in.txt",
    ):
        assert out.read_text().startswith("site;a;b\nx;2;-1")
    same(pd.read_csv(stand_in(FEW, tmp_path / "cube.csv"), index_col=[0, 1]), columns(FEW) + 1)
