import contextlib
import functools
import http.server
import pickle
import subprocess
import sys
import threading

import av
import flask
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from PIL import Image
from werkzeug.serving import make_server

from distl1.core.errors import InputError, JobError, MissingExtra
from distl1.io.readers import open_source
from distl1.storage import locations
from tests.grids import save_days, save_geotiff
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.sources import ALL, columns, numbers, read, same, values

STACK = numbers(3, 8, 8, dtype="u1")
X = columns(STACK)
FILES = ["x.npy", "x.npz", "x.mat", "x3.nc", "x4.nc", "x.csv", "x.mkv", "x.zarr", "group.zarr"]
FILES += ["x.tif"]
FOLDERS = ["images", "images/*.png", "days"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    np.save(folder / "x.npy", X)
    np.savez_compressed(folder / "x.npz", X)
    np.savetxt(folder / "x.csv", X)
    scipy.io.savemat(folder / "x.mat", {"M": X})
    array = xr.DataArray(STACK.astype("i2"), {"time": [1.0, 2, 3]}, ("time", "y", "x"))
    array.to_netcdf(folder / "x3.nc", format="NETCDF3_CLASSIC")
    array.to_netcdf(folder / "x4.nc")
    zarr.create_array(folder / "x.zarr", data=X, chunks=(32, 2), zarr_format=2)
    zarr.create_group(folder / "group.zarr").create_array("X", data=X)
    save_geotiff(folder / "x.tif", STACK, driver="COG")
    save_days(folder / "days", array.to_dataset(name="v"))
    (folder / "images").mkdir()
    with av.open(str(folder / "x.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=1, width=8, height=8, pix_fmt="gray")
        for number, pixels in enumerate(STACK):
            Image.fromarray(pixels).save(folder / "images" / f"{number}.png")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "gray")))
        container.mux(stream.encode())
    return folder


@contextlib.contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_s3(folder, bucket):  # noqa: F811
    fs, path = locations.filesystem(bucket)
    fs.put(f"{folder}/", path, recursive=True)
    for name in FILES + FOLDERS:
        source = open_source(f"{bucket}/{name}")
        same(values(pickle.loads(pickle.dumps(source))), X)
        assert source.locations[0].startswith(bucket)
    source = open_source(f"{bucket}/x.zarr")
    locations.remove(f"{bucket}/x.zarr")
    with pytest.raises(JobError, match="vanished"):
        source.read(ALL, ALL)
    with pytest.raises(InputError, match="does not exist"):
        open_source(f"{bucket}/x.zarr")


def test_no_session_of_a_remote_store_is_left_open(folder, bucket):  # noqa: F811
    fs, path = locations.filesystem(bucket)
    fs.put(f"{folder}/x.zarr/", f"{path}/x.zarr", recursive=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)) as url:
        code = f"""if True:
            import gc, distl1, fsspec
            for root in ("{url}", "{bucket}"):
                distl1.read(root + "/x.zarr")
                fsspec.get_filesystem_class(root.partition(":")[0]).clear_instance_cache()
            gc.collect()
        """
        ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")


@pytest.mark.parametrize(("module", "extra"), [("aiohttp", "http"), ("s3fs", "s3")])
def test_a_url_names_the_extra_that_it_needs(monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtra, match=f"'{extra}' extra"):
        open_source(f"{extra}://127.0.0.1/x.npy")


def test_a_web_server_with_listings_and_without_ranges(folder):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)) as url:
        for name in FILES + FOLDERS:
            same(read(f"{url}/{name}"), X)


def test_a_web_server_with_ranges_and_without_listings(folder):
    app = flask.Flask("files", static_folder=folder, static_url_path="")
    with serving(make_server("127.0.0.1", 0, app, threaded=True)) as url:
        for name in [*FILES, "x.mkv?signature=abc"]:
            same(read(f"{url}/{name}"), X)
        assert open_source(f"{url}/x4.nc").access == "shared"
        with pytest.raises(InputError, match=r"absent\.npy does not exist"):
            open_source(f"{url}/absent.npy?signature=abc")
