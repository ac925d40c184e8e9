"""Zarr and NetCDF files that follow the CF conventions, so xarray opens them with their labels."""

import json
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from distl1.errors import require
from distl1.inputs.layout import Layout
from distl1.storage import locations
from distl1.storage.layout import plain_attrs
from distl1.writers.publish import Kind, zarr_attributes
from distl1.writers.streaming import blocks

_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "milliseconds"}
_TIME_UNITS |= {"us": "microseconds", "ns": "nanoseconds"}


def _is_plain_zarr(location: str) -> bool:
    entries = set(locations.names(location))
    fit = "distl1_result" in zarr_attributes(location)
    return not fit and bool(entries & {"zarr.json", ".zarray", ".zgroup"})


ZARR_STORE = Kind("Zarr store of a matrix", _is_plain_zarr)


class _Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]


def write_zarr(matrix: Any, layout: Layout, location: str, name: str) -> None:
    import zarr

    store = locations.zarr_store(location, read_only=False)
    group = zarr.create_group(store, zarr_format=3)
    for key, (dims, values, attrs) in _variables(matrix, layout, name).items():
        lazy = key == name
        array = group.create_array(
            key,
            shape=values.shape,
            dtype=str if values.dtype == object else values.dtype,
            chunks=values.chunksize if lazy else "auto",
            fill_value=np.nan if values.dtype.kind == "f" else None,
            dimension_names=dims,
            attributes=plain_attrs(attrs),
        )
        for place, block in blocks(values) if lazy else [(..., values)]:
            array[place] = block
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)


def write_netcdf(matrix: Any, layout: Layout, path: str, name: str) -> None:
    with require("netCDF4", "netcdf").Dataset(path, "w") as file:
        for dim, size in zip(layout.dims, layout.shape, strict=True):
            file.createDimension(_legal(dim), size)
        for key, (dims, values, attrs) in _variables(matrix, layout, name).items():
            lazy, dtype = key == name, np.dtype(values.dtype.name)  # in native byte order
            if dtype == np.bool_:  # as xarray keeps it
                dtype, attrs = np.dtype(np.int8), attrs | {"dtype": "bool"}
            variable = file.createVariable(
                key,
                str if dtype == np.object_ else dtype,
                dims,
                fill_value=np.nan if lazy and dtype.kind == "f" else False,
                chunksizes=values.chunksize if lazy else None,
            )
            variable.setncatts({_legal(k): _attribute(v) for k, v in plain_attrs(attrs).items()})
            variable.set_auto_maskandscale(False)
            for place, block in blocks(values) if lazy else [(..., values)]:
                variable[place] = block.astype(dtype, copy=False)


def _variables(matrix: Any, layout: Layout, name: str) -> dict[str, _Variable]:
    """The coordinates, then the data in regular chunks."""
    variables = {}
    for key, coord in layout.coords.items():
        values, attrs = _encoded(coord.values)
        key = _legal(key) + "_" * (key == name)
        variables[key] = _Variable(tuple(map(_legal, coord.dims)), values, coord.attrs | attrs)
    dims, attrs = tuple(map(_legal, layout.dims)), dict(layout.attrs)
    if name in ("residual", "outliers"):  # These are not the quantity that the input was.
        attrs = {"units": attrs["units"]} if name == "residual" and "units" in attrs else {}
    if layout.name:
        attrs["input_variable"] = layout.name
    if others := [key for key in variables if key not in dims]:
        attrs["coordinates"] = " ".join(others)
    folded = layout.fold(matrix)
    return variables | {name: _Variable(dims, folded.rechunk(folded.chunksize), attrs)}


def _encoded(values: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Labels as numbers or text, and the attributes that turn them back."""
    if values.dtype.kind in "biuf":
        return values.astype(np.float32) if values.dtype == np.float16 else values, {}
    if values.dtype.kind not in "mM":
        return np.array(list(map(str, values.flat)), object).reshape(values.shape), {}
    if np.datetime_data(values.dtype)[0] not in _TIME_UNITS:
        values = values.astype(f"{values.dtype.kind}8[s]")
    attrs = {"units": _TIME_UNITS[np.datetime_data(values.dtype)[0]]}
    if values.dtype.kind == "M":
        attrs = {"units": f"{attrs['units']} since 1970-01-01", "calendar": "proleptic_gregorian"}
    else:
        attrs["dtype"] = values.dtype.name
    return values.view(np.int64), attrs


def _legal(name: str) -> str:
    """A name that NetCDF takes, and that cannot leave a Zarr store as a path."""
    return re.sub(r"^[^\w]|[/\\\s\x00-\x1f]", "_", name) or "_"


def _attribute(value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    numeric = items and all(type(item) in (int, float) for item in items)
    return value if numeric or isinstance(value, str) else json.dumps(value)
