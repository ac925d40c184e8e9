import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

import distl1
from distl1.core.errors import InputError, InputWarning
from distl1.io.readers import open_source
from tests.sources import numbers, read, restored, same, values

nan = np.nan
MISSING = np.array([[0, nan, 2], [nan, nan, nan], [4, 5, nan], [nan, 6, 7]])
ROWS, COLUMNS = np.nonzero(~np.isnan(MISSING))
ENTRIES = scipy.sparse.coo_array((MISSING[ROWS, COLUMNS], (ROWS, COLUMNS)), MISSING.shape)


def save_anndata(root, matrix, text):
    """As the package `anndata` lays it out. `text` makes an array of strings."""
    root.attrs["encoding-type"] = "anndata"
    for path, part in {"X": matrix, "layers/counts": matrix * 2}.items():
        if isinstance(part, np.ndarray):
            root[path] = part
            continue
        group = root.require_group(path)
        group.attrs.update({"encoding-type": f"{part.format}_matrix", "shape": part.shape})
        for name in ("data", "indices", "indptr"):
            group[name] = getattr(part, name)
    for axis, name, labels in (("obs", "_index", "pqrs"), ("var", "gene", "xyz")):
        root.require_group(axis).attrs["_index"] = name
        root[f"{axis}/{name}"] = text(list(labels))
    root["obsm/spatial"] = numbers(4, 2)


def saved(kind, folder, matrix=ENTRIES):
    path = folder / f"matrix.{kind}"
    if kind == "npz":
        scipy.sparse.save_npz(path, matrix.tocsc())
    elif kind == "mat":
        scipy.io.savemat(path, {"A": matrix.tocsc()})
    elif kind.startswith("mtx"):
        with (gzip.open if kind == "mtx.gz" else open)(path, "wb") as file:
            scipy.io.mmwrite(file, matrix)
    elif kind == "h5ad":
        with h5py.File(path, "w") as root:
            stored = matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix
            save_anndata(root, stored, lambda names: np.array(names, h5py.string_dtype()))
    elif kind == "zarr":
        save_anndata(zarr.open_group(path), matrix.tocsc(), lambda names: np.array(names, "T"))
    else:
        return matrix.asformat(kind)
    return path


@pytest.mark.parametrize(
    "kind", ["coo", "csr", "csc", "lil", "npz", "mtx", "mtx.gz", "mat", "h5ad", "zarr"]
)
def test_absent_is_asked_for_and_a_stored_zero_is_observed(tmp_path, kind):
    data = saved(kind, tmp_path)
    with pytest.raises(InputError, match=r"zero or missing.*absent="):
        read(data)
    same(read(data, absent="missing"), MISSING)
    same(read(data, absent="zero"), np.nan_to_num(MISSING))


def test_a_diagonal_keeps_its_zeros():
    matrix = scipy.sparse.dia_matrix(([[0, 2], [9, 3]], [0, 1]), (2, 2))
    same(read(matrix, absent="missing"), [[0, 3], [nan, 2]])


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_anndata_gives_x_with_its_names_and_the_rest_on_request(tmp_path, kind):
    path = saved(kind, tmp_path)
    table = restored(open_source(path, variable="layers/counts", absent="missing"))
    same(table, 2 * MISSING)
    assert (list(table.index), list(table), table.columns.name) == ([*"pqrs"], [*"xyz"], "gene")
    same(read(path, variable="obsm/spatial"), numbers(4, 2))


def test_a_dense_x_in_anndata_needs_no_answer(tmp_path):
    source = open_source(saved("h5ad", tmp_path, MISSING))
    same(values(source), MISSING)
    assert source.layout.line_labels("column") == list("xyz")


def test_a_pair_that_is_stored_twice_gets_its_median():
    matrix = scipy.sparse.coo_array(([1, 50, 2, 7], ([0, 0, 0, 1], [1, 1, 1, 0])))
    with pytest.warns(InputWarning, match="1 pair occurs more than once") as caught:
        same(read(matrix, absent="missing"), [[nan, 2], [7, nan]])
    assert "tests" in Path(caught[0].filename).parts[-3:]  # The caller's line, not the reader's.


def test_indices_outside_the_matrix_are_refused(tmp_path):
    with h5py.File(path := saved("h5ad", tmp_path), "r+") as root:
        root["X/indices"][0] = 99
    with pytest.raises(InputError, match="indices"):
        read(path, absent="zero")


@given(st.data(), st.sampled_from([0, 1]))
def test_any_block(data, axis):
    X = np.where(numbers(7, 9) % 3 == 1, numbers(7, 9), nan)
    source = open_source(
        scipy.sparse.csr_array(np.nan_to_num(X)), absent="missing", sample_dim=axis
    )
    X = X if axis else X.T
    box = tuple(slice(*(data.draw(st.integers(0, n)) for _ in "ab")) for n in X.shape)
    same(source.read(*box)[0], X[box])


def test_a_huge_matrix_is_never_made_dense():
    matrix = scipy.sparse.coo_array(([3.0], ([999_999], [999_998])), (10**6, 10**6))
    corner = slice(10**6 - 2, None)
    same(open_source(matrix, absent="zero").read(corner, corner)[0], [[0, 0], [3, 0]])


def test_the_fit_is_that_of_the_dense_form(tmp_path):
    X = np.outer(np.arange(1.0, 13), np.arange(1.0, 11))
    X[numbers(12, 10) % 4 == 0] = nan
    path = saved("mtx", tmp_path, scipy.sparse.coo_array(np.nan_to_num(X)))
    fit = distl1.factorize(path, 1, absent="missing", output=tmp_path / "fit.zarr")
    np.testing.assert_allclose(fit.U, distl1.factorize(X, 1).U, rtol=1e-12)
    filled = np.asarray(distl1.load(tmp_path / "fit.zarr").impute())
    np.testing.assert_allclose(filled, np.outer(np.arange(1, 13), np.arange(1, 11)), rtol=1e-5)


def matrix_market(folder, text):
    (path := folder / "matrix.mtx").write_text(f"%%MatrixMarket matrix {text}")
    return path


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate real general\n2 2 2\n1 1 7.5D+02\n2 1 +2", [[750, nan], [2, nan]]),
        ("coordinate real general\n% a\n\n1 2 2\n1 1 NaN\n% b\n1 2 3\n\n", [[nan, 3]]),
        ("coordinate integer general\n1 2 2\n1 1 1e3\n1 2 7.5", [[1000, 7.5]]),
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1", [[1, 1], [1, nan]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 3", [[nan, -3], [3, nan]]),
        ("coordinate real general\n1 2 0", [[nan, nan]]),
    ],
)
def test_matrix_market_entries(tmp_path, text, expected):
    same(read(matrix_market(tmp_path, text), absent="missing"), expected)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_a_dense_matrix_market_file_needs_no_answer(tmp_path, symmetry):
    X = numbers(4, 4)
    X = {"general": X[:3], "symmetric": X + X.T, "skew-symmetric": X - X.T}[symmetry]
    scipy.io.mmwrite(path := tmp_path / "matrix.mtx", X, symmetry=symmetry)
    same(read(path), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 3\n1 1 1\n2 1 7,5\n2 2 1", "line 4: .*'2 1 7,5'"),
        ("coordinate real general\n2 2 1\n1 1 1 250", "line 3: expected row, column, value"),
        ("coordinate pattern general\n2 2 1\n1 1 5", "line 3: expected row, column, not"),
        ("coordinate real general\n2 2 99999999999\n1 1 5", "99,999,999,999 entries, but holds 1"),
        ("coordinate real general\n2 2 1\n0 1 5", "row 0, but they count from 1 to 2"),
        ("coordinate real general\n2 2\n", "line 2: .*rows, columns, entries"),
        ("coordinate real symmetric\n2 3 0", "must be square"),
        ("coordinate complex general\n1 1 1\n1 1 5 5", "not complex"),
        ("coordinates real general\n1 1 0", "line 1: expected a line such as"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(matrix_market(tmp_path, text), absent="missing")


def test_a_sparse_array_of_three_dimensions_is_refused():
    with pytest.raises(InputError, match="two dimensions"):
        read(scipy.sparse.coo_array(np.ones((2, 2, 2))), absent="missing")


@pytest.mark.parametrize(
    "text",
    [
        "a,2001,2002\nb,2001,3\nb,2002,4\n",
        "1,Big,2002\n2,Big,3\n2,Up,4\n",
        "a,x,2002,so,good\nb,x,3,,\nb,y,4,,\n",
        "u,i,v\na, x,2002\nb,x ,3\nb,y ,4\n",
        "Ratings,,\nu,i,v\na,x,2002\nb,x,3\nb,y,4\n",
        '"u","i","v"\n"1","a","x",2002\n"2","b","x",3\n"3","b","y",4\n',
    ],
)
def test_a_long_table_keeps_its_first_entry(tmp_path, text):
    (path := tmp_path / "long.csv").write_text(text)
    same(read(path, long=(1, 2, 3) if '"' in text else (0, 1, 2)), [[2002, nan], [3, 4]])


def test_a_long_table_without_a_header_may_start_with_gaps(tmp_path):
    (path := tmp_path / "long.csv").write_text("a,x,NA\nb,x,\nb,y,4\nc,y,5\n")
    same(read(path, long=(0, 1, 2)), [[nan, nan], [nan, 4], [nan, 5]])


@pytest.mark.parametrize("long", [(0, 1, 2), ("u", "i", "v")])
def test_a_first_entry_without_a_number_is_not_the_header(tmp_path, long):
    (path := tmp_path / "long.csv").write_text("u,i,v\na,x,#DIV/0!\nb,x,3\nb,y,4\n")
    with pytest.warns(InputWarning, match="line 2: skipped"):
        assert open_source(path, long=long).layout.name == "v"


PRODUCT = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
RATINGS = pd.DataFrame(
    [(f"film {i}", j, PRODUCT[i, j]) for i, j in np.ndindex(PRODUCT.shape)], columns=[*"fuv"]
)


@pytest.mark.parametrize("sample_dim", [0, 1])
def test_new_columns_in_a_long_table_are_matched_by_label(sample_dim):
    long = ("f", "u", "v") if sample_dim else ("u", "f", "v")
    fit = distl1.factorize(open_source(RATINGS, long=long, sample_dim=sample_dim), 1)
    new = pd.DataFrame({"f": ["film 6", "film 2", "a new film"], "u": 9, "v": [70, 30, 5]})
    with pytest.warns(InputWarning, match="lacks 1 of .*'a new film'"):
        found = fit.transform(new, long=long)
    np.testing.assert_allclose(fit.U @ found[0], 10 * PRODUCT[:, 0], rtol=1e-6)
    with pytest.raises(InputError, match="none of the long table's labels"):
        fit.transform(RATINGS.assign(f=RATINGS.f + "!"), long=long)


def test_one_sparse_column_is_transformed():
    fit = distl1.factorize(PRODUCT, 1)
    found = fit.transform(scipy.sparse.coo_array(([10.0, 30], ([0, 2],)), (8,)), absent="missing")
    np.testing.assert_allclose(fit.U @ found[0], 10 * PRODUCT[:, 0], rtol=1e-6)


def test_a_matrix_in_coordinate_form_is_filled():
    matrix = scipy.sparse.coo_array(np.where(PRODUCT == 48, 0, PRODUCT))
    np.testing.assert_allclose(distl1.fill(matrix, absent="missing"), PRODUCT, rtol=1e-2)


def test_load_says_how_to_pass_a_sparse_input_or_a_long_table(tmp_path):
    distl1.factorize(open_source(RATINGS, long=(0, 1, 2)), 1).save(tmp_path / "fit.zarr")
    with pytest.raises(InputError, match=r"read\(X, absent="):
        distl1.load(tmp_path / "fit.zarr", source=scipy.sparse.csr_array(PRODUCT))
    with pytest.raises(InputError, match=r"read\(X, long="):
        distl1.load(tmp_path / "fit.zarr", source=RATINGS[:3].assign(u=[0.5, 1, 2]))
