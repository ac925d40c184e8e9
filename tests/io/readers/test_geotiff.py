"""GeoTIFF is read as rasterio reads it."""

import pickle
import sys

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.enums import ColorInterp

from distl1.core.errors import InputError, InputWarning, JobError, MissingExtra
from distl1.io.readers import open_source
from tests.grids import CUBE, TRANSFORM, save_geotiff
from tests.sources import ALL, columns, numbers, read, restored, same

BANDS, SEEN = CUBE.astype("i2"), numbers(6, 8) > 2
ALPHA = [ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha]
CASES = {
    "bands": (BANDS, {"interleave": "band"}),
    "pixels": (BANDS, {"interleave": "pixel", "compress": "zstd"}),
    "one band": (BANDS[0], {}),
    "scale": (BANDS[0], {"set": {"scales": [0.01], "offsets": [5]}, "nodata": 7}),
    "a scale each": (BANDS[:3], {"set": {"scales": [1, 2, 0.5]}, "nodata": 50}),
    "lowest float": (
        np.where(SEEN, BANDS, -3.4028235e38).astype("f4"),
        {"nodata": -3.4028234663852886e38},
    ),
    "NaN": (np.where(SEEN, BANDS, np.nan), {"nodata": np.nan}),
    "mask": (BANDS[0], {"mask": SEEN}),
    "mask and scales": (BANDS[:2], {"mask": SEEN, "set": {"scales": [1, 2]}}),
    "alpha": (np.uint8([*BANDS[:3], SEEN * 255]), {"set": {"colorinterp": ALPHA}}),
    "palette": (np.uint8(BANDS[0]), {"photometric": "palette"}),
    "cloud-optimised JPEG": (
        numbers(3, 130, 140, dtype="u1"),
        {"driver": "COG", "blocksize": 128, "compress": "jpeg", "mask": numbers(130, 140) > 99},
    ),
    "cloud-optimised": (
        numbers(2, 130, 140, dtype="u2"),
        {"driver": "COG", "blocksize": 128, "nodata": 9},
    ),
}


def by_rasterio(path):
    with rasterio.open(path) as file:
        bands = file.read(masked=True).astype(float).filled(np.nan)
        bands = (bands.T * file.scales + file.offsets).T
        return bands[[kind != ColorInterp.alpha for kind in file.colorinterp]]


@pytest.mark.parametrize("case", CASES)
def test_values_are_those_of_rasterio(tmp_path, case):
    bands, options = CASES[case]
    expected = by_rasterio(path := save_geotiff(tmp_path / "a.tif", bands, **options))
    matrix = expected[0] if len(expected) == 1 else columns(expected)
    source = pickle.loads(pickle.dumps(open_source(path)))
    same(source.read(slice(3, 6), slice(1, 2))[0], matrix[3:6, 1:2])
    array = restored(source)
    same(array, expected.squeeze())
    assert (array.x[2], array.y[1]) == TRANSFORM * (2.5, 1.5)
    same(read(tmp_path)[:, 0], np.moveaxis(expected, 0, -1).ravel())


def test_missing_is_a_stored_number_also_where_scales_differ(tmp_path):
    path = save_geotiff(tmp_path / "a.tif", np.int16([[[1, 2]], [[2, 1]]]), set={"scales": [1, 2]})
    same(read(path, missing=2), [[1, np.nan], [np.nan, 2]])


def test_sidecars_are_read(tmp_path):
    path = tmp_path / "a.tif"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="NO"):
        options = {"PROFILE": "BASELINE", "TFW": "YES", "set": {"scales": [2]}}
        save_geotiff(path, BANDS[0], mask=SEEN, **options)
    assert {file.name for file in tmp_path.iterdir()} == {
        "a.tif",
        "a.tfw",
        "a.tif.aux.xml",
        "a.tif.msk",
    }
    array = restored(open_source(path))
    same(array, np.where(SEEN, 2 * BANDS[0], np.nan))
    assert array.x[0] == 500_015 and len(open_source(path).locations) == 4
    same(read(tmp_path), columns([array]))


def test_a_virtual_raster_is_never_followed(tmp_path):
    other = save_geotiff(tmp_path / "other/b.tif", np.uint8(SEEN * 255))
    virtual = f"""<VRTDataset rasterXSize="8" rasterYSize="6">
        <Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>
        <VRTRasterBand dataType="Byte" band="1"><SimpleSource>
        <SourceFilename>{other}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""
    path = save_geotiff(tmp_path / "a.tif", BANDS[0])
    (tmp_path / "a.tif.msk").write_text(virtual)
    assert np.isnan(by_rasterio(path)).any()  # GDAL by itself would.
    with pytest.raises(InputError, match=r"a\.tif\.msk is no TIFF"):
        open_source(path)
    (tmp_path / "a.tif.msk").rename(tmp_path / "a.tif.MSK")
    same(read(path), BANDS[0])
    path.write_text(virtual)
    with pytest.raises(InputError, match="not an image"):
        open_source(path)


def test_a_tile_from_elsewhere_is_named(tmp_path):
    save_geotiff(tmp_path / "a.tif", BANDS[0])
    for options, cause in [
        ({"transform": TRANSFORM * rasterio.Affine.translation(1, 0)}, "coordinate 'x' differs"),
        ({"crs": "EPSG:32634"}, "projection differs"),
    ]:
        save_geotiff(tmp_path / "b.tif", BANDS[0], **options)
        with pytest.raises(InputError, match=rf"b\.tif does not match a\.tif: its {cause}"):
            open_source(tmp_path)


def test_a_file_that_is_cut_short(tmp_path):
    path = save_geotiff(tmp_path / "a.tif", numbers(90, 90))
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises((InputError, JobError), match=r"a\.tif"):
        open_source(path).read(ALL, ALL)


def test_only_the_bands_of_a_geotiff_need_the_extra(tmp_path, monkeypatch):
    save_geotiff(tmp_path / "geo.tif", BANDS)
    tifffile.imwrite(
        tmp_path / "plain.tif", BANDS, photometric="minisblack", planarconfig="separate"
    )
    monkeypatch.setitem(sys.modules, "rasterio", None)
    same(read(tmp_path / "plain.tif"), columns(BANDS))
    with pytest.raises(MissingExtra, match="'geo' extra"):
        open_source(tmp_path / "geo.tif")


@pytest.mark.parametrize("case", ["one band", "nodata", "bands", "alpha", "cloud-optimised"])
def test_without_rasterio_pixels_that_are_the_values_are_read(tmp_path, monkeypatch, case):
    bands, options = (CASES | {"nodata": (BANDS[0], {"nodata": 7, "set": {"scales": [1]}})})[case]
    paths = [save_geotiff(tmp_path / name, bands, **options) for name in ("a.tif", "b.tif")]
    expected = by_rasterio(paths[0])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(InputWarning, match="'geo' extra.*projection") as notes:
        same(read(tmp_path), columns([np.moveaxis(expected, 0, -1)] * 2))
    assert len(notes) == 1
    if len(expected) == 1:
        with pytest.warns(InputWarning, match="'geo' extra.*projection"):
            same(read(paths[0]), expected[0])


def test_without_rasterio_each_file_keeps_its_own_nodata(tmp_path, monkeypatch):
    for nodata in (1, 2):
        save_geotiff(tmp_path / f"{nodata}.tif", np.int16([[1, 2]]), nodata=nodata)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(InputWarning, match="'geo' extra"):
        same(read(tmp_path), [[np.nan, 1], [2, np.nan]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"set": {"scales": [0.01]}}, "a scale"),
        ({"set": {"offsets": [5]}}, "an offset"),
        ({"set": {"scales": [2]}, "PROFILE": "BASELINE"}, "a scale"),
        ({"mask": SEEN}, "a mask"),
        ({"photometric": "palette"}, "a palette"),
    ],
)
def test_without_rasterio_a_misreading_is_refused(tmp_path, monkeypatch, options, cause):
    save_geotiff(tmp_path / "a.tif", np.uint8(BANDS[0]))
    path = save_geotiff(tmp_path / "b.tif", np.uint8(BANDS[0]), **options)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for given in (path, tmp_path):
        with pytest.raises(MissingExtra, match=f"b.tif .*{cause}.*'geo' extra"):
            open_source(given)


def test_without_rasterio_nodata_in_a_sidecar_is_refused(tmp_path, monkeypatch):
    path = save_geotiff(tmp_path / "a.tif", BANDS[0])
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    same(read(path), np.where(BANDS[0] == 7, np.nan, BANDS[0]))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(MissingExtra, match="a nodata value"):
        open_source(path)


def test_a_band_of_data_that_is_marked_as_alpha_is_named(tmp_path):
    path = save_geotiff(tmp_path / "a.tif", np.uint8(BANDS[:4]))
    with pytest.warns(InputWarning, match="band 4 .* alpha"):
        same(read(path), columns(BANDS[:3]))
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [*ALPHA[:3], ColorInterp.undefined]
    same(read(path), columns(BANDS[:4]))
