"""Parquet files, read a few columns at a time."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import ParquetTable
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import transposed
from distl1.io.readers.tables import assembly, columns
from distl1.io.readers.tables.columns import Column, Sorter
from distl1.io.readers.tables.frames import pandas_column
from distl1.io.readers.tables.labels import level_of


def open_file(file: InputFile, options: ReadOptions) -> StoredArray:
    with file.open() as stream:
        parquet = require("pyarrow.parquet", "tables").ParquetFile(stream)
        names = parquet.schema_arrow.names
        if not parquet.metadata.num_rows:
            raise ValueError("it has no rows")
        if len(set(names)) < len(names):
            raise ValueError("two of its columns have the same name")
        if options.long:
            chosen = [names[position] for position in assembly.long_columns(names, options)]
            row, column, value = _columns(parquet, chosen)
            stored = columns.long_table(row, column, value, options)
            return replace(stored, locations=(file.location,))
        return _wide(file, parquet, options)


def _wide(file: InputFile, parquet: Any, options: ReadOptions) -> StoredArray:
    schema, rows = parquet.schema_arrow, parquet.metadata.num_rows
    # pandas stores its index after the columns, or describes it if it is a range.
    kept = (schema.pandas_metadata or {}).get("index_columns", ())
    index_names = [name for name in kept if name in schema.names]
    names = [name for name in schema.names if name not in index_names]
    index = [column.as_level() for column in _columns(parquet, index_names)]
    for span in (item for item in kept if isinstance(item, dict)):
        labels = range(span["start"], span["stop"], span["step"])
        if len(labels) == rows and (span["name"] or labels != range(rows)):
            index.append(Column(name=span["name"], values=np.array(labels)).as_level())

    sorter, numbers = Sorter(names, options), assembly.Collector(file)
    for values in sorter.numbers(_columns(parquet, names)):
        numbers.append(values.astype(float)[None])
    stored = numbers.stored(rows)
    if stored.access == "memory":
        stored = replace(stored, array=stored.array.T, layout=Layout(stored.array.T.shape))
    else:
        stored = transposed(stored)
    read = [names[position] for position in sorter.positions]
    stored = assembly.wide_table(stored, index + sorter.index, [level_of(read)])
    return replace(stored, table=ParquetTable(open=file.open, columns=read))


def _columns(parquet: Any, names: list[str]) -> Iterator[Column]:
    step = max(1, assembly.BYTES_IN_MEMORY // (8 * parquet.metadata.num_rows))
    for start in range(0, len(names), step):
        table = parquet.read(names[start : start + step])
        for name in names[start : start + step]:
            yield _column(table.field(name), table[name])


def _column(field: Any, array: Any) -> Column:
    types, kind = require("pyarrow", "tables").types, field.type
    name = None if field.name.startswith("__index_level_") else field.name
    if frequency := _period(field):
        periods = require("pandas", "tables").PeriodIndex.from_ordinals
        ordinals = array.cast("int64").fill_null(np.iinfo(np.int64).min)  # That is NaT.
        return pandas_column(periods(ordinals.to_numpy(), freq=frequency, name=name))
    numeric = types.is_integer(kind) or types.is_floating(kind)
    if numeric or types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return Column(name=name, values=array.to_numpy(), time_zone=getattr(kind, "tz", None))
    values = np.fromiter(array.to_pylist(), object, len(array))
    return Column(name=name, values=values, categorical=types.is_dictionary(kind))


def _period(field: Any) -> str | None:
    """The frequency of pandas' periods. They look like integers until pandas has used Arrow."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(notes[b"ARROW:extension:metadata"])["freq"])
    return getattr(field.type, "freq", None)
