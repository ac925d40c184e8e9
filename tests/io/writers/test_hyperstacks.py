"""Microscopy keeps its axes on the way in and out."""

import numpy as np
import pytest
import tifffile
import zarr

from distl1.io import writers
from distl1.io.readers import open_source
from tests.sources import columns, numbers, restored, same, values

SIZES = {"T": 5, "Z": 3, "C": 2, "Y": 6, "X": 8, "S": 3}
CALIBRATION = {"imagej": {"finterval": 2.5, "unit": "um"}, "ome": {"PhysicalSizeX": 0.25}}


def export(source, path):
    writers.write(source.lazy()[0], source.layout, path, name="imputed")
    return path


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("kind", "axes"),
    [("imagej", axes) for axes in ("TCYX", "TZCYX", "TYX", "ZCYX")]
    + [("ome", axes) for axes in ("TCYX", "CTZYX", "TZYXS")],
)
def test_a_hyperstack(tmp_path, kind, axes, compression):
    stack = numbers(*map(SIZES.get, axes), dtype="u2")
    options = {
        kind: True,
        "metadata": {"axes": axes} | CALIBRATION[kind],
        "compression": compression,
    }
    photometric = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(tmp_path / "in.tif", stack, photometric=photometric, **options)
    source = open_source(tmp_path / "in.tif")
    matrix = columns(np.moveaxis(stack, max(axes.find("T"), 0), 0))
    same(values(source), matrix)
    same(source.read(slice(7, 40), slice(1, 3))[0], matrix[7:40, 1:3])
    assert (source.layout.time_dim is not None) == ("T" in axes)
    with tifffile.TiffFile(export(source, tmp_path / "out.tif")) as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == (kind, axes)
        same(tiff.asarray(), stack)
        assert ("finterval=2.5" if kind == "imagej" else 'PhysicalSizeX="0.25"') in tiff.pages[
            0
        ].description


def test_ome_metadata_leads_to_no_other_file(tmp_path):
    stack = numbers(5, 2, 6, 8, dtype="u2")
    tifffile.imwrite(tmp_path / "other.tif", stack + 1, ome=True, metadata={"axes": "TCYX"})
    link = (
        '<TiffData IFD="0" PlaneCount="10"><UUID FileName="other.tif">urn:uuid:1</UUID></TiffData>'
    )
    xml = tifffile.tiffcomment(tmp_path / "other.tif")
    plain = '<TiffData IFD="0" PlaneCount="10"/>'
    assert plain in xml
    options = {
        "description": xml.replace(plain, link),
        "metadata": None,
        "photometric": "minisblack",
    }
    tifffile.imwrite(tmp_path / "in.tif", stack, **options)
    same(values(open_source(tmp_path / "in.tif")), columns(stack))


@pytest.mark.parametrize("folder", ["", "0"], ids=["image", "converted"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr(tmp_path, zarr_format, folder):
    stack = numbers(2, 5, 6, 8, dtype="u2")
    kinds = {"c": "channel", "t": "time", "y": "space", "x": "space"}
    axes = [{"name": name, "type": kind} for name, kind in kinds.items()]
    levels = [
        {"path": str(i), "coordinateTransformations": [{"type": "scale", "scale": [1, 3, s, s]}]}
        for i, s in enumerate([0.5, 1])
    ]
    ome = {"multiscales": [{"axes": axes, "datasets": levels}]}
    root = zarr.create_group(
        tmp_path / "in.zarr", zarr_format=zarr_format, attributes={"bioformats2raw.layout": 3}
    )
    image = root.create_group(folder) if folder else root
    image.attrs.update(ome if zarr_format == 2 else {"ome": ome})
    image.create_array("0", data=stack, fill_value=0)
    image.create_array("1", data=stack[..., ::2, ::2])
    source = open_source(tmp_path / "in.zarr")
    assert source.shape == (96, 5)
    for array in (restored(source), restored(open_source(export(source, tmp_path / "out.zarr")))):
        same(array, stack)
        assert array.dims == tuple("ctyx") and (array.t[1], array.x[1]) == (3, 0.5)
    written = zarr.open_group(tmp_path / "out.zarr").attrs["ome"]["multiscales"][0]
    assert (written["axes"], written["datasets"][0]["path"]) == (axes, "imputed")
    with tifffile.TiffFile(export(source, tmp_path / "out.tif")) as tiff:
        assert tiff.series[0].axes == "CTYX"
