"""A frame of pandas, polars, Arrow or Dask with some of its cells replaced."""

import abc
import itertools
import json
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from typing import Any

import dask
import numpy as np

from distl1.core.errors import InputError, require
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import (
    arrow_names,
    column_kinds,
    frame_library,
    is_code,
    number_positions,
)
from distl1.io.writers.tables.cells import as_type, needs_floats, spelled_like
from distl1.io.writers.tables.changes import (
    Cells,
    Changes,
    Labels,
    as_truths,
    changed_labels,
    changed_numbers,
)


def frame_like(original: Any, layout: Layout, values: Any, labels: Labels | None = None) -> Any:
    """A copy of `original` whose columns of numbers hold `values`, of the layout's shape.

    A column keeps its type if that can hold them, and else becomes float. A long table comes back
    as the matrix, with a column for each of its labels.
    """
    if "pivoted" in layout.attrs:
        return _pivoted(original, layout, np.asarray(values))
    is_lazy = frame_library(original) == "polars" and hasattr(original, "collect")
    frame = original.collect() if is_lazy else original
    columns = list(zip(number_positions(layout), column_kinds(layout), strict=True))
    frame = _filled(frame, columns, np.asarray(values), changed_labels(labels), None)
    return frame.lazy() if is_lazy else frame


def with_labels(layout: Layout, labels: Labels | None) -> Layout:
    coords, filled = dict(layout.coords), changed_labels(labels)
    for name, coord in layout.coords.items():
        if cells := filled.get(coord.attrs.get("position", -1)):
            coords[name] = replace(coord, values=coord.values.copy())
            coords[name].values[cells.rows] = cells.values
    return replace(layout, coords=coords)


def labelled_frame(
    layout: Layout, values: np.ndarray, labels: Labels | None, long: dict[int, list[Any]]
) -> Any:
    """The pandas frame that stands for a table in a file. `long` is what `long_integers` gives."""
    frame = with_labels(layout, labels).label(values)
    for column, kind in enumerate(column_kinds(layout)):
        numbers = values[:, column]
        if kind == "boolean":
            truths = as_truths(numbers.astype(float))
            frame.isetitem(column, truths if None in truths else truths.astype(bool))
        elif column in long:
            cells = (
                own if own is not None and float(own) == new else None if new != new else round(new)
                for own, new in zip(long[column], numbers.tolist(), strict=True)
            )
            frame.isetitem(column, require("pandas", "tables").array(list(cells)))
    return frame


def _filled(
    frame: Any,
    columns: list[tuple[int, Any]],
    values: np.ndarray,
    labels: dict[int, Cells],
    floats: Collection[int] | None,
) -> Any:
    """`floats` are the positions of the columns that become floats, if that is settled."""
    edit = editor(frame)
    for (position, kind), new in zip(columns, values.T, strict=True):
        cells = changed_numbers(edit.numbers(position), new, kind)
        if floats is not None:
            widen = position in floats
        elif not len(cells.rows) or kind == "boolean":
            widen = False
        elif (dtype := edit.dtype(position)).kind == "O":
            widen = not any(isinstance(c, Decimal) or is_code(str(c)) for c in edit.cells(position))
        else:
            widen = dtype.kind in "iu" and needs_floats(dtype, new, edit.is_nullable(position))
        if widen:
            edit.set_floats(position, new.astype(float))
        elif len(cells.rows):
            edit.put_numbers(position, cells)
    for position, cells in labels.items():
        edit.put(position, cells.rows, cells.values.tolist())
    return edit.result()


def check_same_rows(frame: Any, columns: list[tuple[int, Any]], read: np.ndarray) -> Any:
    """Dask computes a partition anew each time, and after a shuffle its rows may have moved."""
    edit = editor(frame)
    for (position, _), numbers in zip(columns, read.T, strict=True):
        own = edit.numbers(position) if edit.dtype(position).kind != "O" else numbers
        if len(own) != len(numbers) or (abs(own - numbers) > 0).any():
            raise InputError("the Dask frame's rows differ each time it is computed: persist() it")
    return frame


def dask_like(frame: Any, source: Source, values: Any, labels: Labels | None) -> Any:
    """Lazy, with the same partitions. Only the types of its integer columns are worked out now."""
    import dask.array as da

    layout, partitions = source.layout, frame.to_delayed()
    if "pivoted" in layout.attrs:
        return require("dask.dataframe", "tables").from_pandas(layout.label(values), npartitions=1)
    lengths = dask.compute(*map(dask.delayed(len), partitions))
    read = layout.fold(source.lazy()[0])
    values = values if hasattr(values, "dask") else da.from_array(values, (lengths, -1), name=False)
    columns = list(zip(number_positions(layout), column_kinds(layout), strict=True))
    empty = editor(require("dask.dataframe.utils", "tables").make_meta(frame))
    (widened,) = dask.compute(
        {
            position: needs_floats(dtype, values[:, column], empty.is_nullable(position))
            for column, (position, _) in enumerate(columns)
            if (dtype := empty.dtype(position)).kind in "iu"
        }
    )
    floats = [position for position, widen in widened.items() if widen]
    for position in floats:
        empty.set_floats(position, np.empty(0))
    spans = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    parts = [
        dask.delayed(_filled)(
            dask.delayed(check_same_rows)(part, columns, read[a:b]),
            columns,
            values[a:b],
            changed_labels(labels, slice(a, b)),
            floats,
        )
        for part, (a, b) in zip(partitions, spans, strict=True)
    ]
    divisions = (
        frame.divisions if frame.known_divisions and frame.npartitions == len(parts) else None
    )
    with dask.config.set({"dataframe.convert-string": False}):
        return require("dask.dataframe", "tables").from_delayed(
            parts, empty.result(), divisions, verify_meta=False
        )


def _pivoted(original: Any, layout: Layout, values: np.ndarray) -> Any:
    library = frame_library(original)
    if library == "pandas":
        return layout.label(values)
    columns = [layout.coords["row"].values.tolist(), *values.T]
    names = [layout.levels("row")[0][0], *(layout.line_labels("column") or ())]
    if library == "pyarrow":
        return type(original).from_arrays(columns, names)
    polars = require("polars", "tables")
    frame = polars.DataFrame(list(map(polars.Series, names, columns)))
    return frame.lazy() if isinstance(original, polars.LazyFrame) else frame


class Editor(abc.ABC):
    """Changes the columns of a copy of a frame, which it finds by their position."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame

    def result(self) -> Any:
        return self.frame

    @abc.abstractmethod
    def column(self, position: int) -> Any: ...

    @abc.abstractmethod
    def dtype(self, position: int) -> np.dtype:
        """`object` for all but integers and floats."""

    @abc.abstractmethod
    def cells(self, position: int) -> list[Any]:
        """As Python's objects, with None for a null."""

    @abc.abstractmethod
    def put(self, position: int, rows: np.ndarray, values: list[Any]) -> None:
        """The column keeps its type."""

    @abc.abstractmethod
    def set_floats(self, position: int, values: np.ndarray) -> None: ...

    def is_nullable(self, position: int) -> bool:
        return True

    def decimals(self, position: int) -> int | None:
        """Those that its type allows."""
        return 0 if self.dtype(position).kind in "iu" else None

    def changed_by(self, changes: Changes) -> "Editor":
        """With the changes to as many rows as it has. No column changes its type."""
        allowed = ((position, self.decimals(position)) for position, _ in changes.columns)
        changes.decimals = {position: count for position, count in allowed if count is not None}
        for position, cells in changes.take(len(self.frame)).items():
            if position in (changes.labels or ()):
                self.put(position, cells.rows, cells.values.tolist())
            else:
                self.put_numbers(position, cells)
        return self

    def numbers(self, position: int) -> np.ndarray:
        if self.dtype(position).kind == "O":
            return np.array(list(map(_number, self.cells(position))), float)
        return self._floats(self.column(position))

    def _floats(self, column: Any) -> np.ndarray:
        return np.asarray(column).astype(float)

    def put_numbers(self, position: int, cells: Cells) -> None:
        """Only these cells are set, as a float cannot stand for every 64-bit integer."""
        if (dtype := self.dtype(position)).kind == "O":
            values = spelled_like(cells.values, self.cells(position))
        else:
            gaps = np.isnan(cells.values)
            values = np.where(gaps, np.array(None), as_type(cells.values, dtype)).tolist()
        self.put(position, cells.rows, values)


class _Pandas(Editor):
    def __init__(self, frame: Any) -> None:
        self.frame = frame.copy()

    def column(self, position: int) -> Any:
        return self.frame.iloc[:, position]

    def dtype(self, position: int) -> np.dtype:
        own = self.column(position).dtype
        stored = getattr(own, "numpy_dtype", getattr(own, "subtype", own))
        return stored if isinstance(stored, np.dtype) and stored.kind in "iuf" else np.dtype(object)

    def cells(self, position: int) -> list[Any]:
        column = self.column(position)
        return [None if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]

    def is_nullable(self, position: int) -> bool:
        return not isinstance(self.column(position).dtype, np.dtype)

    def _floats(self, column: Any) -> np.ndarray:
        return np.asarray(column.to_numpy(float, na_value=np.nan))

    def put_numbers(self, position: int, cells: Cells) -> None:
        if self.is_nullable(position) or self.dtype(position).kind != "f":
            return super().put_numbers(position, cells)
        numbers = self.column(position).to_numpy(copy=True)  # The usual case needs no list.
        numbers[cells.rows] = cells.values
        return self.set_floats(position, numbers)

    def put(self, position: int, rows: np.ndarray, values: list[Any]) -> None:
        pandas, column = require("pandas", "tables"), self.column(position)
        if (dtype := column.dtype).name == "category":
            # Labels are text, whatever the categories are.
            known = {str(category): category for category in dtype.categories}
            values = [known.get(str(value), value) for value in values]
            new = [value for value in dict.fromkeys(values) if str(value) not in known]
            dtype = (column := column.cat.add_categories(new) if new else column).dtype
        elif isinstance(dtype, np.dtype) and dtype.kind in "biu" and None in values:
            dtype = (column := column.convert_dtypes()).dtype
        is_sparse = isinstance(dtype, pandas.SparseDtype)
        array = (column.sparse.to_dense() if is_sparse else column).array.copy()
        array[rows] = pandas.array(values, dtype.subtype if is_sparse else dtype)
        self.frame.isetitem(position, pandas.Series(array, column.index, dtype))

    def set_floats(self, position: int, values: np.ndarray) -> None:
        self.frame.isetitem(position, values)


class _Polars(Editor):
    def __init__(self, frame: Any) -> None:
        self.frame = frame.clone()

    def column(self, position: int) -> Any:
        return self.frame.to_series(position)

    def dtype(self, position: int) -> np.dtype:
        own = self.column(position).dtype
        numeric = own.is_integer() or own.is_float()
        return np.dtype(self.column(position).head(0).to_numpy().dtype if numeric else object)

    def cells(self, position: int) -> list[Any]:
        return list(self.column(position).to_list())

    def put(self, position: int, rows: np.ndarray, values: list[Any]) -> None:
        polars, column = require("polars", "tables"), self.column(position)
        if isinstance(column.dtype, polars.Enum) and (
            new := set(values) - set(column.dtype.categories)
        ):
            raise InputError(f"column {column.name!r} is an Enum without the label {new.pop()!r}")
        order = np.arange(len(column))
        order[rows] = len(column) + np.arange(len(rows))
        both = polars.concat([column, polars.Series(column.name, values, column.dtype)])
        self.frame.replace_column(position, both.gather(order))

    def set_floats(self, position: int, values: np.ndarray) -> None:
        name = self.column(position).name
        column = require("polars", "tables").Series(name, values, nan_to_null=True)
        self.frame.replace_column(position, column)


class _Arrow(Editor):
    """It puts the table together once, as replacing a column takes time for each of the others."""

    def __init__(self, frame: Any) -> None:
        self.frame, self._arrow = frame, require("pyarrow", "tables")
        self._columns, places = frame.columns, {n: i for i, n in enumerate(frame.schema.names)}
        self._places = [places[name] for name in arrow_names(frame.schema)]

    def result(self) -> Any:
        schema, pairs = self.frame.schema, list(zip(self.frame.schema, self._columns, strict=True))
        floats = {field.name for field, column in pairs if field.type != column.type}
        metadata = schema.metadata
        # pandas keeps its own note of each column's type, and would convert it back.
        if floats and (notes := schema.pandas_metadata):
            for note in notes["columns"]:
                if note.get("field_name") in floats:
                    note |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
            metadata = metadata | {b"pandas": json.dumps(notes)}
        schema = self._arrow.schema([f.with_type(column.type) for f, column in pairs], metadata)
        return type(self.frame).from_arrays(self._columns, schema=schema)

    def column(self, position: int) -> Any:
        return self._columns[self._places[position]]

    def dtype(self, position: int) -> np.dtype:
        own, types = self.column(position).type, self._arrow.types
        numeric = types.is_integer(own) or types.is_floating(own)
        return np.dtype(own.to_pandas_dtype() if numeric else object)

    def cells(self, position: int) -> list[Any]:
        return list(self.column(position).to_pylist())

    def decimals(self, position: int) -> int | None:
        return getattr(self.column(position).type, "scale", super().decimals(position))

    def put_numbers(self, position: int, cells: Cells) -> None:
        own = self.column(position).type
        if not self._arrow.types.is_decimal(own):
            return super().put_numbers(position, cells)
        most = np.nextafter(10.0 ** (own.precision - own.scale) - 10.0**-own.scale, 0)
        values = spelled_like(cells.values.clip(-most, most), [Decimal(1).scaleb(-own.scale)])
        return self.put(position, cells.rows, values)

    def put(self, position: int, rows: np.ndarray, values: list[Any]) -> None:
        arrow, column = self._arrow, self.column(position)
        own = column.type
        if arrow.types.is_null(own):
            return
        if arrow.types.is_dictionary(own):
            new = arrow.array(values).cast(own.value_type).dictionary_encode().cast(own)
        elif arrow.types.is_string_view(own):  # Arrow cannot take from it.
            column, new = column.cast(arrow.large_string()), arrow.array(values, "large_string")
        else:
            exact = arrow.types.is_integer(own) or arrow.types.is_decimal(own)
            new = arrow.array(values, own if exact else None).cast(own)
        order = np.arange(len(column))
        order[rows] = len(column) + np.arange(len(rows))
        both = arrow.concat_arrays([*getattr(column, "chunks", [column]), new])
        self._columns[self._places[position]] = both.take(order).cast(own)

    def set_floats(self, position: int, values: np.ndarray) -> None:
        self._columns[self._places[position]] = self._arrow.array(values, from_pandas=True)


def editor(frame: Any) -> Editor:
    library = frame_library(frame)
    return (_Pandas if library == "pandas" else _Polars if library == "polars" else _Arrow)(frame)


def _number(cell: Any) -> float:
    try:
        return float({"true": 1, "false": 0}.get(str(cell).strip().lower(), cell))
    except (TypeError, ValueError):
        return np.nan
