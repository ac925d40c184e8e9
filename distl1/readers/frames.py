"""Data frames, and the layout that every table gets."""

import datetime
from typing import Any

import numpy as np

from distl1.errors import InputError
from distl1.inputs.labels import Coordinate
from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray
from distl1.readers.arrays import from_objects

TABLE_DIMS = ("row", "column")


def open_frame(frame: Any) -> StoredArray:
    kinds = []
    for name, dtype in frame.dtypes.items():
        if type(dtype).__name__ == "SparseDtype":
            raise InputError(f"column {name!r} is sparse: call .sparse.to_dense() on the table")
        if dtype.kind not in "biuf" and dtype != np.dtype(object):
            raise InputError(
                f"column {name!r} holds {dtype}, not real numbers: drop it, or make it the index"
            )
        kinds.append(getattr(dtype, "numpy_dtype", dtype))
    if np.dtype(object) in kinds:
        values = frame.to_numpy(object)
        for number, name in enumerate(frame.columns):
            try:
                values[:, number] = from_objects(values[:, number])
            except InputError as error:
                raise InputError(f"column {name!r}: {error}") from None
        values = values.astype(float)
    elif all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        values = frame.to_numpy(np.result_type(bool, *set(kinds)))
    else:
        values = frame.to_numpy(np.result_type(np.float32, *set(kinds)), na_value=np.nan)
    return StoredArray(values, _layout_of(frame))


def _layout_of(frame: Any) -> Layout:
    """Each level of the index and of the columns becomes a coordinate."""
    axes = [
        [(_level_values(index.get_level_values(i))) for i in range(index.nlevels)]
        for index in frame.axes
    ]
    return table_layout(frame.shape, *axes)


def table_layout(shape: tuple[int, int], *axes: list[tuple[np.ndarray, dict[str, Any]]]) -> Layout:
    """A table's layout from the levels of each axis: their values, and a name and dtype."""
    coords = {
        dim if len(levels) == 1 else f"{dim}_{number}": Coordinate((dim,), values, attrs)
        for dim, levels in zip(TABLE_DIMS, axes, strict=True)
        for number, (values, attrs) in enumerate(levels)
    }
    return Layout(shape, 1, TABLE_DIMS, coords, kind="table")


def _level_values(level: Any) -> tuple[np.ndarray, dict[str, Any]]:
    attrs: dict[str, Any] = {} if level.name is None else {"long_name": level.name}
    dtype = str(level.dtype)
    if getattr(level, "tz", None) is not None:
        return level.tz_convert(None).to_numpy(), attrs | {"time_zone": str(level.tz)}
    if dtype.startswith("period"):
        return level.to_timestamp().to_numpy(), attrs | {"period": level.freqstr}
    values = level.to_numpy()
    if dtype == "object" and len(values) and all(type(v) is datetime.date for v in values):
        return values.astype("datetime64[D]"), attrs
    return values, attrs
