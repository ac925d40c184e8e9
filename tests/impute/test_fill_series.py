"""Folders of cloudy days go through `distl1 fill`, to files that lie where the inputs did."""

import numpy as np
import rasterio
import xarray as xr

from tests.grids import CRS, TRANSFORM, ocean, save_days, save_geotiff
from tests.helpers import run

_days, _rows, _columns = np.ogrid[:12, :6, :8]
TRUTH = np.round(285 + _rows + (1 + _columns / 4) * np.sin(_days / 2), 2)
CLOUDS = (_rows // 2 == _days % 3) & (_columns // 2 == _days % 4)
STORED = np.where(CLOUDS, -9999, np.rint((TRUTH - 280) * 100)).astype("i2")


def assert_filled(values):
    np.testing.assert_allclose(values[~CLOUDS], TRUTH[~CLOUDS], atol=1e-9)
    np.testing.assert_allclose(values[CLOUDS], TRUTH[CLOUDS], atol=0.3)


def test_daily_netcdf_files(tmp_path, capsys):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -9999}
    cloudy = ocean(np.where(CLOUDS, np.nan, TRUTH))
    paths = save_days(tmp_path / "days", cloudy, encoding={"sst": packing})
    assert run(capsys, "fill", tmp_path / "days", tmp_path / "filled")[0] == 0
    days = [xr.load_dataset(tmp_path / "filled" / path.name) for path in paths]
    assert_filled(np.concatenate([day.sst for day in days]))
    for day, path in zip(days, paths, strict=True):
        original = xr.load_dataset(path)
        original.sst.values = day.sst.values
        xr.testing.assert_identical(day, original)


def test_daily_geotiffs(tmp_path, capsys):
    names = [f"sst_202001{day:02}.tif" for day in range(1, 13)]
    packing = {"scales": [0.01], "offsets": [280]}
    for name, picture in zip(names, STORED, strict=True):
        save_geotiff(tmp_path / "days" / name, picture, nodata=-9999, set=packing)
    assert run(capsys, "fill", tmp_path / "days", tmp_path / "filled")[0] == 0
    pictures = []
    for name in names:
        with rasterio.open(tmp_path / "filled" / name) as file:
            assert (file.crs, file.transform) == (CRS, TRANSFORM)
            pictures.append(file.read(1) * file.scales[0] + file.offsets[0])
    assert_filled(np.array(pictures))
