import json
import os
import pickle
import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from distl1.core.errors import InputError, JobError
from distl1.io.readers import open_source
from distl1.storage import locations
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.sources import ALL, numbers, read, restored, same, values

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
STORES = [{"zarr_format": 2}, {"zarr_format": 3}, {"zarr_format": 3, "shards": (8, 6)}]


@pytest.mark.parametrize("options", STORES)
@pytest.mark.parametrize("dtype", ["u1", ">i4", "f2", "f8"])
def test_a_group_with_any_chunks(tmp_path, options, dtype):
    X, W = numbers(13, 11, dtype=dtype), numbers(13, 11) % 3
    group = zarr.create_group(tmp_path, zarr_format=options["zarr_format"])
    group.create_array("X", data=X, chunks=(4, 3), shards=options.get("shards"))
    group.create_array("W", data=W, chunks=(13, 2))
    for given in ([tmp_path], [group], [group["X"], group["W"]], [tmp_path / "X", tmp_path / "W"]):
        source = pickle.loads(pickle.dumps(open_source(**open_source(*given).origin)))
        assert (source.access, source.chunks, source.mask_chunks) == ("shared", (4, 3), (13, 2))
        assert source.locations[0].startswith(str(tmp_path))
        block, weights = source.read(slice(3, 12), slice(1, 9))
        same(block, np.where(W > 0, X, np.nan)[3:12, 1:9])
        same(weights, W[3:12, 1:9])


@pytest.mark.parametrize("options", STORES)
def test_a_plain_fill_value_is_data(tmp_path, options):
    X = np.zeros((16, 12))
    X[0, 0] = 1
    zarr.create_array(tmp_path, data=X, chunks=(4, 3), fill_value=0, **options)
    same(read(tmp_path), X)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.25, "add_offset": 10, "_FillValue": -32768},
        {"dtype": "f4", "_FillValue": -999.9},
        {"missing_value": 1e20},
    ],
)
def test_what_xarray_writes(tmp_path, zarr_format, encoding):
    coords = {
        "time": pd.date_range("2020", periods=3),
        "y": np.array(list("abcd"), object),
        "z": ("y", [4, 3, 2, 1]),
    }
    array = xr.DataArray(numbers(3, 4, 5), coords, ("time", "y", "x"), "t", {"units": "K"})
    array = array.where(array > 5)
    encoding = {"t": encoding | {"chunks": (2, 3, 2)}}
    array.to_zarr(tmp_path, zarr_format=zarr_format, encoding=encoding, mode="w")
    xr.testing.assert_identical(restored(open_source(tmp_path)), array)
    same(read(tmp_path / "t"), read(array))


def test_nan_beside_a_declared_fill_value(tmp_path):
    zarr.create_array(tmp_path, data=np.array([[np.nan, -9, 1]]), attributes={"_FillValue": -9})
    same(read(tmp_path), [[np.nan, np.nan, 1]])


def test_stores_that_only_this_process_can_read(tmp_path):
    X = numbers(4, 3)
    with zarr.storage.ZipStore(tmp_path / "x.zip", mode="w") as store:
        zarr.create_array(store, data=X)
    zarr.create_array(f"memory://{tmp_path.name}", data=X)
    for given in (zarr.array(X), tmp_path / "x.zip", f"memory://{tmp_path.name}"):
        source = open_source(given)
        assert source.access == "driver"
        same(values(source), X)


def test_a_dask_array_knows_the_store_it_reads(tmp_path):
    zarr.create_array(tmp_path, data=numbers(4, 3))
    assert open_source(da.from_zarr(tmp_path) + 1).locations == (str(tmp_path),)


@pytest.mark.parametrize("damage", ["corrupt", "chunk", "store"])
def test_a_damaged_store_is_never_read_as_zeros(tmp_path, damage):
    path = tmp_path / "x.zarr"
    zarr.create_array(path, data=numbers(4, 4), chunks=(2, 2))
    source = open_source(path)
    source.read(ALL, ALL)
    if damage == "corrupt":
        (path / "c/1/0").write_bytes(b"rubbish")
    else:
        shutil.rmtree(path / "c/1" if damage == "chunk" else path)
    with pytest.raises(JobError, match=r"corrupt or gone.*x\.zarr"):
        source.read(ALL, ALL)


@pytest.mark.parametrize("options", STORES)
@pytest.mark.parametrize("where", ["folder", "bucket"])
def test_a_deleted_chunk_is_told_from_an_empty_one(request, tmp_path, where, options):
    root = str(tmp_path) if where == "folder" else request.getfixturevalue("bucket")
    X = numbers(16, 12)
    X[:8, :6] = 0  # Zarr stores nothing for it.
    store = locations.zarr_store(root, read_only=False)
    array = zarr.create_array(store, name="x", data=X, chunks=(4, 3), **options)
    locations.write_bytes(f"{root}/x/notes 0.0", b"")
    source = open_source(f"{root}/x")
    locations.remove(f"{root}/x/notes 0.0")
    same(values(source), X)
    locations.remove(f"{root}/x/{array.metadata.encode_chunk_key((1, 2 - bool(array.shards)))}")
    if where == "folder":  # File times are coarse, and a file server has a clock of its own.
        for path in tmp_path.rglob("*"):
            os.utime(path, (0, 0))
    with pytest.raises(JobError, match="vanished"):
        source.read(ALL, ALL)


def test_a_pickle_is_never_loaded(tmp_path):
    labels = {"x": np.array(["a", "b"], object)}
    xr.DataArray(numbers(2, 2), labels, ("x", "y")).to_zarr(
        tmp_path, zarr_format=2, consolidated=False
    )
    metadata = json.loads((tmp_path / "x/.zarray").read_text())
    (tmp_path / "x/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickled"):
        open_source(tmp_path)


def test_what_is_no_input(tmp_path):
    with pytest.raises(InputError, match=r"absent\.zarr does not exist"):
        open_source(tmp_path / "absent.zarr")
    zarr.create_group(tmp_path)
    with pytest.raises(InputError, match="no variable is an array"):
        open_source(tmp_path)
    (tmp_path / "zarr.json").write_text("{")
    with pytest.raises(InputError, match="cannot read"):
        open_source(tmp_path)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((10**5, 10**5), (1, 1)), ((10**4, 10**3), (1, 2)), ((10**8, 10**4), (10, 10))],
)
def test_too_many_chunks_are_refused(tmp_path, shape, chunks):
    zarr.create_array(tmp_path, shape=shape, chunks=chunks, dtype="f4")
    with pytest.raises(InputError, match=r"chunks of .* the limit is .* larger chunks"):
        open_source(tmp_path)
