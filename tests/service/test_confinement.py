"""Ways out of the root that only a look inside a folder or a file shows."""

import os

import h5py
import numpy as np
import pytest

import distl1
from distl1.core.errors import InputError, JobError
from distl1.service.config import Config
from distl1.service.confinement import inspect
from distl1.service.schemas import Submission

X = np.arange(12.0).reshape(4, 3)


@pytest.fixture
def root(tmp_path):
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


@pytest.fixture
def outside(tmp_path):
    folder = tmp_path / "root-2"  # It shares the root's prefix.
    folder.mkdir()
    with h5py.File(folder / "secret.h5", "w") as file:
        file["X"] = X
    return folder


@pytest.fixture
def check(root):
    config = Config(str(root), root / ".distl1", max_running=1, max_queued=1, job_memory=1)
    return lambda name: inspect(config, name)


@pytest.mark.parametrize("name", ["a", "a/b", "a/b/*.png", "a/**/*.png", "*/*/[0-9].png", "alias"])
def test_a_link_deep_in_a_folder_or_glob_is_found(root, outside, check, name):
    (root / "a/b").mkdir(parents=True)
    (root / "alias").mkdir()
    (root / "alias/inner").symlink_to(root / "a")
    (root / "a/b/loop").symlink_to(root / "a")
    (root / "a/b/1.png").touch()
    (root / "a/b/2.png").symlink_to(root / "a/b/1.png")
    check(name)
    (root / "a/b/3.png").symlink_to(outside / "secret.h5")
    with pytest.raises(InputError, match="outside the service's root"):
        check(name)


def test_a_pipe_is_refused_before_it_can_block(root, check):
    os.mkfifo(root / "X.csv")
    with pytest.raises(InputError, match="pipe"):
        check("X.csv")


def link(file, outside):
    file["deep/X"] = h5py.ExternalLink(outside / "secret.h5", "X")


def virtual(file, outside):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource(outside / "secret.h5", "X", X.shape)
    file.create_virtual_dataset("deep/X", layout)


def raw(file, outside):
    file.create_dataset("deep/X", X.shape, X.dtype, external=[(outside / "secret.h5", 0, X.nbytes)])


@pytest.mark.parametrize("name", ["data.h5", "data.mat", "0.1"])
@pytest.mark.parametrize("refer", [link, virtual, raw])
def test_hdf5_may_not_refer_to_another_file(root, outside, check, refer, name):
    with h5py.File(root / name, "w", userblock_size=512) as file:
        file["own"] = X
        file["soft"] = h5py.SoftLink("/own")
    check(name)
    with h5py.File(root / name, "a") as file:
        refer(file, outside)
    with pytest.raises(InputError, match=r"deep/X.*refers to another file"):
        check(name)


@pytest.mark.parametrize("content", [b"", b"1,2\n3,4\n" * 1000], ids=["empty", "text"])
def test_other_files_pass(root, check, content):
    (root / "X.csv").write_bytes(content)
    assert check("./X.csv") == str(root / "X.csv")


def write_video(path):
    av = pytest.importorskip("av")
    with av.open(str(path), "w") as video:
        stream = video.add_stream("mpeg2video", rate=25, width=32, height=32)
        for shade in range(8):
            frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 20 * shade, "u1"), "rgb24")
            video.mux(stream.encode(frame))
        video.mux(stream.encode())


@pytest.mark.parametrize("suffix", [".avi", ".ts"])
@pytest.mark.parametrize(
    "playlist",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{outside}/clip.mpg\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile door/clip.mpg\n",
    ],
    ids=["hls", "concat"],
)
def test_no_reader_follows_a_playlist(root, outside, playlist, suffix):
    write_video(outside / "clip.mpg")
    assert distl1.read(outside / "clip.mpg").shape[1] == 8
    (root / "door").symlink_to(outside)
    (root / f"list{suffix}").write_text(playlist.format(outside=outside))
    with pytest.raises((InputError, JobError)):
        distl1.read(root / f"list{suffix}")


@pytest.mark.parametrize("name", ["days", "days/*.nc"])
def test_every_file_of_a_series_is_checked(root, outside, check, name):
    (root / "days").mkdir()
    for day in "12":
        with h5py.File(root / f"days/{day}.nc", "w") as file:
            file["X"] = X
    check(name)
    with h5py.File(root / "days/2.nc", "a") as file:
        virtual(file, outside)
    with pytest.raises(InputError, match="refers to another file"):
        check(name)


@pytest.mark.parametrize("sidecar", ["a.tif.msk", "a.tif.aux.xml", "a.tfw"])
@pytest.mark.parametrize("name", ["a.tif", "*.tif"])
def test_a_sidecar_may_not_lead_out(root, outside, check, name, sidecar):
    (root / "a.tif").touch()
    check(name)
    (root / sidecar).symlink_to(outside / "secret.h5")
    with pytest.raises(InputError, match="outside the service's root"):
        check(name)


def test_a_job_cannot_name_another_endpoint():
    job = {"source": "X.zarr", "output": "fit.zarr", "rank": 1}
    Submission(**job)
    with pytest.raises(ValueError, match="storage_options"):
        Submission(**job, storage_options={"endpoint_url": "http://127.0.0.1:1"})
