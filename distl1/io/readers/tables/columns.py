"""Reading a table whose columns have types: a frame, or a Parquet file."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.geometry import Kind
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level
from distl1.io.readers.tables import assembly, cells
from distl1.io.readers.tables.labels import (
    INDEX_NAME,
    check_words,
    declared_labels,
    level_of,
    with_gap_words,
)


class Column(NamedTuple):
    name: Any
    values: np.ndarray  # numbers, times, or objects with None for a gap
    categorical: bool = False
    time_zone: str | None = None  # `values` are in UTC
    period: str | None = None  # pandas' frequency, if `values` are the starts of periods
    kind: Kind | None = None  # if `values` are floats only for the sake of their gaps

    def as_level(self) -> Level:
        """As labels, of the kind that they would be if they had been read from text."""
        values = self.values
        if values.dtype.kind == "f" and (abs(values) < 2**53).all() and not (values % 1).any():
            values = values.astype(np.int64)
        if values.dtype == object:
            return level_of([cells.spelled(value, ".") for value in values], self.name)
        if values.dtype == "datetime64[D]":
            values = values.astype("datetime64[us]")
        attrs = {"long_name": self.name, "time_zone": self.time_zone, "period": self.period}
        return Level(values, {key: item for key, item in attrs.items() if item not in (None, "")})


class Sorter:
    """Sorts a table's columns, from left to right, into numbers and labels."""

    def __init__(self, names: list[Any], options: ReadOptions) -> None:
        self.options, self.count = options, len(names)
        self.declared = declared_labels(names, options)
        self.index: list[Level] = []
        self.positions: list[int] = []  # of the columns of numbers
        self.kinds: list[Kind] = []

    def numbers(self, columns: Iterable[Column]) -> Iterator[np.ndarray]:
        for position, column in enumerate(columns):
            if self.is_label(position, column):
                level, words = column.as_level(), self.options.missing_words
                texts = level.values if words and level.values.dtype == object else ()
                level = with_gap_words(level, partial(_is_among, words), texts)
                self.index.append(level.at(position))
            else:
                self.positions.append(position)
                self.kinds.append(_kind(column, self.options))
                yield _as_numbers(column, self.options)
        if not self.positions:
            raise InputError("the table holds no numbers besides its labels")

    def is_label(self, position: int, column: Column) -> bool:
        if position in self.declared:
            return True
        if self.options.row_labels == 0:
            return False
        leading = not self.positions and position < self.count - 1
        unnamed_data = column.name == "" and column.values.dtype.kind == "f"
        if leading and INDEX_NAME.fullmatch(str(column.name)) and not unnamed_data:
            return True
        if column.categorical or column.values.dtype.kind in "mM":
            return True
        if column.values.dtype != object:
            return False
        texts = _marked_cells(column, self.options)
        if not any(map(cells.is_text, set(texts))):
            return False
        check_words(repr(column.name), texts)
        return True


def kind_of(dtype: Any) -> Kind:
    return "boolean" if dtype.kind == "b" else "whole" if dtype.kind in "iu" else "real"


def _kind(column: Column, options: ReadOptions) -> Kind:
    if column.values.dtype != object:
        return column.kind or kind_of(column.values.dtype)
    texts = [text for text in set(_marked_cells(column, options)) if not cells.is_missing(text)]
    if texts and cells.are_truths(texts):
        return "boolean"
    return "whole" if texts and all(text.lstrip("-").isdecimal() for text in texts) else "real"


def _is_among(words: frozenset[str], label: str) -> bool:
    return label.strip().lower() in words


def pandas_column(series: Any) -> Column:
    """A Series or an Index."""
    array, name, dtype = series.array, series.name, series.dtype
    if isinstance(name, tuple):  # from several levels of column names
        name = " ".join(filter(None, map(str, name)))
    if getattr(dtype, "tz", None) is not None:
        return Column(name=name, values=array.tz_convert(None).to_numpy(), time_zone=str(dtype.tz))
    if str(dtype).startswith("period"):
        return Column(name=name, values=array.to_timestamp().to_numpy(), period=array.freqstr)
    if isinstance(dtype, np.dtype) and dtype != np.dtype(object):
        return Column(name=name, values=series.to_numpy())
    if dtype.kind in "biuf":  # nullable or sparse
        stored = getattr(dtype, "numpy_dtype", None) or dtype.subtype
        gaps = series.isna().any()
        kind = np.result_type(np.float32, stored) if gaps else stored
        values = series.to_numpy(kind, na_value=np.nan) if gaps else series.to_numpy(kind)
        return Column(name=name, values=values, kind=kind_of(dtype))
    values = series.astype(object).to_numpy(copy=True)
    values[np.asarray(series.isna())] = None
    return Column(name=name, values=values, categorical=dtype.name == "category")


def long_table(row: Column, column: Column, value: Column, options: ReadOptions) -> StoredArray:
    values = _as_numbers(value, options)[:, None]
    if not len(values):
        raise InputError("the long table is empty")
    stored = StoredArray(array=values, layout=Layout(values.shape))
    return assembly.long_table(stored, [row.as_level(), column.as_level()], value.name, options)


def _as_numbers(column: Column, options: ReadOptions) -> np.ndarray:
    if column.values.dtype.kind in "biuf":
        return column.values
    if column.values.dtype != object:
        raise InputError(f"column {column.name!r} holds {column.values.dtype}, not real numbers")
    texts, mark = _marked_cells(column, options), options.decimal or "."
    parsed = {text: cells.value(text, mark) for text in dict.fromkeys(texts)}
    for text, number in parsed.items():
        if number is None:
            advice = "--decimal" if cells.is_number(text) else "--missing, if it stands for a gap"
            raise InputError(f"{text[:40]!r} in column {column.name!r} is no number: see {advice}")
    only_text = all(isinstance(value, str) for value in column.values if value is not None)
    if only_text and any(texts) and not any(map(cells.is_missing, filter(None, parsed))):
        warn(
            f"column {column.name!r} is text, but is read as the numbers that it spells: name it "
            "in --label-columns if it labels the rows"
        )
    return np.array([parsed[text] for text in texts], float)


def _marked_cells(column: Column, options: ReadOptions) -> list[str]:
    if any(isinstance(value, complex) for value in column.values):
        raise InputError(f"column {column.name!r} holds complex numbers")
    texts = [cells.spelled(value, options.decimal or ".").strip() for value in column.values]
    return cells.marked(texts, options.missing_words)
