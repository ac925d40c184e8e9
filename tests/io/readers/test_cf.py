"""NetCDF is read as netCDF4 and the CF conventions have it."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from distl1.core.errors import InputWarning
from distl1.io.readers import open_source
from distl1.io.writers import importing
from distl1.storage.layout import read_layout, write_layout
from tests.grids import CUBE, save_variable
from tests.sources import columns, read, same

nan = np.nan
FILL = netCDF4.default_fillvals
PACKED = {"scale_factor": 0.5, "add_offset": 10.0}
CASES = {
    "range": ("u1", [0, 100, 101, 250], {"valid_range": np.uint8([0, 100])}),
    "least": ("f4", [-1, 0.1, 0.2, 5], {"valid_min": np.float32(0.1)}),
    "most": ("i2", [-1, 3, 4, 5], {"valid_max": np.int16(4)}),
    "packed range": ("i2", [-1, 0, 30, 31], {"valid_range": np.int16([0, 30])} | PACKED),
    "negative scale": ("i2", [-1, 0, 9, 10], {"valid_min": np.int16(0), "scale_factor": -2.0}),
    "unsigned": ("i1", [-56, -1, 0, 5], {"_Unsigned": "true", "_FillValue": -1}),
    "unsigned range": (
        "i1",
        [-56, -5, 0, 5],
        {"_Unsigned": "true", "valid_range": np.int8([1, -6])},
    ),
    "unsigned packed": ("i2", [-2, -1, 0, 5], {"_Unsigned": "true", "_FillValue": -1} | PACKED),
    "default beside missing": ("f4", [FILL["f4"], -9, 1, 2], {"missing_value": np.float32(-9)}),
    "no default beside fill": ("i2", [FILL["i2"], -9, 1, 2], {"_FillValue": -9}),
    "packed default": ("i2", [FILL["i2"], -9, 1, 2], PACKED),
    **{f"default {t}": (t, [FILL[t], 0, 1, 2], {}) for t in ("f8", "i4", "i8", "u2", "u4", "u8")},
}


@pytest.mark.parametrize("case", CASES)
def test_values_are_those_of_netcdf4(tmp_path, case):
    dtype, stored, attrs = CASES[case]
    path = save_variable(tmp_path / "a.nc", np.array(stored, dtype).reshape(2, 2), **attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(nan)
    assert np.isnan(expected).any()
    same(read(path), expected)
    importing.write(open_source(path), str(tmp_path / "imported"))
    same(read(tmp_path / "imported"), expected)
    for options in ({}, {"mask_and_scale": False}):
        with xr.open_dataset(path, **options) as dataset:
            same(read(dataset), expected)
    same(read(path.rename(tmp_path / "a.h5")), expected)  # through h5py


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int8([-56, 5]), {"valid_range": np.int16([0, 255])}, [200, 5]),
        (np.uint8([255, 5]), {}, [255, 5]),
        (np.int16([-1, 0, 30, 31]), {"valid_range": [10.0, 25.0]} | PACKED, [nan, 10, 25, nan]),
    ],
    ids=[
        "a range makes bytes unsigned",
        "bytes have no default fill",
        "a range of floats is unpacked",
    ],
)
def test_where_the_conventions_say_more(tmp_path, stored, attrs, expected):
    same(read(save_variable(tmp_path / "a.nc", stored[None], **attrs)), [expected])


@pytest.mark.parametrize("given", ["0 to 9", [9, 0], [1, 2, 3]])
def test_a_range_that_is_none_is_left_out_with_a_note(tmp_path, given):
    with pytest.warns(InputWarning, match="valid range"):
        same(read(save_variable(tmp_path / "a.nc", np.eye(2), valid_range=given)), np.eye(2))


def test_a_range_is_stale_after_arithmetic(tmp_path):
    path = save_variable(tmp_path / "a.nc", np.eye(2) + 280, valid_range=[270.0, 310.0])
    with xr.set_options(keep_attrs=True):
        same(read(xr.load_dataarray(path) - 273), np.eye(2) + 7)


STEPS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15])
TIMES = {
    "axis": {"t": ("t", STEPS, {"axis": "T"})},
    "standard name": {"t": ("t", STEPS, {"standard_name": "time"})},
    "units": {"t": ("t", STEPS, {"units": "months since 1990-01-01"})},
    "dates": {"t": pd.Timestamp("2020") + pd.to_timedelta(STEPS, "s")},
    "durations": {"t": pd.to_timedelta(STEPS, "s")},
    "360 days": {"t": xr.date_range("2020", periods=16, calendar="360_day")[STEPS]},
    "beside a number": {"t": STEPS[::-1], "when": ("t", STEPS, {"axis": "T"})},
}


@pytest.mark.parametrize("case", TIMES)
def test_cf_says_which_dimension_is_time(tmp_path, case):
    array = xr.DataArray(CUBE[None], TIMES[case], ("number", "t", "lat", "lon"), "v")
    array.to_netcdf(tmp_path / "a.nc")
    for given in (array, tmp_path / "a.nc"):
        same(read(given), columns(CUBE))
        write_layout(group := zarr.group(), open_source(given).layout)
        layout = read_layout(group)
        assert layout.time_dim == "t" and layout.positions("lat") is None
        same(layout.positions("t") - layout.positions("t")[0], STEPS)


def test_the_time_of_a_table():
    for labels in (pd.to_datetime(["1970-01-02", "1970-01-01"]), ["1970-01-02", "1970-01-01"]):
        frame = pd.DataFrame(np.eye(2), labels, [0.5, 2.0])
        layout = open_source(frame).layout
        assert (layout.time_dim, open_source(frame.T).layout.time_dim) == ("row", "column")
        same(layout.positions("row"), [86400, 0])
        same(layout.positions("column"), [0.5, 2])
    assert open_source(pd.DataFrame(np.eye(2), ["a", "b"])).layout.time_dim is None
    assert open_source(CUBE).layout.time_dim is None
