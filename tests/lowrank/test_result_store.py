import functools
import json
import shutil
import threading
import warnings
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from distl1 import InputError, InputWarning, JobError, factorize, load
from tests.helpers import assert_same_fit, files_in, store

pytestmark = pytest.mark.filterwarnings("error::distl1.InputWarning")


def test_a_result_round_trips_and_opens_in_plain_zarr_and_xarray(X, out):
    fit = factorize(X, 2, center="rows", seed=3, ridge=0.1)
    with warnings.catch_warnings(action="error"):
        fit.save(out)
        loaded, group, dataset = load(out), zarr.open_group(out, mode="r"), xr.open_zarr(out)
    assert_same_fit(loaded, fit)
    assert loaded.settings == fit.settings
    header = group.attrs["distl1_result"]
    assert (header["version"], header["complete"], header["settings"]["seed"]) == (4, True, 3)
    for name in ("U", "V", "offset", "history"):
        np.testing.assert_equal(group[name][...], getattr(fit, name))
        np.testing.assert_equal(dataset[name].values, getattr(fit, name))
    assert dataset.U.dims == ("row", "component") and dataset.offset.dims == ("row",)
    assert {path.name for path in out.iterdir()} == {"zarr.json", *group}


@pytest.mark.parametrize("opened", [False, True])
def test_views_reopen_the_input_from_another_directory(X, tmp_path, monkeypatch, opened):
    monkeypatch.chdir(tmp_path)
    store("x.zarr", np.nan_to_num(X, nan=-1))
    data = zarr.open_array("x.zarr") if opened else "x.zarr"
    fit = factorize(data, 2, missing=-1, output="fit.zarr")
    expected = np.asarray(fit.residual())
    monkeypatch.chdir("/")
    np.testing.assert_equal(np.asarray(load(tmp_path / "fit.zarr").residual()), expected)


def test_a_moved_input_is_named_again_and_read_as_before(X, tmp_path, out):
    source = store(tmp_path / "x.zarr", np.nan_to_num(X.T, nan=-1))
    fit = factorize(source, 2, missing=-1, sample_dim=0, output=out)
    moved = shutil.move(source, tmp_path / "moved.zarr")
    np.testing.assert_equal(np.asarray(load(out).reconstruct()), np.asarray(fit.reconstruct()))
    with pytest.raises(InputError, match=r"x\.zarr.*source="):
        load(out).impute()
    for again in (moved, zarr.open_array(moved)[...]):
        np.testing.assert_equal(np.asarray(load(out, source=again).matrix("input")), X)


def test_an_input_from_memory_has_to_be_passed_again(X, out):
    data, W = np.nan_to_num(X, nan=-1), np.random.default_rng(1).random(X.shape) > 0.1
    fit = factorize(data, 2, mask=W, missing=-1, output=out)
    with pytest.raises(InputError, match=r"was in memory.*source="):
        load(out).residual()
    with pytest.raises(InputError, match="had a mask"):
        load(out, source=data)
    with pytest.raises(InputError, match=r"this input is \(10, 40\)"):
        load(out, source=data[:10])
    again = load(out, source=data, mask=W)
    np.testing.assert_equal(np.asarray(again.residual()), np.asarray(fit.residual()))


@pytest.mark.parametrize("center", [None, "rows", "columns"])
@pytest.mark.parametrize("wide", [False, True])
def test_other_data_of_the_same_shape_is_noticed(X, tmp_path, out, center, wide):
    X = (1000 + (X.T if wide else X)).astype(np.float32)
    W = np.random.default_rng(1).choice([0, 0.5, 3], X.shape)
    source, mask = tmp_path / "x.npy", tmp_path / "w.npy"
    np.save(source, X)
    np.save(mask, W)
    factorize(source, 2, mask=mask, center=center, tol=0.01, output=out)
    with warnings.catch_warnings(action="error"):
        load(out, source=X.astype(float), mask=W)
    for other in ({"source": X[::-1]}, {"source": X + 1}, {"mask": W[:, ::-1]}):
        with pytest.warns(InputWarning, match="not the input that was fitted"):
            load(out, **other)
    np.save(source, -X)
    with pytest.warns(InputWarning, match=f"{'column' if wide else 'row'} 0 differs"):
        load(out).residual()


def test_no_password_is_stored(X, tmp_path, out):
    store(tmp_path / "x.zarr", X)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"127.0.0.1:{server.server_port}/x.zarr"
        try:
            fit = factorize(f"http://user:made-up-password@{address}", 2, output=out)
        finally:
            server.shutdown()
    assert fit.summary()["source"] == load(out).summary()["source"] == f"http://{address}"
    assert not any(b"made-up-password" in content for content in files_in(out).values())


def test_load_refuses_what_it_cannot_trust(X, tmp_path, out):
    with pytest.raises(InputError, match="does not exist"):
        load(out)
    with pytest.raises(InputError, match="is no distl1 result"):
        load(store(tmp_path / "x.zarr", X))
    factorize(X, 2, output=out)
    shutil.rmtree(out / "V" / "c")
    with pytest.raises(JobError, match="damaged: V"):
        load(out)
    metadata = json.loads((out / "zarr.json").read_text())
    metadata["attributes"]["distl1_result"] = {"version": 99}
    (out / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        load(out)


def test_a_result_is_replaced_only_with_overwrite(X, out):
    out.mkdir()
    first = factorize(X, 2, center="rows", output=out)
    for write in (lambda: factorize(X, 1, output=out), lambda: first.save(out)):
        with pytest.raises(InputError, match="overwrite=True"):
            write()
    second = factorize(X, 2, output=out, overwrite=True)
    assert_same_fit(load(out), second)
    assert not (out / "offset").exists()
    first.save(out, overwrite=True)
    load(out).save(out, overwrite=True)
    assert_same_fit(load(out), first)


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_overwrite_never_deletes_what_is_no_result(X, tmp_path, out, kind):
    if kind == "zarr":
        store(out, X)
    else:
        file = out if kind == "file" else out / "thesis.tex"
        file.parent.mkdir(exist_ok=True)
        file.write_text("the only copy")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="no distl1 result"):
        factorize(X, 2, output=out, overwrite=True)
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_bad_input_leaves_an_old_result_and_makes_no_new_one(X, tmp_path, out, value):
    factorize(X, 2, output=out)
    bad = store(tmp_path / "bad.zarr", np.full(X.shape, value))
    before = files_in(tmp_path)
    for output in (out, tmp_path / "new.zarr"):
        with pytest.raises(InputError, match=r"infinite|observed"):
            factorize(bad, 2, output=output, overwrite=True)
    assert files_in(tmp_path) == before and not (tmp_path / "new.zarr").exists()


def test_an_output_that_overlaps_the_input_is_always_refused(X, tmp_path, out):
    source, mask = store(tmp_path / "x.zarr", X), store(tmp_path / "w.zarr", np.isfinite(X))
    (tmp_path / "link").symlink_to(source)
    fit = factorize(source, 2, mask=mask, output=out)
    for output in (source, mask, Path(source, "fit"), tmp_path, tmp_path / "link" / "fit"):
        with pytest.raises(InputError, match="overlaps"):
            factorize(zarr.open_array(source), 2, mask=mask, output=output, overwrite=True)
        for result in (fit, load(out)):
            with pytest.raises(InputError, match="overlaps"):
                result.save(output, overwrite=True)
    with pytest.raises(InputError, match="overlaps"):
        factorize(out / "U", 1, output=out, overwrite=True)


def test_a_store_written_as_version_1_stays_readable(out):
    shutil.unpack_archive(Path(__file__).with_name("result-v1.zip"), out)
    table = load(out).reconstruct(labelled=True)
    assert (list(table.index), list(table)) == (list("abcd"), list("xyz"))
    np.testing.assert_allclose(table, np.outer([1, 2, 3, 4], [1, 2, 4]) + np.array([10, 20, 30]))
