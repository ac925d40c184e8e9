"""Parquet files, read a few columns at a time, and Arrow's tables."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require
from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level, ParquetTable, arrow_names, number_positions
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables import assembly, columns
from distl1.io.readers.tables.columns import Column, Sorter, pandas_column
from distl1.io.readers.tables.labels import level_of

_INDEX_NAMES = ("__index_level_", "__null_dask_index__")
_YEARS_IN_NANOSECONDS = np.datetime64("1678", "ms"), np.datetime64("2262", "ms")


def open_file(file: InputFile, options: ReadOptions) -> StoredArray:
    return open_parts({"": file}, options)


def open_parts(files: dict[str, InputFile], options: ReadOptions) -> StoredArray:
    """The rows of one file after another."""
    arrow = require("pyarrow", "tables")
    parts = [ParquetTable(open=file.open, columns=[]) for file in files.values()]
    if not all(map(_fits_nanoseconds, parts)):
        parts = [replace(part, int96_unit="us") for part in parts]
    schemas, lengths = [], []
    for name, part in zip(files, parts, strict=True):
        with part.opened() as file:
            schemas.append(file.schema_arrow)
            lengths.append(file.metadata.num_rows)
        assembly.check_same_columns(name, schemas[-1].names, schemas[0].names)

    def read(names: list[str]) -> Any:
        pieces = []
        for part in parts:
            with part.opened() as file:
                pieces.append(file.read(names).select(names))
        return arrow.concat_tables(pieces, promote_options="permissive")

    location = next(iter(files.values())).location
    stored = _open(schemas[0], sum(lengths), read, options, location)
    stored = replace(stored, locations=tuple(file.location for file in files.values()))
    if options.long:
        return stored
    names = arrow_names(schemas[0])
    names = [names[position] for position in number_positions(stored.layout)]
    parts = [replace(part, columns=names) for part in parts]
    return assembly.with_parts(stored, dict(zip(files, parts, strict=True)), lengths)


def _fits_nanoseconds(part: ParquetTable) -> bool:
    """Arrow reads INT96 times as nanoseconds, in which the year 9999 wraps round to 1816."""
    with replace(part, int96_unit="ms").opened() as file:
        paths = [column.path for column in file.schema if column.physical_type == "INT96"]
        if not set(paths) <= set(file.schema_arrow.names):
            return False  # They are nested.
        times = (file.read([path])[0].to_numpy() for path in paths)
        first, last = _YEARS_IN_NANOSECONDS
        return not any(((own < first) | (own > last)).any() for own in times)


def open_arrow(table: Any, options: ReadOptions) -> StoredArray:
    return _open(table.schema, len(table), table.select, options, None)


def _open(
    schema: Any,
    rows: int,
    read: Callable[[list[str]], Any],
    options: ReadOptions,
    location: str | None,
) -> StoredArray:
    refusal = ValueError if location else InputError  # The former gains the file's name.
    if not rows:
        raise refusal("the table has no rows")
    if len(set(schema.names)) < len(schema.names):
        raise refusal("two of the table's columns have the same name")
    each = partial(_columns, read, rows)
    if options.long:
        chosen = assembly.long_columns(schema.names, options)
        row, column, value = each([schema.names[position] for position in chosen])
        return columns.long_table(row, column, value, options)
    names = arrow_names(schema)
    index = _index(schema, rows, each)
    sorter = Sorter(names, options)
    stored = assembly.side_by_side(sorter.numbers(each(names)), location)
    header = level_of([names[position] for position in sorter.positions])
    return assembly.wide_table(stored, index + sorter.index, [header], sorter.kinds)


def _index(schema: Any, rows: int, each: Callable[[list[str]], Iterator[Column]]) -> list[Level]:
    """pandas stores its index after the columns, or describes it if it is a range."""
    kept = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [column.as_level() for column in each([name for name in kept if name in schema.names])]
    for span in (item for item in kept if isinstance(item, dict)):
        labels = range(span["start"], span["stop"], span["step"])
        if len(labels) == rows and (span["name"] or labels != range(rows)):
            index.append(Column(name=span["name"], values=np.array(labels)).as_level())
    return index


def _columns(read: Callable[[list[str]], Any], rows: int, names: list[str]) -> Iterator[Column]:
    for group in assembly.column_groups(len(names), rows):
        table = read(names[group])
        for name in names[group]:
            yield _column(table.schema.field(name), table[name])


def _column(field: Any, array: Any) -> Column:
    types, kind = require("pyarrow", "tables").types, field.type
    name = None if field.name.startswith(_INDEX_NAMES) else field.name
    if frequency := _period(field):
        periods = require("pandas", "tables").PeriodIndex.from_ordinals
        ordinals = array.cast("int64").fill_null(np.iinfo(np.int64).min)  # That is NaT.
        return pandas_column(periods(ordinals.to_numpy(), freq=frequency, name=name))
    numeric = types.is_integer(kind) or types.is_floating(kind)
    if numeric or types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return Column(
            name=name,
            values=array.to_numpy(zero_copy_only=False),
            time_zone=getattr(kind, "tz", None),
            kind="whole" if types.is_integer(kind) else None,
        )
    values = np.fromiter(array.to_pylist(), object, len(array))
    return Column(name=name, values=values, categorical=types.is_dictionary(kind))


def _period(field: Any) -> str | None:
    """The frequency of pandas' periods. They look like integers until pandas has used Arrow."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(notes[b"ARROW:extension:metadata"])["freq"])
    return getattr(field.type, "freq", None)
