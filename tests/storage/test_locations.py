import ntpath
import sys
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest
import zarr

from distl1.core.errors import InputError, MissingExtra
from distl1.storage import locations
from tests.s3 import bucket, s3_server  # noqa: F401


@pytest.fixture(params=["local", "s3"])
def root(request, tmp_path):
    return str(tmp_path) if request.param == "local" else request.getfixturevalue("bucket")


def test_files_are_written_listed_and_removed(root):
    folder, neighbour = locations.join(root, "a[1]"), locations.join(root, "a1", "file")
    assert locations.is_vacant(folder)
    assert locations.read_bytes(locations.join(folder, "file")) is None
    locations.write_bytes(locations.join(folder, "file"), b"content")
    locations.write_bytes(neighbour, b"other")
    assert locations.names(folder) == ["file"]
    assert not locations.is_vacant(folder) and not locations.is_vacant(neighbour)
    locations.remove(folder)
    locations.remove(folder)
    assert not locations.exists(folder)
    assert locations.read_bytes(neighbour) == b"other"


def test_zarr_store_round_trip(root):
    location = locations.join(root, "x.zarr")
    zarr.create_array(locations.zarr_store(location, read_only=False), shape=3, dtype="i4")[:] = 7
    assert list(zarr.open_array(locations.zarr_store(location), mode="r")[:]) == [7, 7, 7]


def test_overlap_follows_links_and_whole_names(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "data")
    data = str(tmp_path / "data")
    assert locations.overlaps(data, str(tmp_path / "link" / "out"))
    assert locations.overlaps(str(tmp_path), f"file://{data}")
    assert not locations.overlaps(data, data + "2")
    assert locations.overlaps("s3://b/x/", "s3a://b/x/y")
    assert not locations.overlaps("s3://b/x", "s3://b/xy")


def test_normalise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert locations.normalise("a/../b.zarr/") == str(tmp_path / "b.zarr")
    with pytest.raises(InputError, match="empty"):
        locations.normalise("")


def test_redact():
    assert locations.redact("https://me:p@ss@127.0.0.1/x?sig=1") == "https://127.0.0.1/x"
    assert locations.redact("/home/a@b/x?.png") == "/home/a@b/x?.png"


@pytest.mark.parametrize(("extra", "module"), [("s3", "s3fs"), ("http", "aiohttp")])
def test_a_url_names_the_extra_that_it_needs(monkeypatch, extra, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtra, match=f"'{extra}' extra"):
        locations.zarr_store(f"{extra}://127.0.0.1/x.zarr")


def test_paths_with_backslashes(monkeypatch):
    monkeypatch.setattr(locations, "Path", PureWindowsPath)
    monkeypatch.setattr(locations, "normalise", str)
    monkeypatch.setattr(locations, "os", SimpleNamespace(path=ntpath))
    assert locations.overlaps(r"C:\data", r"c:\Data\in\x.zarr")
    assert not locations.overlaps(r"C:\data", r"C:\data-2\x.zarr")
    assert locations.join(r"C:\data", "a/b") == r"C:\data\a\b"
    assert locations.relative_names([r"C:\in\a\1.nc", r"C:\in\b\2.nc"], None) == [
        "a/1.nc",
        "b/2.nc",
    ]
