"""A sparse input on its way into an imported store, and its fit on the way out."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr

import distl1
from distl1.core.errors import InputError, JobError
from distl1.io.writers import importing
from tests.problems import corrupted, sparse_form
from tests.sources import same

X = corrupted((40, 25), 2, missing=0.4)[0]
USERS, FILMS = [f"=user {i:02}" for i in range(40)], np.arange(25) * 10


def long_table():
    wide = pd.DataFrame(X, pd.Index(USERS, name="user"), pd.Index(FILMS, name="film"))
    return wide.stack().dropna().rename("stars").reset_index()


def whole(source):
    return source.read(slice(None), slice(None))


@pytest.fixture(scope="module", params=["film", "user"])
def fit(request):
    axis = ["user", "film"].index(request.param)
    source = distl1.read(long_table(), long=("user", "film", "stars"), sample_dim=axis)
    return distl1.factorize(source, 2, scale="rows", bounds=(-4, 4))


@pytest.mark.parametrize(
    ("what", "threshold"), [("residual", None), ("outliers", None), ("outliers", 9)]
)
def test_each_long_format_holds_the_dense_view_with_its_labels(fit, tmp_path, what, threshold):
    view = np.asarray(fit.residual() if what == "residual" else fit.outliers(threshold))
    rows, columns = np.nonzero(view if what == "outliers" else ~np.isnan(view))
    for ending in ("csv", "tsv", "parquet", "mtx", "npz"):
        fit.export(path := tmp_path / f"view.{ending}", what, threshold=threshold, long=True)
        if ending in ("mtx", "npz"):
            found = (scipy.io.mmread if ending == "mtx" else scipy.sparse.load_npz)(path).tocoo()
            assert found.shape == X.shape
            same([found.row, found.col], [rows, columns])
            values = found.data
        else:
            delimiter = {"csv": ",", "tsv": "\t"}.get(ending)
            table = pd.read_csv(path, sep=delimiter) if delimiter else pd.read_parquet(path)
            assert list(table) == ["user", "film", what]
            assert list(table.user) == ["'" * bool(delimiter) + USERS[row] for row in rows]
            same(table.film, FILMS[columns])
            values = table[what]
        np.testing.assert_allclose(1.0 * values, view[rows, columns], atol=1e-12)
    with np.load(tmp_path / "view.npz") as arrays:
        assert (list(arrays["row_labels"]), list(arrays["column_labels"])) == (USERS, list(FILMS))
    assert '% row 40 "=user 39"\n% column 1 "0"\n' in (tmp_path / "view.mtx").read_text()


def test_a_small_table_stays_wide_and_a_full_view_is_never_long(fit, tmp_path):
    fit.export(tmp_path / "wide.csv", "residual")
    assert pd.read_csv(tmp_path / "wide.csv", index_col=0).shape == X.shape
    fit.export(tmp_path / "none.npz", "outliers", threshold=1e9)
    assert scipy.sparse.load_npz(tmp_path / "none.npz").nnz == np.sum(abs(X) > 4)
    with pytest.raises(InputError, match="for the residual or the outliers of a sparse input"):
        fit.export(tmp_path / "full.mtx")
    with pytest.raises(InputError, match=r"\.csv, \.tsv or \.parquet"):
        fit.export(tmp_path / "long.npy", "residual", long=True)


@pytest.mark.parametrize("ending", ["npy", "nc", "zarr", "csv", "parquet", "tif"])
def test_a_view_that_cannot_fit_the_disk_is_refused(fit, tmp_path, monkeypatch, ending):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 3000))
    with pytest.raises(InputError, match=r"takes at least .* has room for"):
        fit.export(tmp_path / f"full.{ending}")
    assert not list(tmp_path.iterdir())


WEIGHTS = np.random.default_rng(0).integers(0, 4, X.shape) / 2


@pytest.mark.parametrize(
    "mask", [None, WEIGHTS, WEIGHTS[:, :1], WEIGHTS > 0, scipy.sparse.csr_array(WEIGHTS)]
)
@pytest.mark.parametrize("axis", [0, 1])
def test_lines_and_an_import_hold_what_the_dense_blocks_hold(tmp_path, mask, axis):
    given = distl1.read(sparse_form(X.round()), mask, absent="missing", missing=1, sample_dim=axis)
    values, weights = whole(given)
    importing.write(given, str(tmp_path / "store"))
    for source in (given, distl1.read(tmp_path / "store")):
        assert source.sparse
        same(whole(source)[0], values)
        same(source.read(slice(None), slice(3, 5))[0], values[:, 3:5])
        for side, turn in (("rows", np.asarray), ("columns", np.transpose)):
            lines, found = source.read_lines(side, 2, 19)
            same(lines.dense(), turn(values)[2:19])
            assert (found is None) == (weights is None)
            if found is not None:
                same(found.dense(), turn(np.where(np.isnan(values), np.nan, weights))[2:19])


def test_an_infinite_entry_is_named():
    source = distl1.read(sparse_form(np.where(X[30, 7] == X, np.inf, X)), absent="missing")
    with pytest.raises(InputError, match="infinite value at row 30, column 7"):
        source.read_lines("columns", 5, 9)


@pytest.fixture
def store(tmp_path):
    """It is of `long_table`, with `WEIGHTS`."""
    shutil.unpack_archive(Path(__file__).with_name("imported-v3.zip"), tmp_path / "store")
    return tmp_path / "store"


def test_an_import_of_version_3_stays_readable(store):
    assert json.loads((store / "zarr.json").read_text())["attributes"]["distl1_import"] == {
        "version": 3,
        "sparse": True,
        "complete": True,
    }
    values, weights = whole(source := distl1.read(store))
    np.testing.assert_allclose(values, np.where(WEIGHTS > 0, X, np.nan))
    same(weights, WEIGHTS * ~np.isnan(X))
    assert source.layout.line_labels("row") == USERS
    with pytest.raises(InputError, match="imported with absent='missing'"):
        distl1.read(store, absent="zero")


@pytest.mark.parametrize(
    ("part", "cause"), [("places", "outside the matrix"), ("starts", "order"), ("X", "vanished")]
)
def test_a_damaged_import_is_an_error(store, part, cause):
    if part == "X":
        (store / "columns/X/c/0").unlink()
    else:
        zarr.open_array(store / "columns" / part)[3] = 10**6
    with pytest.raises(JobError, match=f"corrupt or gone at columns 0-24.*{cause}"):
        distl1.read(store).read_lines("columns", 0, 25)


@pytest.mark.parametrize("name", ["filled.npy", "filled.zarr", "filled.csv"])
def test_a_fill_that_cannot_fit_the_disk_is_refused(tmp_path, name):
    diagonal = scipy.sparse.eye_array(2_000_000, format="coo")
    with pytest.raises(InputError, match=r"at least .* GiB.*fit\.predict"):
        distl1.fill(diagonal, absent="missing", output=tmp_path / name)
    assert not list(tmp_path.iterdir())
