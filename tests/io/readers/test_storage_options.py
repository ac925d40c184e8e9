"""`storage_options` reach fsspec, also in a pickled source, and nothing else."""

import pickle

import fsspec
import pytest
import s3fs
import zarr

import distl1
from distl1.core.errors import InputError
from distl1.io.readers import open_source
from tests.grids import CUBE, ocean, save_days, save_geotiff
from tests.helpers import files_in, run
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.sources import columns, read, same, values

FEW, SECRET = CUBE[:3], "hunter2"


@pytest.fixture
def public(tmp_path, bucket, monkeypatch):  # noqa: F811
    """A bucket that anyone may read, and no credentials. Without them nothing is sent."""
    folder = tmp_path / "uploaded"
    zarr.create_array(folder / "x.zarr", data=FEW)
    save_days(folder / "days", ocean(FEW))
    save_geotiff(folder / "cog.tif", FEW.astype("i2"), driver="COG")
    fs = s3fs.S3FileSystem(s3_additional_kwargs={"ACL": "public-read"})
    fs.put(f"{folder}/", bucket, recursive=True)
    fs.chmod(bucket, "public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    s3fs.S3FileSystem.clear_instance_cache()
    yield bucket
    s3fs.S3FileSystem.clear_instance_cache()


def test_a_public_bucket_opens_anonymously(public, tmp_path, capsys):
    with pytest.raises(InputError, match=r"credentials.*anon"):
        open_source(f"{public}/x.zarr")
    days = [f"{public}/days/d{day}.nc" for day in range(3)]
    for given in (
        *(f"{public}/{name}" for name in ("x.zarr", "cog.tif", "days", "days/*.nc")),
        days,
    ):
        source = open_source(given, storage_options={"anon": True})
        same(values(pickle.loads(pickle.dumps(source))), columns(FEW))
    array = zarr.open_array(f"{public}/x.zarr", mode="r", storage_options={"anon": True})
    same(values(pickle.loads(pickle.dumps(open_source(array)))), columns(FEW))
    same(read(**open_source(array).origin), columns(FEW))
    flags = ["--storage-options", "anon=true", "--rank", 1, "-o", tmp_path / "fit"]
    assert run(capsys, "fit", f"{public}/x.zarr", *flags)[0] == 0
    same(distl1.load(tmp_path / "fit").impute(), FEW)


def test_no_secret_is_stored_or_shown(public, s3_server, tmp_path, capsys):  # noqa: F811
    keys = {"key": "me", "secret": SECRET, "client_kwargs": {"endpoint_url": s3_server}}
    array = zarr.open_array(f"{public}/x.zarr", mode="r", storage_options=keys)
    distl1.factorize(array, 1, output=tmp_path / "a")
    distl1.factorize(f"{public}/cog.tif", 1, storage_options=keys, output=tmp_path / "b")
    fit = distl1.load(tmp_path / "a", storage_options=keys)
    same(fit.impute(), FEW)
    fit.save(tmp_path / "c")
    assert fit.source.origin["storage_options"] == {"client_kwargs": {"endpoint_url": s3_server}}
    flags = ["--storage-options", "key=me", "--storage-options", f'{{"secret": "{SECRET}"}}']
    said = [
        run(capsys, "export", tmp_path / "b", tmp_path / "b.npy", "--what", "imputed", *flags),
        run(capsys, "info", f"{public}/absent.npy", *flags),
        run(capsys, "info", f"{public}/x.zarr", "--storage-options", SECRET),
    ]
    assert [code for code, *_ in said] == [0, 2, 2]
    assert SECRET not in f"{said} {fit.summary()} {files_in(tmp_path)}"


def test_store_objects(tmp_path):
    memory = zarr.storage.MemoryStore()
    zarr.create_array(memory, name="deep/X", data=FEW)
    zarr.create_array(tmp_path, data=FEW)
    for store in (
        memory,
        zarr.storage.StorePath(memory, "deep/X"),
        zarr.storage.LocalStore(tmp_path),
        fsspec.get_mapper(str(tmp_path)),
    ):
        same(read(store), columns(FEW))
    with pytest.raises(InputError, match="cannot read the Zarr store"):
        open_source(zarr.storage.LocalStore(tmp_path / "absent"))
    assert not (tmp_path / "absent").exists()
