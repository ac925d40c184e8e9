"""The frames of pandas, polars, Arrow and Dask."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import Kind
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import FrameTable, Level, frame_library
from distl1.io.readers.tables import assembly, columns, parquet
from distl1.io.readers.tables.columns import Column, Sorter, pandas_column
from distl1.io.readers.tables.labels import as_times, level_of

_TIMES_IN_POLARS = ("Date", "Duration")  # and Datetime
_TIME_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m")


def open_frame(frame: Any, options: ReadOptions) -> StoredArray:
    library = str(frame_library(frame))
    frame = frame.lazy().collect() if library == "polars" else frame
    opener = {"pandas": _open_pandas, "polars": _open_polars, "dask": _open_dask}
    stored = opener.get(library, parquet.open_arrow)(frame, options)
    return stored if options.long else replace(stored, table=FrameTable(frame))


def _open_dask(frame: Any, options: ReadOptions) -> StoredArray:
    """A few columns at a time, into a temporary file if they are large."""
    names = list(frame.columns)
    if options.long:
        return _open_pandas(frame.compute(), options)
    if not len(labels := frame.index.compute()):
        raise InputError("the table has no rows")

    def each() -> Iterator[Column]:
        for group in assembly.column_groups(len(names), len(labels)):
            yield from (pandas_column(c) for _, c in frame[names[group]].compute().items())

    sorter = Sorter(names, options)
    stored = assembly.side_by_side(sorter.numbers(each()), "the Dask frame")
    counted = labels.names == [None] and labels.dtype.kind == "i"  # anew in each partition
    index = ([] if counted else _pandas_levels(labels)) + sorter.index
    header = _pandas_levels(frame.columns[sorter.positions])
    return assembly.wide_table(replace(stored, locations=(), files=()), index, header, sorter.kinds)


def _open_pandas(frame: Any, options: ReadOptions) -> StoredArray:
    if frame.empty:
        raise InputError(f"the table is empty: its shape is {frame.shape}")
    if options.long:
        # A level of the index serves as well as a column, and comes after them in number.
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        series = [*(column for _, column in frame.items()), *levels]
        chosen = assembly.long_columns([item.name for item in series], options)
        row, column, value = (pandas_column(series[position]) for position in chosen)
        return columns.long_table(row, column, value, options)
    sorter, dtypes = Sorter(list(frame.columns), options), set(frame.dtypes)
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    if plain and not (sorter.declared or sorter.is_label(0, pandas_column(frame.iloc[:, 0]))):
        # No other column can be a label, so pandas may hand its own block over, uncopied.
        matrix, names = frame.to_numpy(np.result_type(*dtypes)), frame.columns
        stored = StoredArray(array=matrix, layout=Layout(matrix.shape))
        sorter.kinds = list(map(columns.kind_of, frame.dtypes))
    else:
        stored = assembly.side_by_side(sorter.numbers(pandas_column(c) for _, c in frame.items()))
        names = frame.columns[sorter.positions]
    counted = frame.index.names == [None] and np.array_equal(frame.index, np.arange(len(frame)))
    index = [] if counted and sorter.index else _pandas_levels(frame.index)
    return assembly.wide_table(stored, index + sorter.index, _pandas_levels(names), sorter.kinds)


def _pandas_levels(index: Any) -> list[Level]:
    """The levels of an axis, such that `Layout.label` gives the same axis back."""
    levels = []
    for number in range(index.nlevels):
        level = index.get_level_values(number)
        if level.inferred_type in ("datetime", "period"):  # left over from a mixed header
            level = type(level)(level.tolist(), name=level.name)
        if level.dtype.kind == "M" or str(level.dtype).startswith("period"):
            levels.append(pandas_column(level).as_level())
            continue
        values, attrs = level.to_numpy(), {} if level.name is None else {"long_name": level.name}
        if level.inferred_type == "date" and all(type(v) is datetime.date for v in values):
            values = values.astype("datetime64[D]")
        elif level.inferred_type == "string" and not level.hasnans:
            values, attrs = _dated(values, attrs)
        levels.append(Level(values, attrs))
    return levels


def _dated(texts: np.ndarray, attrs: dict[str, Any]) -> Level:
    """Dates in place of their texts, if those can be spelled again from them."""
    times = as_times(texts.tolist())
    moments: list[Any] = times.values.tolist() if times else [None]
    for form in _TIME_FORMATS if all(moments) else ():
        if all(t.strftime(form) == text for t, text in zip(moments, texts, strict=True)):
            return Level(np.array(moments, "datetime64[us]"), attrs | {"time_format": form})
    return Level(texts, attrs)


def _open_polars(frame: Any, options: ReadOptions) -> StoredArray:
    if options.long:
        chosen = assembly.long_columns(frame.columns, options)
        row, column, value = (_polars_column(frame.to_series(position)) for position in chosen)
        return columns.long_table(row, column, value, options)
    sorter = Sorter(frame.columns, options)
    stored = assembly.side_by_side(sorter.numbers(map(_polars_column, frame.iter_columns())))
    names = frame.columns
    header = level_of([names[position] for position in sorter.positions])
    return assembly.wide_table(stored, sorter.index, [header], sorter.kinds)


def _polars_column(series: Any) -> Column:
    dtype = series.dtype
    truths = str(dtype) == "Boolean" and not series.null_count()
    if truths or dtype.is_integer() or dtype.is_float() or str(dtype).startswith(_TIMES_IN_POLARS):
        zone = getattr(dtype, "time_zone", None)
        kind: Kind | None = "whole" if dtype.is_integer() else None
        return Column(name=series.name, values=series.to_numpy(), time_zone=zone, kind=kind)
    return Column(
        name=series.name,
        values=np.fromiter(series.to_list(), object, len(series)),
        categorical=str(dtype).startswith(("Categorical", "Enum")),
    )
