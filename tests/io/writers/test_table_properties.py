"""Random tables, made and read back by each format's own library, change only in their gaps."""

import csv
import datetime
import zipfile
from decimal import Decimal
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment

from distl1.io import own_kind
from distl1.io.readers import open_source
from tests.table_forms import filling, write_filled

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.InputWarning")
SEEDS, ROWS, FILL = range(8), 24, 37.123456789
WORDS = ["Zürich", "a, b", 'say "so"', "x;y", "two\nlines", "R&D <1>", "none", "plain"]


class Column(NamedTuple):
    cells: list  # with None for a gap
    type: pa.DataType
    fill: Any  # what a file's gap must become; ... for anything of the column's type


def random_table(rng, typed=False):
    """`typed` adds what only Parquet and frames can hold."""

    def ints(low, high):
        return rng.integers(low, high, ROWS).tolist()

    words = [WORDS[i % len(WORDS)] for i in rng.permutation(ROWS)]
    days = [datetime.datetime(2020, 1, 1) + datetime.timedelta(n) for n in ints(0, 2_900_000)]
    columns = {
        "cents": Column([n / 100 for n in ints(1001, 9999)], pa.float64(), 37.12),
        "tenths": Column([n / 10 for n in ints(101, 999)], pa.float64(), 37.1),
        "count": Column(ints(100, 999), pa.int16(), 37),
        "account": Column(ints(10**17, 10**17 + 99), pa.int64(), 37),
        "zip": Column([f"0{n}" for n in ints(1000, 9999)], pa.string(), ...),
        "flag": Column([bool(n) for n in ints(0, 2)], pa.bool_(), True),
        "word": Column(words, pa.string(), words[0]),
        "until": Column(days, pa.timestamp("us"), None),
    }
    if typed:
        columns |= {
            "single": Column([n / 4 for n in ints(41, 399)], pa.float32(), ...),
            "price": Column([Decimal(n) / 100 for n in ints(1, 9999)], pa.decimal128(9, 2), ...),
            "kind": Column(words, pa.dictionary(pa.int32(), pa.string()), words[0]),
            "byte": Column(ints(0, 255), pa.uint8(), 37),
        }
    for column in columns.values():
        for row in rng.choice(np.arange(2, ROWS), rng.integers(0, 4)):
            column.cells[row] = None
    names = ["cents", *rng.permutation(list(columns)[1:])[: rng.integers(5, len(columns))]]
    return {str(name): columns[name] for name in rng.permutation(names)}


def check(table, result, as_stored=lambda cell: cell, rounded=True):
    assert list(result) == list(table)
    for name, column in table.items():
        for before, after in zip(column.cells, result[name], strict=True):
            if before is not None:
                assert after == as_stored(before), name
            elif column.fill is ...:
                assert float(str(after).replace(",", ".")) == pytest.approx(FILL, abs=0.2), name
            elif rounded or not isinstance(column.fill, int | float):
                assert after == as_stored(column.fill), name
            else:
                assert after in (FILL, column.fill), name


def as_arrow(table):
    return pa.table({name: pa.array(column.cells, column.type) for name, column in table.items()})


def in_excel(cell):
    """A number of more than 15 digits can only be text there."""
    return str(cell) if type(cell) is int and cell > 10**15 else cell


def read_sheet(path):
    header, *rows = openpyxl.load_workbook(path).worksheets[0].values
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def read_text(path, delimiter, encoding="utf-8-sig"):
    with path.open(encoding=encoding, newline="") as stream:
        header, *rows = csv.reader(stream, delimiter=delimiter)
    return dict(zip(header, zip(*rows, strict=True), strict=True))


@pytest.mark.parametrize("seed", SEEDS)
def test_delimited_text(tmp_path, seed):
    table = random_table(rng := np.random.default_rng(seed))
    delimiter, encoding = ",;\t|"[seed % 4], rng.choice(["utf-8-sig", "cp1252", "utf-16"])
    spell = [str, str.upper, str.lower][seed % 3]

    def text(cell):
        if isinstance(cell, float) and delimiter == ";":
            return str(cell).replace(".", ",")
        return "" if cell is None else spell(str(cell)) if isinstance(cell, bool) else str(cell)

    with (path := tmp_path / "in.csv").open("w", encoding=encoding, newline="") as stream:
        ends, quoting = str(rng.choice(["\n", "\r\n"])), int(rng.integers(2))
        writer = csv.writer(stream, delimiter=delimiter, lineterminator=ends, quoting=quoting)
        writer.writerow(table)
        writer.writerows(zip(*(map(text, column.cells) for column in table.values()), strict=True))
    for ending in ("csv", "tsv", "parquet", "xlsx"):
        assert not write_filled(path, tmp_path / f"out.{ending}")
    check(table, read_text(tmp_path / "out.csv", delimiter, encoding), text)
    check(table, read_text(tmp_path / "out.tsv", "\t", encoding), text)
    check(table, pq.read_table(tmp_path / "out.parquet").to_pydict())
    check(table, read_sheet(tmp_path / "out.xlsx"), in_excel)


@pytest.mark.parametrize("seed", SEEDS)
def test_workbooks(tmp_path, seed):
    table = random_table(rng := np.random.default_rng(seed))
    if "account" in table:
        cells = [cell and str(cell) for cell in table["account"].cells]
        table["account"] = Column(cells, pa.string(), ...)
    book, (top, left) = openpyxl.Workbook(), rng.integers(1, 4, 2).tolist()
    sheet = book.active
    for place, (name, column) in enumerate(table.items(), left):
        for line, value in enumerate([name, *column.cells], top):
            if value is not None or rng.random() < 0.5:
                cell = sheet.cell(line, place, value)
                cell.number_format = "0.00" if name == "cents" else cell.number_format
    sheet.cell(top, left).comment = Comment("checked", "lab")
    (chart := LineChart()).add_data(Reference(sheet, left, top, left, top + ROWS))
    sheet.add_chart(chart)
    book.create_sheet("Sums")["A1"] = "=SUM(Sheet!A1:Z99)" if seed % 2 else "=1+1"
    book.save(path := tmp_path / "in.xlsx")

    warned = write_filled(path, out := tmp_path / "out.xlsx")
    assert ("formulas in 'Sums'" in warned) == bool(seed % 2)
    after = openpyxl.load_workbook(out).active
    found = {c[0].value: c[1:] for c in after.iter_cols(left, None, top)}
    check(table, {name: [cell.value for cell in cells] for name, cells in found.items()})
    assert {cell.number_format for cell in found["cents"]} == {"0.00"}
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(out) as new:
        assert new.namelist() == old.namelist()
        changed = {name for name in old.namelist() if old.read(name) != new.read(name)}
    assert changed <= {"xl/worksheets/sheet1.xml", *["xl/workbook.xml"] * (seed % 2)}
    assert "other sheets ('Sums')" in write_filled(path, tmp_path / "out.parquet")
    check(table, pq.read_table(tmp_path / "out.parquet").to_pydict())


def footer(path):
    file = pq.ParquetFile(path).metadata
    groups = list(map(file.row_group, range(file.num_row_groups)))
    chunks = [(g.num_rows, g.column(i).compression) for g in groups for i in range(g.num_columns)]
    return str(file.schema).partition("\n")[2], file.metadata, file.format_version, chunks


@pytest.mark.parametrize("seed", SEEDS)
def test_parquet(tmp_path, seed):
    table = random_table(rng := np.random.default_rng(seed), typed=True)
    data = as_arrow(table)
    with pq.ParquetWriter(
        path := tmp_path / "in.parquet",
        data.schema,
        version="1.0" if seed == 3 else "2.6",
        compression={name: str(rng.choice(["zstd", "gzip", "none", "lz4"])) for name in table},
        use_deprecated_int96_timestamps=bool(seed % 2),
        store_decimal_as_integer=bool(rng.integers(2)),
        store_schema=bool(rng.integers(2)),
    ) as writer:
        writer.write_table(data, int(rng.integers(5, 30)))
        writer.add_key_value_metadata({"origin": "a survey"})
    out = tmp_path / "out.parquet"
    assert not write_filled(path, out)
    assert footer(out) == footer(path)
    check(table, pq.read_table(out, coerce_int96_timestamp_unit="us").to_pydict(), rounded=False)

    assert "metadata (origin)" in write_filled(path, tmp_path / "out.xlsx")
    stored = read_sheet(tmp_path / "out.xlsx")
    check(table, stored, lambda cell: float(cell) if type(cell) is Decimal else in_excel(cell))


NULLABLE = {pa.int16(): pd.Int16Dtype(), pa.int64(): pd.Int64Dtype(), pa.uint8(): pd.UInt8Dtype()}
FRAMES = {
    "arrow": lambda data: data,
    "record batch": lambda data: data.to_batches()[0],
    "polars": pl.from_arrow,
    "pandas": lambda data: data.to_pandas(types_mapper=NULLABLE.get),
    "pandas on arrow": lambda data: data.to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda data: dd.from_pandas(
        data.to_pandas(types_mapper=(NULLABLE | {pa.bool_(): pd.BooleanDtype()}).get), 3
    ),
}


def held(frame):
    frame = frame.compute() if hasattr(frame, "dask") else frame
    return frame.to_arrow() if isinstance(frame, pl.DataFrame) else pa.table(frame)


@pytest.mark.parametrize("seed", SEEDS[:3])
@pytest.mark.parametrize("library", FRAMES)
def test_frames(tmp_path, library, seed):
    table = random_table(np.random.default_rng(seed), typed=True)
    if library == "dask":
        table.pop("price", None)  # Dask would make text of it.
    source = open_source(frame := FRAMES[library](as_arrow(table)))
    result = own_kind.like(frame, source, *filling(source, 37))
    assert type(result) is type(frame) and held(result).schema.types == held(frame).schema.types
    whole = {n: c._replace(fill=37) if type(c.fill) is float else c for n, c in table.items()}
    check(whole, held(result).to_pydict())
    write_filled(frame, out := tmp_path / "out.parquet", 37)
    check(whole, pq.read_table(out, columns=list(table)).to_pydict())
