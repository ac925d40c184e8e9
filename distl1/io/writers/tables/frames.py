"""A frame of pandas or polars with new numbers in it."""

from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.tables import frame_library, number_positions
from distl1.io.writers.tables.cells import can_hold, differ


def frame_like(original: Any, layout: Layout, values: np.ndarray) -> Any:
    """A copy of `original` whose columns of numbers hold `values`, of the layout's shape.

    A column keeps its type if that can hold them, and else becomes float. A long table comes back
    as the matrix, with a column for each of its labels.
    """
    if frame_library(original) == "pandas":
        if "pivoted" in layout.attrs:
            return layout.label(values)
        frame = original.copy()
        for position, new in zip(number_positions(layout), values.T, strict=True):
            if (column := _pandas_column(original.iloc[:, position], new)) is not None:
                frame.isetitem(position, column)
        return frame
    polars = require("polars", "tables")
    if "pivoted" in layout.attrs:
        name, labels = layout.levels("row")[0][0], layout.coords["row"].values
        frame = polars.from_numpy(values, layout.line_labels("column"), orient="row")
        frame = frame.insert_column(0, polars.Series(name, labels.tolist()))
    else:
        frame = original.lazy().collect()
        frame = frame.with_columns(
            _polars_column(frame.to_series(position), new)
            for position, new in zip(number_positions(layout), values.T, strict=True)
        )
    return frame.lazy() if isinstance(original, polars.LazyFrame) else frame


def _pandas_column(series: Any, new: np.ndarray) -> Any:
    """None if it stays as it is."""
    pandas = require("pandas", "tables")
    numeric = series.dtype.kind in "biuf"
    old = series if numeric else pandas.to_numeric(series.astype(object), errors="coerce")
    changed = differ(old.astype("Float64").to_numpy(float, na_value=np.nan), new)
    if not changed.any():
        return None
    stored = getattr(series.dtype, "numpy_dtype", series.dtype)
    plain = isinstance(series.dtype, np.dtype)
    if not (numeric and isinstance(stored, np.dtype) and can_hold(stored, new[changed], not plain)):
        return new.astype(float)
    # Only these cells are set, as a float cannot stand for every 64-bit integer.
    column, gaps = series.array.copy(), changed & np.isnan(new)
    column[changed & ~gaps] = new[changed & ~gaps].astype(stored)
    if gaps.any():
        column[gaps] = np.nan if plain else None
    return column


def _polars_column(series: Any, new: np.ndarray) -> Any:
    polars = require("polars", "tables")
    changed = differ(series.cast(polars.Float64, strict=False).to_numpy(), new)
    if not changed.any():
        return series
    column = polars.Series(series.name, new.astype(float), nan_to_null=True)
    if not can_hold(series.drop_nulls().head(0).to_numpy().dtype, new[changed], nullable=True):
        return column
    return column.cast(series.dtype, strict=False).zip_with(polars.Series(changed), series)
