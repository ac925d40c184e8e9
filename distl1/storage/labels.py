"""Layouts from and to the labelled arrays of xarray and pandas."""

import datetime
import warnings
from typing import Any

import numpy as np

from distl1.errors import require
from distl1.storage.layout import Coordinate, Layout

TABLE_DIMS = ("row", "column")


def from_data_array(array: Any) -> Layout:
    coords = {}
    for name, coord in array.coords.items():
        index = array.xindexes.get(name)
        if len(levels := list(getattr(getattr(index, "index", None), "names", ()))) > 1:
            if name in array.dims:  # A stacked dimension is rebuilt from its levels.
                continue
            coord = coord.assign_attrs(stacked_level=levels.index(name))
        variable = coord.variable.to_base_variable()
        if variable.size and type(variable.values.flat[0]).__module__.startswith("cftime"):
            variable = require("xarray", "netcdf").coders.CFDatetimeCoder().encode(variable)
        dims = tuple(map(str, variable.dims))
        coords[str(name)] = Coordinate(dims, np.asarray(variable.values), dict(variable.attrs))
    name = None if array.name is None else str(array.name)
    dims = tuple(map(str, array.dims))
    return Layout(array.shape, 1, dims, coords, dict(array.attrs), name, "xarray")


def to_data_array(layout: Layout, folded: Any) -> Any:
    xarray = require("xarray", "netcdf")
    coords = {name: _decoded(name, coord) for name, coord in layout.coords.items()}
    levels = {
        n: c.attrs.pop("stacked_level") for n, c in coords.items() if "stacked_level" in c.attrs
    }
    array = xarray.DataArray(folded, coords, layout.dims, attrs=dict(layout.attrs))
    array.name = layout.name  # Not Dask's name for the graph.
    for dim in {coords[name].dims[0] for name in levels}:
        stacked = (name for name in levels if coords[name].dims == (dim,))
        array = array.set_index({dim: sorted(stacked, key=levels.__getitem__)})
    return array


def _decoded(name: str, coord: Coordinate) -> Any:
    """An xarray variable, with CF times as dates where their units allow it."""
    xarray = require("xarray", "netcdf")
    variable = xarray.Variable(coord.dims, coord.values, dict(coord.attrs))
    if "units" not in coord.attrs:
        return variable
    with warnings.catch_warnings(action="ignore"):
        try:
            decoded = xarray.decode_cf(xarray.Dataset({"labels": variable}))
            return decoded["labels"].variable.load()
        except (ValueError, OverflowError):  # "months since", say
            return variable


def from_frame(frame: Any) -> Layout:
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


def to_frame(layout: Layout, folded: Any) -> Any:
    pandas = require("pandas", "tables")

    def level(coord: Coordinate) -> Any:
        dates = coord.values.dtype == "datetime64[D]"
        values = coord.values.astype(object) if dates else coord.values
        values = values.tolist() if values.dtype == object else values
        index = pandas.Index(values, name=coord.attrs.get("long_name"), tupleize_cols=False)
        if "time_zone" in coord.attrs:
            return index.tz_localize("UTC").tz_convert(coord.attrs["time_zone"])
        return index.to_period(coord.attrs["period"]) if "period" in coord.attrs else index

    def axis(dim: str) -> Any:
        levels = [level(coord) for coord in layout.coords.values() if coord.dims == (dim,)]
        return pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else (levels or [None])[0]

    return pandas.DataFrame(np.asarray(folded), *map(axis, layout.dims))


def levels(layout: Layout, dim: str) -> list[tuple[str, np.ndarray]]:
    """The name and the labels of each level of a dimension, with times as text."""
    along = {name: coord for name, coord in layout.coords.items() if coord.dims == (dim,)}
    if layout.kind == "table":
        return [(str(c.attrs.get("long_name", "")), _shown(n, c)) for n, c in along.items()]
    if dim in along:
        along = {dim: along[dim]}
    return [(name, _shown(name, coord)) for name, coord in along.items()]


def _shown(name: str, coord: Coordinate) -> np.ndarray:
    values = coord.values
    if " since " in str(coord.attrs.get("units")):
        values = _decoded(name, coord).values
    if values.dtype.kind != "M":
        return values
    zone: Any = "UTC" if "time_zone" in coord.attrs else "naive"
    units: Any = ("D", "s", "ms", "us", "ns")
    unit = next(
        u for u in units if ((values.astype(f"M8[{u}]") == values) | np.isnat(values)).all()
    )
    return np.datetime_as_string(values, unit, zone)
