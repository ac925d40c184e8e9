"""Tables and sparse input on the command line."""

import json

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

import distl1
from tests.helpers import run


def test_the_summary_names_the_columns_that_were_read_and_left_out(capsys, tmp_path, out):
    (path := tmp_path / "t.csv").write_text("id,lead,zinc\ns1,ND,1\ns2,ND,2\ns3,6,3\ns4,8,4\n")
    code, _, log = run(capsys, "fit", path, "--rank=1", "-o", out)
    assert code == 2 and "'ND'" in log and "--missing" in log
    for command in (["info", path], ["fit", path, "--rank=1", "-o", out]):
        text = run(capsys, *command, "--missing", "ND", "--missing", "-9")[1]
        lines = [" ".join(line.split()) for line in text.splitlines()]
        assert {"shape 4 x 2", "columns read lead, zinc", "label columns id"} <= {*lines}
    assert json.loads(run(capsys, "info", out, "--json")[1])["columns_read"] == ["lead", "zinc"]


def test_the_summary_says_what_the_errors_of_a_mixed_table_count_in(capsys, tmp_path):
    size = np.random.default_rng(0).normal(np.arange(10, 50)[:, None], 0.5, (40, 3))
    pd.DataFrame(size * [1, 100, 1e4], columns=list("abc")).to_csv(tmp_path / "t.csv", index=False)
    text = run(capsys, "fill", tmp_path / "t.csv", tmp_path / "filled.csv")[1]
    assert "error units each column's spread" in " ".join(text.split())


def test_the_summary_names_the_array_that_was_chosen(capsys, tmp_path):
    np.savez(tmp_path / "x.npz", readings=np.ones((3, 2)), times=np.arange(2))
    assert (
        json.loads(run(capsys, "info", tmp_path / "x.npz", "--json")[1])["variable"] == "readings"
    )


def test_a_long_table_is_fitted_and_exported_with_its_labels(capsys, tmp_path, out):
    matrix = pd.DataFrame(np.outer([1, 2, 3, 4], [1, 2, 4]), list("pqrs"), list("abc"))
    entries = matrix.rename_axis(index="user", columns="item").stack().rename("rating")
    entries[:-1].to_csv(path := tmp_path / "long.csv")
    flags = "--long", "user", "item", "rating", "--rank=1", "--json"
    summary = json.loads(run(capsys, "fit", path, *flags, "-o", out)[1])
    assert (summary["columns_read"], summary["label_columns"]) == (["rating"], ["user", "item"])
    assert run(capsys, "export", out, tmp_path / "filled.csv", "--what=imputed")[0] == 0
    filled = pd.read_csv(tmp_path / "filled.csv", index_col="user").rename_axis(None)
    pd.testing.assert_frame_equal(filled, matrix.astype(float))


def test_sparse_input_is_imported_with_its_answer(capsys, tmp_path):
    scipy.io.mmwrite(path := tmp_path / "x.mtx", scipy.sparse.eye_array(3).tocoo())
    code, _, log = run(capsys, "import", path, store := tmp_path / "x.zarr")
    assert code == 2 and "--absent" in log
    assert run(capsys, "import", path, store, "--absent=missing")[0] == 0
    fitted = run(capsys, "fit", store, "--rank=1", "-o", tmp_path / "fit.zarr", "--json")[1]
    assert json.loads(fitted)["observed"] == 3


def test_rounding_to_a_tables_decimals_takes_no_fill_beyond_the_bounds(capsys, tmp_path):
    table = pd.DataFrame(np.arange(40.0)[:, None] * [0.11, 0.23, 0.37] - [1, 0, 0], None, [*"abc"])
    table.loc[:9, "a"] = np.nan  # These would be below zero.
    given, filled = tmp_path / "t.csv", tmp_path / "filled.csv"
    (table + np.array([0, 1, 1])).to_csv(given, index=False, float_format="%.2f")
    assert run(capsys, "fill", given, filled, "--bounds", "0.004", "none")[0] == 0
    assert 0.004 <= pd.read_csv(filled)["a"][:10].min() <= 0.01


def test_info_describes_the_saved_model_of_a_fill(capsys, tmp_path):
    model = distl1.learn_fill(np.outer(np.arange(1.0, 41), np.arange(1.0, 5)))
    model.save(path := tmp_path / "model.zarr")
    assert "state model of a fill" in " ".join(run(capsys, "info", path)[1].split())
    found = json.loads(run(capsys, "info", path, "--json")[1])
    assert found["held_out"] == model.summary()["held_out"]
