"""The labels along an input's dimensions, and putting them back on for xarray and pandas."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distl1.errors import require


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels along some dimensions. Times may be CF numbers, with their units in `attrs`."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


def to_data_array(folded: Any, dims: tuple[str, ...], labels: dict[str, Coordinate]) -> Any:
    xarray = require("xarray", "netcdf")
    coords = {name: _decoded(coord) for name, coord in labels.items()}
    levels = {
        n: c.attrs.pop("stacked_level") for n, c in coords.items() if "stacked_level" in c.attrs
    }
    array = xarray.DataArray(folded, coords, dims)
    for dim in {coords[name].dims[0] for name in levels}:
        stacked = (name for name in levels if coords[name].dims == (dim,))
        array = array.set_index({dim: sorted(stacked, key=levels.__getitem__)})
    return array


def _decoded(coord: Coordinate) -> Any:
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


def to_frame(folded: Any, dims: tuple[str, ...], labels: dict[str, Coordinate]) -> Any:
    pandas = require("pandas", "tables")

    def level(coord: Coordinate) -> Any:
        dates = coord.values.dtype == "datetime64[D]"
        values = coord.values.astype(object) if dates else coord.values
        values = values.tolist() if values.dtype == object else values
        index = pandas.Index(values, name=coord.attrs.get("long_name"), tupleize_cols=False)
        if "time_format" in coord.attrs:  # The frame had these dates as text.
            return index.strftime(coord.attrs["time_format"])
        if "time_zone" in coord.attrs:
            return index.tz_localize("UTC").tz_convert(coord.attrs["time_zone"])
        return index.to_period(coord.attrs["period"]) if "period" in coord.attrs else index

    def axis(dim: str) -> Any:
        levels = [level(coord) for coord in labels.values() if coord.dims == (dim,)]
        return pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else (levels or [None])[0]

    return pandas.DataFrame(np.asarray(folded), *map(axis, dims))


def shown(coord: Coordinate) -> np.ndarray:
    """The labels, with times as text."""
    values = coord.values
    if " since " in str(coord.attrs.get("units")):
        values = _decoded(coord).values
    if values.dtype.kind != "M":
        return values
    zone: Any = "UTC" if "time_zone" in coord.attrs else "naive"
    units: Any = ("D", "s", "ms", "us", "ns")
    unit = next(
        u for u in units if ((values.astype(f"M8[{u}]") == values) | np.isnat(values)).all()
    )
    return np.datetime_as_string(values, unit, zone)
