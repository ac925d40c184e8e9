"""Scratch that is kept, full, damaged, gone, unshared or on S3, and input that goes bad."""

import json
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from distl1.core.errors import Cancelled, InputError, JobError
from distl1.execution.cluster import connect
from distl1.storage import locations
from tests.execution.tools import assert_holds, contents, engine_for, matrix, store
from tests.s3 import bucket, s3_server  # noqa: F401

X = matrix((600, 300))
W = np.where(matrix(X.shape, seed=1) > 30, 2.0, 0.5)
STREAMED = {"memory_limit": "1MiB"}


def driver_only():
    return zarr.create_array({}, data=X, chunks=(50, 300))


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


DAMAGE = {
    "flipped": flip_a_bit,
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "swapped": lambda file: shutil.copy(file.with_name("rows-0-0"), file),
    "deleted": Path.unlink,
    "weights deleted": lambda file: Path(f"{file}.weights").unlink(),
    "folder deleted": lambda file: shutil.rmtree(file.parent),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_scratch_is_an_error_and_is_not_kept(place, tmp_path, damage):
    with (
        pytest.raises(JobError, match=r"cannot read the scratch copy in .*kept"),
        engine_for(driver_only(), W, keep_as=tmp_path / "kept", **place) as engine,
    ):
        DAMAGE[damage](tmp_path / "kept" / "columns-0-0")
        engine.map("columns", contents, None, None)
    assert not (tmp_path / "kept").exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda root: (root / "c/5/0").write_bytes(b"no zstd"),
        lambda root: (root / "c/5/0").unlink(),
        shutil.rmtree,
    ],
    ids=["corrupt chunk", "vanished chunk", "vanished store"],
)
def test_an_input_that_goes_bad_is_an_error(place, tmp_path, damage):
    root, harm = tmp_path / "X", [damage]

    def once(_=None):
        while harm:
            harm.pop()(root)

    options = {"progress": once, "scratch": tmp_path / "scratch"}
    with (
        pytest.raises(JobError, match=r"input is corrupt or gone"),
        engine_for(store(root, X, (50, 300)), **options, **place) as engine,
    ):
        once()
        engine.map("rows", contents, None, None)
    assert not list(tmp_path.glob("scratch/*"))


def test_a_disk_that_fills_up_during_staging(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # An import would leave it truncated.
    source, before = driver_only(), resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(_):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))

    try:
        with (
            pytest.raises(JobError, match=r"cannot write the scratch copy in .*File too large"),
            engine_for(source, progress=fill, keep_as=tmp_path / "kept"),
        ):
            pass
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


def test_a_scratch_that_is_a_file(tmp_path):
    (tmp_path / "file").write_text("mine")
    with (
        pytest.raises(JobError, match="cannot write the scratch copy"),
        engine_for(driver_only(), scratch=tmp_path / "file"),
    ):
        pass
    assert (tmp_path / "file").read_text() == "mine"


def stop_after(blocks):
    def progress(news):
        if news.detail.startswith(f"{blocks} of"):
            raise Cancelled("stop")

    return progress


def staged_blocks(stored, expected, kept):
    """Run to the end, and return how many blocks had to be staged."""
    told = []
    with engine_for(stored, keep_as=kept, progress=told.append, **STREAMED) as engine:
        assert_holds(engine, expected)
    assert not locations.exists(str(kept))
    return len(told[1:])


@pytest.mark.parametrize("remote", [False, True], ids=["disk", "s3"])
def test_a_resume_takes_up_staged_blocks_unless_the_input_changed(
    tmp_path, request, monkeypatch, remote
):
    monkeypatch.setenv("DISTL1_THREADS", "1")
    kept = f"{request.getfixturevalue('bucket') if remote else tmp_path}/kept"
    values = X[:300].copy()
    stored = store(tmp_path / "X", values, (30, 300))
    options = STREAMED | {"memory_limit": "25MiB"} if remote else STREAMED
    monkeypatch.setitem(STREAMED, "memory_limit", options["memory_limit"])

    def interrupt():
        stopping = {"keep_as": kept, "progress": stop_after(1)}
        with pytest.raises(Cancelled), engine_for(stored, **stopping, **STREAMED):
            pass

    every = staged_blocks(stored, values, kept)
    interrupt()
    assert staged_blocks(stored, values, kept) == every - 1
    interrupt()
    values[0, 0] = zarr.open_array(stored)[0, 0] = -5
    assert staged_blocks(stored, values, kept) == every


def test_scratch_from_a_newer_version_is_refused_and_left(tmp_path):
    (tmp_path / "staging.json").write_text(json.dumps({"format": 2}))
    with (
        pytest.raises(InputError, match=r"scratch copy .* upgrade distl1"),
        engine_for(driver_only(), keep_as=tmp_path),
    ):
        pass
    assert (tmp_path / "staging.json").exists()


def test_workers_must_see_the_scratch(client):
    with (
        pytest.raises(JobError, match=r"worker .* does not see the scratch memory://.*`scratch`"),
        engine_for(X, client=client, scratch="memory://driver", progress=pytest.fail),
    ):
        pass
    assert not locations.names("memory://driver")


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs")
@pytest.mark.parametrize("theirs", ["nothing", "other data"])
def test_workers_must_see_the_same_input(client, tmp_path, monkeypatch, theirs):

    store(tmp_path / "driver/X", X, (50, 300))
    store(tmp_path / "workers" / ("X" if theirs == "other data" else "Y"), X + 1, (50, 300))
    client.run(os.chdir, tmp_path / "workers")
    try:
        with (
            monkeypatch.context() as patch,
            pytest.raises(JobError, match="does not see the input /proc/self/cwd/X"),
        ):
            patch.chdir(tmp_path / "driver")
            with engine_for("/proc/self/cwd/X", client=client):
                pass
    finally:
        client.run(os.chdir, Path.cwd())


def test_input_and_scratch_on_s3(bucket):  # noqa: F811
    zarr.create_array(
        locations.zarr_store(f"{bucket}/X", read_only=False), data=X, chunks=(99, 300)
    )
    with connect(workers=1) as client:
        with engine_for(f"{bucket}/X", W, client=client, scratch=f"{bucket}/scratch") as engine:
            assert len(locations.names(f"{bucket}/scratch")) == 1
            assert_holds(engine, X, W)
        with (
            pytest.raises(JobError, match="cannot read the scratch copy in s3://"),
            engine_for(X, client=client, keep_as=f"{bucket}/scratch/kept") as engine,
        ):
            locations.remove(f"{bucket}/scratch/kept/rows-0-0")
            engine.map("rows", contents, None, None)
    assert locations.names(bucket) == ["X"]
