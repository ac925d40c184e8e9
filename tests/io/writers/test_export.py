import csv
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

from distl1.core.errors import InputError, InputWarning, JobError
from distl1.io import writers
from distl1.io.inputs.layout import Layout
from distl1.io.readers import open_source
from distl1.io.writers import streaming
from distl1.storage import locations
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.sources import columns, numbers, read, restored, same, values

nan = np.nan
OUTPUTS = ["out.zarr", "out.nc", "out.npy", "out.csv", "out.tif", "pictures"]


def export(data, path, *, matrix=None, chunks=(7, 2), name="imputed", sample_dim=None, **options):
    source = open_source(data, sample_dim=sample_dim)
    array = da.from_array(values(source) if matrix is None else matrix, chunks)
    writers.write(array, source.layout, path, name=name, **options)
    return path


@pytest.fixture
def ocean():
    coords = {
        "time": pd.date_range("2020", periods=3),
        "lat": ("lat", [1.5, 2, 3, 4], {"units": "degrees_north"}),
        "site": ["a", "=b", "é", "d", "e"],
        "area": (("lat", "site"), numbers(4, 5)),
        "lead": ("time", pd.to_timedelta([1, 2, 3], "h")),
        "depth": 0.5,
    }
    array = xr.DataArray(numbers(3, 4, 5, dtype="f4"), coords, ("time", "lat", "site"), "sst")
    return array.where(array > 3).assign_attrs(units="K")


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("sample_dim", ["time", "lat"])
def test_xarray_opens_it_with_its_coordinates(tmp_path, ocean, name, sample_dim):
    path = export(ocean, tmp_path / name, sample_dim=sample_dim)
    expected = ocean.rename("imputed").assign_attrs(input_variable="sst")
    written = xr.load_dataarray(path)
    xr.testing.assert_identical(written, expected)
    assert written.dtype == np.float32
    xr.testing.assert_identical(restored(open_source(path)), expected)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_an_outlier_mask_stays_boolean_and_a_table_keeps_its_labels(tmp_path, name):
    frame = pd.DataFrame(numbers(2, 3), ["x", "y"], list("abc"))
    path = export(frame, tmp_path / name, matrix=frame.to_numpy() > 2, name="outliers")
    written = xr.load_dataarray(path).to_pandas().rename_axis(index=None, columns=None)
    pd.testing.assert_frame_equal(written, frame > 2)


@pytest.mark.parametrize("budget", [64, 2**20])
@pytest.mark.parametrize("chunks", [(-1, 1), (1, -1), ((5, 1, 14), 2)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_npy_from_any_chunks(tmp_path, monkeypatch, budget, chunks, axis):
    monkeypatch.setattr(streaming, "BYTES_AT_ONCE", budget)
    X = np.moveaxis(numbers(3, 4, 5), 0, axis)
    same(np.load(export(X, tmp_path / "out.npy", chunks=chunks, sample_dim=axis)), X)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.npy", "out.tif"])
@pytest.mark.parametrize("chunks", [(-1, 2), (1024, -1)])
def test_memory_is_bounded_whichever_way_the_blocks_lie(tmp_path, monkeypatch, name, chunks):
    monkeypatch.setattr(streaming, "BYTES_AT_ONCE", 2**19)
    export(numbers(3, 5, 5), tmp_path / f"imports-{name}")
    array = da.ones((128 * 256, 64), chunks=chunks) + 1
    tracemalloc.start()
    writers.write(array, Layout((64, 128, 256), 0), tmp_path / name, name="imputed")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 2
    assert (read(tmp_path / name) == 2).all()


def test_labels_stay_text_in_csv(tmp_path):
    labels = ["=1+1", "+a", "-2", "@SUM(A1)", " =x", '<b>"é",;']
    frame = pd.DataFrame(-numbers(6, 6) / 7, pd.Index(labels, name="=name"), labels)
    frame.iloc[1, 1] = nan
    with export(frame, tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    guarded = [f"'{label}" for label in labels[:-1]] + labels[-1:]
    assert header == ["'=name", *guarded] and [row[0] for row in rows] == guarded
    pd.testing.assert_frame_equal(
        restored(open_source(tmp_path / "out.csv")), frame, check_exact=True
    )


def test_csv_of_a_matrix_and_of_a_grid(tmp_path, ocean):
    X = np.float32([[0.1, nan, 3], [nan, nan, nan]])
    path = export(X, tmp_path / "bare.csv", sample_dim=0)
    assert path.read_text() == "0.1,NaN,3.0\nNaN,NaN,NaN\n"
    table = pd.read_csv(export(ocean, tmp_path / "grid.csv"), index_col=["lat", "site"])
    assert list(table.columns) == ["2020-01-01", "2020-01-02", "2020-01-03"]
    assert table.index[6] == (2, "'=b")
    same(table, columns(ocean.values))


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_images_come_back_under_their_names(tmp_path, dtype, channels):
    stack = numbers(2, 6, 5, *channels, dtype=dtype) * (1 if dtype == "u1" else 300)
    (tmp_path / "in/day 1").mkdir(parents=True)
    for name, pixels in zip("ab", stack, strict=True):
        tifffile.imwrite(
            tmp_path / f"in/day 1/{name}.tif", pixels, photometric="rgb" if channels else None
        )
    expected = columns(stack).astype(np.float32)
    expected[:3, 1] = nan
    written = open_source(export(tmp_path / "in", tmp_path / "png", matrix=expected - 0.3))
    assert written.layout.line_labels("image") == ["day 1/a.png", "day 1/b.png"]
    same(values(written), expected)
    for name in ("tiff", "stack.tif"):
        same(
            read(export(tmp_path / "in", tmp_path / name, matrix=expected - 0.3, format="tiff")),
            expected - 0.3,
        )


def test_png_scales(tmp_path):
    Image.new("L", (3, 1)).save(photo := tmp_path / "in.png")
    same(read(export(photo, tmp_path / "a.png", matrix=np.array([[-9, 7.6, 300]]))), [[0, 8, 255]])
    residual = np.array([[-255.0, 0, 255]])
    same(read(export(photo, tmp_path / "b.png", matrix=residual, name="residual")), [[0, 128, 255]])
    same(read(export(photo, tmp_path / "c.png", matrix=residual > 0)), [[0, 0, 255]])
    with pytest.warns(InputWarning, match="black is -1 and white is 4"):
        same(read(export([[-1, 0, nan, 4]], tmp_path / "d.png")), [[0, 51, nan, 255]])


def test_a_label_cannot_lead_out_of_the_folder(tmp_path):
    stack = xr.DataArray(numbers(2, 2, 2), {"image": ["../a.png", "b"]}, ("image", "y", "x"))
    export(stack, tmp_path / "out", format="tiff")
    assert sorted(file.name for file in tmp_path.rglob("*.*")) == ["0000.tif", "0001.tif"]


def failing(block, block_id=None):
    if block_id == (0, 2):
        raise OSError(28, "No space left on device")
    return block


@pytest.mark.filterwarnings("ignore:.*rows are labelled by")
@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("remote", [False, True])
def test_an_output_is_replaced_only_when_asked_and_only_whole(tmp_path, request, name, remote):
    folder = request.getfixturevalue("bucket") if remote else str(tmp_path)
    path, X = f"{folder}/{name}", numbers(3, 5, 5)
    options = {"format": "tiff"} if name == "pictures" else {}
    export(X, path, chunks=-1, **options)
    with pytest.raises(InputError, match="overwrite=True"):
        export(X + 1, path, **options)
    broken = da.ones((25, 3), chunks=(25, 1)).map_blocks(failing, dtype=float)
    with pytest.raises(JobError, match="No space left"):
        writers.write(broken, Layout(X.shape, 0), path, name="x", overwrite=True, **options)
    same(read(path), columns(X))
    export(X + 100, path, chunks=-1, overwrite=True, **options)
    same(read(path), columns(X + 100))
    assert locations.names(folder) == [name]


@pytest.mark.parametrize("name", OUTPUTS)
def test_another_kind_of_thing_is_never_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (thesis := tmp_path / name / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="never replaced"):
        export(numbers(3, 5, 5), tmp_path / name, overwrite=True)
    assert thesis.read_text() == "mine"


def test_refusals(tmp_path):
    zarr.create_group(tmp_path / "fit.zarr", attributes={"distl1_result": {}})
    for shape, name, options, cause in [
        ((2, 2), "fit.zarr", {"overwrite": True}, "never replaced"),
        ((2, 2), "out.docx", {}, "no known ending"),
        ((2, 2), "out", {"format": "gif"}, "no format 'gif'"),
        ((2, 2, 2), "out.png", {}, "name a folder"),
        ((2, 2, 2, 2), "out.tif", {}, "no picture"),
    ]:
        with pytest.raises(InputError, match=cause):
            export(numbers(*shape), tmp_path / name, **options)
