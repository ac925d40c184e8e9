"""A layout as the variables and attributes of a dataset that follows the CF conventions."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import BOUNDS_KEYS, Layout

_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "milliseconds"}
_TIME_UNITS |= {"us": "microseconds"}  # netCDF4 reads nothing finer.
# With these, an export would pass for a result, an imported store or AnnData.
_MARKS = ("distl1_result", "distl1_import", "encoding-type", "encoding-version")
_NOT_A_TIME = np.iinfo(np.int64).min
_REFERRING_KEYS = {"grid_mapping", "ancillary_variables", "cell_measures", "formula_terms"}
_REFERRING_KEYS |= {"coordinates", "geometry", *BOUNDS_KEYS}


@dataclass(frozen=True, kw_only=True)
class Variable:
    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Dataset:
    name: str
    data: Variable  # a Dask array in regular chunks
    labels: dict[str, Variable]
    attrs: dict[str, Any]


def dataset(matrix: Any, layout: Layout, name: str) -> Dataset:
    name, dims = legal(name), tuple(map(legal, layout.dims))
    everything = layout.coords | layout.metadata.bounds
    names = {key: legal(key) + "_" * (legal(key) == name) for key in everything}
    labels = {names[key]: _variable(coord, names) for key, coord in everything.items()}
    for key, coord in layout.coords.items():
        for bounds in names.keys() & map(coord.attrs.get, BOUNDS_KEYS):
            labels[names[bounds]] = _variable(everything[bounds], names, labels[names[key]])
    attrs = _without_loose_ends(_without_marks(layout.attrs), names)
    for key, coord in layout.coords.items():
        if coord.is_grid_mapping:
            attrs.setdefault("grid_mapping", names[key])
    # Whatever is listed as a coordinate, xarray does not take for a second variable.
    if others := [names[key] for key in layout.coords if names[key] not in dims]:
        attrs["coordinates"] = " ".join(others)
    global_attrs = _without_marks(layout.metadata.attrs)
    if layout.metadata.bounds:
        global_attrs["coordinates"] = " ".join(map(names.__getitem__, layout.metadata.bounds))
    folded = layout.fold(matrix)
    data = Variable(dims=dims, values=folded.rechunk(folded.chunksize), attrs=attrs)
    return Dataset(name=name, data=data, labels=labels, attrs=global_attrs)


def legal(name: str) -> str:
    """A name that NetCDF takes, and that cannot leave a Zarr store as a path."""
    return re.sub(r"^[^\w]|[/\\\s\x00-\x1f]", "_", name) or "_"


class RangeCheck:
    """Gives the input's valid range back only if every value that was written lies within it.

    Readers would take any other for missing.
    """

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        low, high = (dtype.kind == "f" and layout.metadata.valid_range) or (None, None)
        ends = {"valid_min": low, "valid_max": high}
        self._ends = {key: dtype.type(end) for key, end in ends.items() if end is not None}

    def see(self, block: np.ndarray) -> None:
        low, high = self._ends.get("valid_min", -np.inf), self._ends.get("valid_max", np.inf)
        if self._ends and ((block < low) | (block > high)).any():
            self._ends = {}

    @property
    def attrs(self) -> dict[str, Any]:
        both = len(self._ends) == 2
        return {"valid_range": np.array(list(self._ends.values()))} if both else self._ends


def _without_marks(attrs: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in _MARKS}


def _without_loose_ends(attrs: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    """Leave out the attributes that refer to a variable which is not written."""

    def holds(key: str) -> bool:
        words = str(attrs[key]).split()
        # Only in a grid mapping is the word before a colon a variable too.
        named = (word.rstrip(":") for word in words if key == "grid_mapping" or word[-1] != ":")
        return all(names.get(name) == name for name in named)

    return {key: value for key, value in attrs.items() if key not in _REFERRING_KEYS or holds(key)}


def _variable(
    coord: Coordinate, names: dict[str, str], bounded: Variable | None = None
) -> Variable:
    """Labels as numbers or text, with the attributes that turn them back."""
    values, attrs = coord.values, _without_loose_ends(coord.attrs, names)
    if values.dtype.kind in "mM":
        # Bounds are in the units of their coordinate.
        values, units = _counted(values, bounded.attrs if bounded else coord.time_encoding)
        attrs |= {} if bounded else units
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    elif values.dtype.kind not in "biuf":
        values = np.array(list(map(str, values.flat)), object).reshape(values.shape)
    return Variable(dims=tuple(map(legal, coord.dims)), values=values, attrs=attrs)


def _counted(
    times: np.ndarray, stored_as: dict[str, Any] | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Times in the units that they came in, or else in the largest that counts them exactly."""
    known = ~np.isnat(times)
    attrs: dict[str, Any]
    if stored_as and times.dtype.kind == "M":
        xarray = require("xarray", "netcdf")
        attrs = {key: stored_as[key] for key in ("units", "calendar") if key in stored_as}
        variable = xarray.Variable("t", times.ravel(), encoding=attrs | {"dtype": np.dtype(float)})
        counts = xarray.coders.CFDatetimeCoder().encode(variable).values.reshape(times.shape)
        return counts, attrs
    casts = ((unit, times.astype(f"{times.dtype.kind}8[{unit}]")) for unit in _TIME_UNITS)
    unit = next((unit for unit, cast in casts if (cast == times)[known].all()), "us")
    attrs = {"units": _TIME_UNITS[unit], **({} if known.all() else {"_FillValue": _NOT_A_TIME})}
    if times.dtype.kind == "M":
        attrs |= {"units": f"{attrs['units']} since 1970-01-01", "calendar": "proleptic_gregorian"}
    else:
        attrs["dtype"] = np.result_type(times.dtype, "m8[s]").name
    return times.astype(f"{times.dtype.kind}8[{unit}]").view(np.int64), attrs
