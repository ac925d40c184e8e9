import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from distl1.core.errors import InputError
from distl1.io.inputs.layout import Layout
from distl1.io.readers import open_source
from distl1.storage.layout import read_layout, write_layout
from tests.sources import numbers, values


def after_storage(data, path, **options):
    source = open_source(data, **options)
    write_layout(zarr.create_group(path), source.layout)
    layout = read_layout(zarr.open_group(path))
    return layout.label(layout.fold(values(source)))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3),
        pd.Index(["a/b", "=é", ""], name="site"),
        pd.Index([1, "b", 2.5]),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
        pd.date_range("2020", periods=3, tz="Europe/Oslo"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], "h"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["x", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_table_keeps_its_labels(tmp_path, index):
    frame = pd.DataFrame(numbers(3, 3), index, index[::-1])
    kept = after_storage(frame, tmp_path, sample_dim="row")
    pd.testing.assert_frame_equal(kept, frame, check_freq=False)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_data_array_keeps_its_coordinates(tmp_path, stacked):
    coords = {
        "time": xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True),
        "y": ("y", np.float32([1, 2, 3, 4]), {"units": "m"}),
        "x": list("abcde"),
        "area": (("y", "x"), numbers(4, 5)),
        "run": "first",
    }
    array = xr.DataArray(numbers(4, 3, 5), coords, ("y", "time", "x"), "t", {"n": np.int8(2)})
    array = array.stack(cell=("y", "x")) if stacked else array
    xr.testing.assert_identical(after_storage(array, tmp_path), array)


def test_a_newer_layout_is_refused():
    write_layout(group := zarr.group(), Layout((2, 2)))
    group.attrs["layout"] |= {"version": 3}
    with pytest.raises(InputError, match="upgrade"):
        read_layout(group)
