import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from PIL import Image

from distl1.cli.main import main
from distl1.core.errors import InputError, JobError
from distl1.io.readers import open_source
from distl1.storage import imported
from tests.s3 import bucket, s3_server  # noqa: F401
from tests.sources import ALL, columns, numbers, read, restored, same, values

nan = np.nan
STACK = numbers(5, 6, 7, dtype="u1")


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["import", *map(str, arguments)])
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number, pixels in enumerate(STACK, 8):
        Image.fromarray(pixels).save(folder / f"{number}.png")
    return folder


def test_a_folder_of_images_block_by_block(run, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(imported, "BYTES_PER_BLOCK", 100)
    monkeypatch.setattr(imported, "ENTRIES_PER_CHUNK", 20)
    (folder / "notes.txt").touch()
    code, said = run(folder, out := tmp_path / "out.zarr")
    assert code == 0 and "42 x 5" in said and "warning: skipped 1 of 6" in said
    stored = zarr.open_array(out / "X")
    assert stored.dtype == np.uint8 and stored.chunks == (9, 2)
    same(stored[:], columns(STACK))
    same(xr.open_zarr(out, consolidated=False)["X"], columns(STACK))
    shutil.rmtree(folder)
    back = restored(open_source(out))
    same(back, STACK)
    assert list(back["image"]) == [f"{number}.png" for number in range(8, 13)]


def test_packing_sentinels_weights_and_coordinates_are_kept(run, tmp_path):
    array = xr.DataArray(numbers(3, 4, 5), {"y": [5, 6, 7, 8]}, ("time", "y", "x"), "t")
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    data = xr.Dataset({"t": array.where(array > 3), "trust": (array % 3).astype("u1")})
    data.to_netcdf(path := tmp_path / "in.nc", encoding={"t": packing})
    flags = "--variable t --mask-variable trust --missing 20 --missing 22 --sample-dim y"
    out = tmp_path / "out.zarr"
    assert run(path, out, *flags.split())[0] == 0
    source = open_source(out)
    expected = array.where((array > 3) & (array % 3 > 0) & ~array.isin([10, 11]))
    xr.testing.assert_identical(restored(source), expected)
    same(source.layout.fold(source.read(ALL, ALL)[1]), (expected % 3).fillna(0))
    assert [zarr.open_array(out / name).dtype for name in "XW"] == [np.int16, np.uint8]
    with pytest.raises(InputError, match="imported with 'y'"):
        open_source(out, sample_dim="time")


def test_text_options_a_transposed_table_and_transparency(run, tmp_path):
    (tmp_path / "in.csv").write_text("9\n1:2:3\n4:5,5:-1\n7:8:9\n")
    flags = "--skip-rows 1 --delimiter : --decimal , --header --row-labels --missing -1"
    assert run(tmp_path / "in.csv", tmp_path / "a", *flags.split(), "--sample-dim", 0)[0] == 0
    same(read(tmp_path / "a"), [[5.5, 8], [nan, 9]])
    (tmp_path / "clear").mkdir()
    Image.fromarray(np.uint8([[[7, 255], [8, 0]]])).save(tmp_path / "clear/1.png")
    assert run(tmp_path / "clear", tmp_path / "b")[0] == 0
    same(read(tmp_path / "b"), [[7], [nan]])


def test_overwrite_and_overlap(run, folder, tmp_path):
    out = tmp_path / "out.zarr"
    assert run(folder, out)[0] == 0
    (tmp_path / "link").symlink_to(folder)
    zarr.create_array(tmp_path / "other.zarr", data=STACK)
    for arguments, cause in [
        ((folder, out), "--overwrite"),
        ((out, out, "--overwrite"), "overlaps"),
        ((folder, tmp_path / "link/in.zarr"), "overlaps"),
        ((folder / "*.png", tmp_path, "--overwrite"), "overlaps"),
        ((folder, tmp_path / "other.zarr", "--overwrite"), "never replaced"),
        ((tmp_path / "absent", out, "--overwrite"), "does not exist"),
    ]:
        code, said = run(*arguments)
        assert code == 2 and cause in said and said.count("\n") == 1
    (folder / "12.png").write_bytes((folder / "12.png").read_bytes()[:60])
    assert run(folder, out, "--overwrite")[0] == 1
    same(read(out), columns(STACK))
    assert run(folder / "?.png", out, "--overwrite")[0] == 0
    same(read(out), columns(STACK[:2]))
    assert not list(tmp_path.glob(".*"))


def test_a_half_written_or_damaged_store_is_refused(folder, tmp_path):
    def stop(done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        imported.write(open_source(folder), str(half := tmp_path / "half"), stop)
    for path in (half, half / "X"):
        with pytest.raises(InputError, match="unfinished"):
            open_source(path)
    imported.write(open_source(folder), str(whole := tmp_path / "whole"), print)
    (whole / "X/c/0/0").unlink()
    with pytest.raises(JobError, match="c/0/0"):
        read(whole)


def test_into_a_bucket(run, folder, bucket):  # noqa: F811
    assert run(folder, f"{bucket}/in.zarr")[0] == 0
    same(read(f"{bucket}/in.zarr"), columns(STACK))


def test_format_version_1_stays_readable_and_a_newer_one_is_refused(tmp_path):
    path = shutil.copytree(Path(__file__).with_name("imported_v1"), tmp_path / "store")
    source = open_source(path)
    same(values(source), [[10, 12], [10.5, nan], [11, 13], [nan, 13.5]])
    same(source.read(ALL, ALL)[1], [[1, 2], [1, 0], [1, 1], [0, 1]])
    array = restored(source)
    assert array.dims == ("time", "y", "x") and list(array["y"]) == ["north", "south"]
    assert array["time"][1] == np.datetime64("2020-01-02") and array.attrs == {"units": "K"}
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["distl1_import"]["version"] = 4
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="format version 4"):
        open_source(path)
