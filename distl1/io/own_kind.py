"""Give a filled matrix back as the kind of object that the input was."""

import numbers
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import frame_library
from distl1.io.inputs.variables import split
from distl1.io.readers.sparse import is_sparse
from distl1.io.writers import xarray_objects
from distl1.io.writers.tables import Labels, long_integers
from distl1.io.writers.tables.frames import dask_like, frame_like, labelled_frame


def is_single_series(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return all(item is None or isinstance(item, numbers.Real) for item in X)
    return not frame_library(X) and (_is_arrow_array(X) or len(getattr(X, "shape", ())) == 1)


def as_column(series: Any) -> Any:
    """One series as a matrix of one column."""
    if hasattr(series, "to_frame"):
        return series.to_frame()
    if _is_arrow_array(series):
        return require("pyarrow", "tables").table({"values": series})
    if hasattr(series, "expand_dims"):
        return series.expand_dims("series", -1)
    if is_sparse(series):
        return series.reshape((-1, 1))
    if isinstance(series, list | tuple):
        series = [np.nan if item is None else item for item in series]
    return (series if hasattr(series, "dask") else np.asanyarray(series))[:, None]


def from_column(series: Any, column: Any) -> Any:
    if hasattr(column, "iloc"):
        return column[column.columns[0]].rename(series.name)
    if _is_arrow_array(series):
        return column[0] if hasattr(series, "chunks") else column[0].combine_chunks()
    return column.to_series() if hasattr(series, "to_frame") else column[:, 0]


def _is_arrow_array(series: Any) -> bool:
    return type(series).__module__.startswith("pyarrow") and hasattr(series, "null_count")


def like(X: Any, source: Source, matrix: Any, labels: Labels | None = None) -> Any:
    """`matrix` is d x n, in NumPy or Dask. A path gives what a labelled view of it would."""
    layout = source.layout
    if isinstance(matrix, list):  # of several variables
        return xarray_objects.like(X, matrix)
    if source.values.parts or (hasattr(X, "dims") and not frame_library(X)):
        return xarray_objects.like(X, split(source, [matrix]))
    folded = layout.fold(matrix)
    if frame_library(X) == "dask":
        return dask_like(X, source, folded, labels)
    if frame_library(X):
        return frame_like(X, layout, folded, labels)
    if np.ma.isMaskedArray(X):
        return np.ma.masked_invalid(folded)
    if layout.kind == "table":
        return labelled_frame(layout, np.asarray(folded), labels, long_integers(source))
    return layout.label(folded)
