"""Small gridded files, written by the libraries that their users would write them with."""

import netCDF4
import numpy as np
import pandas as pd
import rasterio
import tifffile
import xarray as xr

CUBE = np.arange(1, 577).reshape(12, 6, 8)
CRS = rasterio.CRS.from_epsg(32633)
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_600_000)
LAT, LON = 40.25 - np.arange(6) / 2, 10.25 + np.arange(8) / 2


def save_geotiff(path, bands, *, mask=None, tags=None, driver="GTiff", set=(), **profile):
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    count, height, width = bands.shape
    profile = {"crs": CRS, "transform": TRANSFORM, "dtype": bands.dtype} | profile
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, width, height, count, **profile) as file:
        for name, value in dict(set).items():
            setattr(file, name, value)
        file.write(bands)
        file.update_tags(**tags or {})
        if mask is not None:
            file.write_mask(mask)
    return path


def save_variable(path, stored, format="NETCDF4", **attrs):
    """One variable `v`, with exactly these numbers and attributes."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        dims = [file.createDimension(f"d{axis}", size) for axis, size in enumerate(stored.shape)]
        variable = file.createVariable(
            "v", stored.dtype, dims, fill_value=attrs.pop("_FillValue", None)
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    return path


def ocean(values=CUBE):
    """A dataset with all that CF lets one say about its grid."""
    days = pd.date_range("2020-01-01 12:00", periods=len(values))
    half = pd.Timedelta("12h")
    mapping = {"grid_mapping_name": "latitude_longitude", "semi_major_axis": 6371000.0}
    attrs = {"units": "K", "grid_mapping": "crs", "ancillary_variables": "quality"}
    dataset = xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), values, attrs),
            "quality": ("time", np.arange(len(values), dtype="i1")),
            "crs": ((), np.int32(0), mapping | {"inverse_flattening": 0.0}),
            "time_bounds": (("time", "side"), np.stack([days - half, days + half], 1)),
            "lat_bounds": (("lat", "side"), np.stack([LAT + 0.25, LAT - 0.25], 1)),
        },
        {
            "time": ("time", days, {"bounds": "time_bounds"}),
            "lat": ("lat", LAT, {"units": "degrees_north", "bounds": "lat_bounds"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
        },
        {"Conventions": "CF-1.8", "title": "An ocean"},
    )
    dataset.time.encoding = {"units": "hours since 2000-01-01", "dtype": "f8"}
    return dataset


def save_days(folder, dataset, names=None, **options):
    """A file for each day, under names whose order is not that of time."""
    folder.mkdir(exist_ok=True)
    count = dataset.sizes["time"]
    paths = [folder / name for name in names or (f"d{i * 5 % count}.nc" for i in range(count))]
    for day, path in enumerate(paths):
        dataset.isel(time=[day]).assign_attrs(day=day).to_netcdf(path, **options)
    return paths


def save_what_0_1_misread(folder):
    cube = CUBE.astype("u2")
    save_geotiff(folder / "bands.tif", cube, interleave="band")
    save_geotiff(folder / "scaled.tif", cube[0], set={"scales": [0.01]})
    both = np.stack([cube, cube + 1000], 1)
    tifffile.imwrite(folder / "hyperstack.tif", both, imagej=True, metadata={"axes": "TCYX"})
    days = {"valid_time": pd.date_range("2020", periods=12)}
    array = xr.DataArray(cube[None], days, ("number", "valid_time", "lat", "lon"), "t2m")
    array.to_netcdf(folder / "valid-time.nc")
    save_variable(
        folder / "unsigned.nc",
        cube[:2, 3].astype("i1") + np.int8(60),
        valid_range=np.int16([90, 255]),
    )
