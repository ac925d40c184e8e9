"""Tables beyond one file or one memory: folders and globs of parts, and Dask's frames."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distl1
from distl1.core.errors import InputError
from distl1.io import own_kind, writers
from distl1.io.readers import open_source
from distl1.io.readers.tables import assembly
from tests.sources import read, same
from tests.table_forms import write_filled

nan = np.nan
TABLE = pd.DataFrame(
    {
        "day": pd.date_range("2020", periods=6, unit="us"),
        "a": [1.5, nan, 3.5, 4.5, nan, 6.5],
        "n": pd.array([100, 200, None, 400, 500, 600], "Int32"),
    }
)
FILLED = TABLE.fillna({"a": 250.0, "n": 250})


def in_parts(folder, ending):
    """The last one is empty, and Spark leaves a mark beside them."""
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    for number, rows in ((2, slice(0, 2)), (10, slice(2, 6)), (11, slice(6, 6))):
        save = getattr(TABLE[rows], f"to_{ending}")
        save(folder / f"part-{number}.{ending}", index=False)
    return folder


def loaded(*paths):
    if paths[0].suffix == ".parquet":
        return pd.concat(map(pd.read_parquet, paths), ignore_index=True)
    return pd.concat((pd.read_csv(p, parse_dates=["day"]) for p in paths), ignore_index=True)


@pytest.mark.parametrize("to", ["csv", "parquet"])
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_parts_come_back_as_parts_or_as_one_file(tmp_path, ending, to):
    folder = in_parts(tmp_path / "in", ending)
    out = tmp_path / "out"
    assert not write_filled(folder, out, 250, format=to)
    assert sorted(path.name for path in out.iterdir()) == [f"part-{n}.{to}" for n in (10, 11, 2)]
    assert not write_filled(str(folder / f"*.{ending}"), tmp_path / f"one.{to}", 250)
    for found in (
        loaded(out / f"part-2.{to}", out / f"part-10.{to}"),
        loaded(tmp_path / f"one.{to}"),
    ):
        pd.testing.assert_frame_equal(found, FILLED, check_dtype=ending == to == "parquet")


def test_the_keys_of_partitions_label_the_rows(tmp_path):
    TABLE.assign(site=list("pppqqq")).to_parquet(tmp_path / "in", partition_cols=["site"])
    for name in ("out", "out.parquet"):
        write_filled(tmp_path / "in", tmp_path / name, 250)
        found = pd.read_parquet(tmp_path / name)
        assert list(found.pop("site")) == list("pppqqq")
        pd.testing.assert_frame_equal(found, FILLED, check_dtype=name == "out")


def test_files_of_the_same_dates_are_told_apart_by_their_names(tmp_path):
    for name in ("oslo.csv", "rome.csv"):
        TABLE.to_csv(tmp_path / name, index=False)
    assert open_source(tmp_path).layout.line_labels("row")[6] == "rome.csv / 2020-01-01"


def test_parts_may_store_a_column_in_different_types(tmp_path):
    (folder := tmp_path / "in").mkdir()
    pq.write_table(pa.table({"a": [1, 2], "b": [None, None]}), folder / "0.parquet")
    pq.write_table(pa.table({"a": [None, 4.5], "b": [5.5, 6.5]}), folder / "1.parquet")
    write_filled(folder, out := tmp_path / "out", 2.5)
    same(read(out), [[1, 2.5], [2, 2.5], [2.5, 5.5], [4.5, 6.5]])
    assert pq.read_schema(out / "0.parquet").field("a").type == pa.int64()


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_part_with_other_columns_is_named(tmp_path, ending):
    folder = in_parts(tmp_path / "in", ending)
    getattr(TABLE.rename(columns={"a": "b"}), f"to_{ending}")(folder / f"z.{ending}", index=False)
    with pytest.raises(InputError, match=rf"z\.{ending} has other columns.*'b'"):
        open_source(folder)


def test_a_bad_cell_is_named_with_its_part(tmp_path):
    (in_parts(tmp_path / "in", "csv") / "z.csv").write_text("day,a,n\n2021-01-01,oops,1\n")
    with pytest.raises(InputError, match=r"z\.csv, line 2: 'oops'"):
        open_source(tmp_path / "in")


def test_bare_matrices_stay_a_series_of_samples(tmp_path):
    for number in range(3):
        np.savetxt(tmp_path / f"{number}.csv", np.full((2, 4), number + 0.5), delimiter=",")
    assert open_source(str(tmp_path / "*.csv")).layout.shape == (3, 2, 4)


def test_a_dask_frame_beyond_memory_is_filled_as_pandas_would_be(monkeypatch):
    rng = np.random.default_rng(0)
    numbers = np.outer(rng.normal(50, 9, 60), [1, 2, 3, 4]) + rng.normal(size=(60, 4))
    numbers[rng.random(numbers.shape) < 0.1] = nan
    table = pd.DataFrame(numbers, pd.date_range("2020", periods=60), list("abcd"))
    table["d"] = table["d"].round().astype("Int64")
    expected = distl1.fill(table)
    monkeypatch.setattr(assembly, "BYTES_IN_MEMORY", 1000)
    result = distl1.fill(frame := dd.from_pandas(table, 4))
    assert result.divisions == frame.divisions and result.dtypes.equals(expected.dtypes)
    pd.testing.assert_frame_equal(result.compute(), expected, check_freq=False)


def test_a_dask_frame_whose_rows_move_is_refused(tmp_path):
    held = [TABLE]
    frame = dd.from_map(lambda _: held[0], [0], meta=TABLE[:0])
    source = open_source(frame)
    held[0] = TABLE[::-1]
    matrix = source.lazy()[0]
    with pytest.raises(InputError, match=r"persist\(\)"):
        own_kind.like(frame, source, matrix).compute()
    with pytest.raises(InputError, match=r"persist\(\)"):
        writers.write_like(source, matrix, tmp_path / "out.csv")
