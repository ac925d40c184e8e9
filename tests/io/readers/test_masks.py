"""Masks and weights broadcast, by name where they are labelled."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distl1.core.errors import InputError, InputWarning
from distl1.io.readers import alignment, open_source
from tests.grids import CUBE, LAT, ocean, save_geotiff
from tests.sources import ALL, columns, numbers, read, same

SEA = numbers(6, 8) > 9


def weights(data, mask, **options):
    return open_source(data, mask, **options).read(ALL, ALL)[1]


@pytest.mark.parametrize("large", [False, True], ids=["loaded", "lazy"])
@pytest.mark.parametrize("form", ["array", "dask", "npy", "tif", "flat", "masked"])
def test_a_land_mask_applies_to_every_picture(tmp_path, monkeypatch, form, large):
    monkeypatch.setattr(alignment, "_MOST_LOADED", 0 if large else 100)
    np.save(tmp_path / "cube.npy", CUBE)
    np.save(tmp_path / "sea.npy", SEA)
    mask = {
        "array": SEA,
        "dask": da.from_array(SEA, 4),
        "npy": tmp_path / "sea.npy",
        "tif": save_geotiff(tmp_path / "sea.tif", SEA.astype("u1")),
        "flat": SEA.ravel(),
        "masked": np.ma.array(np.ones((6, 8)), mask=~SEA),
    }[form]
    source = pickle.loads(pickle.dumps(open_source(tmp_path / "cube.npy", mask)))
    expected = columns(np.where(SEA, CUBE, np.nan))
    same(source.read(slice(5, 30), slice(2, 7))[0], expected[5:30, 2:7])
    same(source.lazy()[0].compute(), expected)
    assert large or source.access == "shared"


@pytest.mark.parametrize("sample_dim", ["time", "lon"])
@pytest.mark.parametrize(
    "dims", [("lat",), ("lon", "lat"), ("lon", "time", "lat"), ("depth", "time")]
)
def test_by_name(dims, sample_dim):
    data = ocean().sst.isel(time=slice(6), lon=slice(6))
    mask = xr.DataArray(numbers(*[data.sizes.get(dim, 1) for dim in dims]) + 2, dims=dims)
    whole = mask.squeeze().broadcast_like(data).transpose(*data.dims)
    same(weights(data, mask, sample_dim=sample_dim), read(whole, sample_dim=sample_dim))


def test_weights_by_latitude_from_the_same_file(tmp_path):
    ocean().assign(area=("lat", np.cos(np.radians(LAT)))).to_netcdf(tmp_path / "a.nc")
    expected = np.broadcast_to(np.cos(np.radians(LAT))[:, None], CUBE.shape)
    same(weights(tmp_path / "a.nc", None, mask_variable="area"), columns(expected))


def test_the_bands_of_a_mask_stand_for_times(tmp_path):
    data = xr.DataArray(CUBE, {"time": np.arange(12)}, ("time", "lat", "lon"))
    mask = save_geotiff(tmp_path / "clear.tif", np.uint8(CUBE % 2))
    same(read(data, mask), columns(np.where(CUBE % 2, CUBE, np.nan)))


def test_labels_choose_the_side_of_a_square_table():
    frame = pd.DataFrame(np.ones((2, 2)), ["x", "y"], ["a", "b"])
    same(weights(frame, pd.Series([2, 3], ["x", "y"])), [[2, 2], [3, 3]])
    same(weights(frame, pd.Series([2, 3], ["a", "b"])), [[2, 3], [2, 3]])


def test_an_ambiguous_shape_is_said_to_be():
    with pytest.raises(InputError, match=r"ambiguous.*dim_0 or dim_1.*\(1, 2\)"):
        open_source(np.eye(2), [2, 3])
    same(weights(np.eye(2), [[2], [3]]), [[2, 2], [3, 3]])
    with pytest.warns(InputWarning, match=r"ambiguous.*taken as \(1, 6, 8\)"):
        same(read(CUBE[:6], SEA), columns(np.where(SEA, CUBE[:6], np.nan)))


def test_a_mask_on_another_grid_is_refused():
    data = ocean().sst
    sea = data.isel(time=0) > 9
    flipped = sea.isel(lat=slice(None, None, -1))
    for mask, cause in [
        (flipped, "different labels along 'lat'"),
        (flipped.assign_coords(lat=flipped.lat + 1e-6).rename(lat="y"), "different labels"),
        (sea[:5], "5 entries along 'lat', but the data has 6"),
        (np.ones(7), r"shape \(7,\), but the data has"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_source(data, mask)


def test_a_mask_from_elsewhere_is_said_to_be():
    data = ocean().sst
    sea = data.isel(time=0, drop=True) > 9
    with pytest.warns(InputWarning, match="other coordinates than the data along 'lat':"):
        same(read(data, sea.assign_coords(lat=sea.lat + 100.5)), read(data, sea))
