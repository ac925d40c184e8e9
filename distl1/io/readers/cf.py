"""The CF conventions, which NetCDF files, xarray's Zarr stores and many HDF5 files follow."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.errors import InputError, warn
from distl1.io.inputs.encoding import PACKING_KEYS, PLAIN, RANGE_KEYS, Encoding
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import BOUNDS_KEYS, Metadata
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import limits
from distl1.io.readers.catalog import Catalog, Entry

# What NetCDF stores for an unwritten entry. By its conventions, bytes have no such number.
_DEFAULT_FILL = dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_DEFAULT_FILL |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILL |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}

# The variables that these name say something of another, and are no measurements of their own.
DESCRIBING_KEYS = ("ancillary_variables", "cell_measures")

_STALE_KEYS = ("actual_range", "coordinates", "dtype")


@dataclass(frozen=True, kw_only=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...]  # empty if they have no names
    attrs: dict[str, Any]
    open: Callable[[], StoredArray]  # the bare stored numbers
    netcdf: bool = False


def encoding_of(attrs: Mapping[str, Any], dtype: np.dtype, *, netcdf: bool = False) -> Encoding:
    missing = _numbers(attrs, "_FillValue") + _numbers(attrs, "missing_value")
    declared = np.ravel(attrs.get("missing_value", []))
    if declared.dtype == np.float32 and dtype.itemsize == 8:
        # Beside float64 data, 1e20 as a float32 is another number than the 1e20 in the data.
        missing += [float(str(number)) for number in declared]
    unsigned = dtype.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower()
    if netcdf and "_FillValue" not in attrs and not unsigned:
        missing += filter(None, [_DEFAULT_FILL.get(dtype.str[1:])])
    encoding = Encoding(
        missing=tuple(dict.fromkeys(number for number in missing if not math.isnan(number))),
        scale=float((_numbers(attrs, "scale_factor") or [1])[0]),
        offset=float((_numbers(attrs, "add_offset") or [0])[0]),
        unsigned=unsigned,
    )
    return replace(encoding, valid=_valid_range(attrs, dtype, encoding))


def decoded_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that still hold once a variable is decoded."""
    dropped = PACKING_KEYS + RANGE_KEYS + _STALE_KEYS
    return {key: value for key, value in attrs.items() if key not in dropped}


def _numbers(attrs: Mapping[str, Any], name: str) -> list[Any]:
    items = np.ravel(attrs.get(name, [])).tolist()
    try:
        return [item if isinstance(item, int) else float(item) for item in items]
    except (TypeError, ValueError):
        raise InputError(f"the attribute {name} is {attrs[name]!r}, not a number") from None


def _valid_range(
    attrs: Mapping[str, Any], dtype: np.dtype, encoding: Encoding
) -> tuple[float, float]:
    """In stored numbers. One that makes no sense is left out with a note, as netCDF4 does."""
    try:
        ends = _numbers(attrs, "valid_range") or [
            *(_numbers(attrs, "valid_min") or [-math.inf]),
            *(_numbers(attrs, "valid_max") or [math.inf]),
        ]
    except InputError:
        ends = []
    fractional = any(isinstance(end, float) and math.isfinite(end) for end in ends)
    if encoding.packed and encoding.scale and dtype.kind in "iu" and fractional:
        # A range of floats on packed integers is one of unpacked values.
        stored = [(end - encoding.offset) / encoding.scale for end in ends]
        ends = [round(end) if math.isfinite(end) else end for end in stored]
        ends = ends if encoding.scale > 0 else ends[::-1]
    elif encoding.unsigned and len(ends) == 2 and -math.inf < ends[1] < 0:
        ends = [end % 2 ** (8 * dtype.itemsize) if math.isfinite(end) else end for end in ends]
    if len(ends) == 2 and ends[0] <= ends[1]:
        return ends[0], ends[1]
    given = {key: np.asarray(attrs[key]).tolist() for key in RANGE_KEYS if key in attrs}
    warn(f"ignored a valid range that is none: {given}")
    return PLAIN.valid


def named_in(attrs: Mapping[str, Any], *keys: str) -> list[str]:
    """The variables that these attributes refer to."""
    return [word.rstrip(":") for key in keys for word in str(attrs.get(key, "")).split()]


def is_measured(attrs: Mapping[str, Any], dtype: np.dtype) -> bool:
    """Whether a variable holds a quantity, as flags, classes and dates do not."""
    flags = any(str(key).startswith("flag_") for key in attrs) or attrs.get("dtype") == "bool"
    dates = Coordinate((), np.empty(()), dict(attrs)).counts_from_a_date
    return dtype.kind in "iuf" and not (flags or dates or "enum" in (dtype.metadata or {}))


def catalog(
    variables: Mapping[str, Variable], global_attrs: Mapping[str, Any], *, dataset: bool = False
) -> Catalog:
    """The variables, each to be opened with its encoding and coordinates.

    In a `dataset`, those without named dimensions are measurements too.
    """
    described = {name for it in variables.values() for name in named_in(it.attrs, *DESCRIBING_KEYS)}
    auxiliary = {
        name
        for variable in variables.values()
        for name in (*variable.dims, *named_in(variable.attrs, "coordinates", *BOUNDS_KEYS))
    }
    return {
        path: Entry(
            shape=variable.shape,
            dtype=variable.dtype,
            open=partial(decoded, variables, path, global_attrs),
            auxiliary=_leaf(path) in auxiliary,
            measured=bool(dataset or variable.dims)
            and not (_leaf(path) in auxiliary or _leaf(path) in described)
            and is_measured(variable.attrs, variable.dtype),
        )
        for path, variable in variables.items()
    }


def decoded(
    variables: Mapping[str, Variable], path: str, global_attrs: Mapping[str, Any]
) -> StoredArray:
    variable = variables[path]
    stored = variable.open()
    encoding = encoding_of(variable.attrs, variable.dtype, netcdf=variable.netcdf)
    layout = replace(stored.layout, attrs=decoded_attrs(variable.attrs))
    bounds = {}
    if len(set(variable.dims)) == len(variable.shape):
        coords = _coordinates(variables, path)
        layout = replace(layout, dims=variable.dims, coords=coords, name=_leaf(path), kind="xarray")
        for coord in coords.values():
            for name in named_in(coord.attrs, *BOUNDS_KEYS):
                found = _nearest(variables, path, name)
                if (
                    found
                    and found.dims[:-1] == coord.dims
                    and found.shape[:-1] == coord.values.shape
                ):
                    bounds[name] = _coordinate(found, found.dims)
    metadata = Metadata(
        attrs={key: value for key, value in global_attrs.items() if key != "coordinates"},
        bounds=bounds,
        valid_range=encoding.valid_values,
    )
    return replace(
        stored.encoded(encoding), layout=replace(layout, metadata=metadata), variable=path
    )


def _coordinates(variables: Mapping[str, Variable], path: str) -> dict[str, Coordinate]:
    variable, coords = variables[path], {}
    sizes = dict(zip(variable.dims, variable.shape, strict=True))
    for name in named_in(variable.attrs, "grid_mapping"):
        found = _nearest(variables, path, name)
        if found and math.prod(found.shape) == 1 and not sizes.keys() & found.dims:
            # Only its attributes mean anything.
            attrs = decoded_attrs(found.attrs)
            coords[name] = Coordinate(dims=(), values=np.array(0, np.int32), attrs=attrs)
    for name in (*variable.dims, *named_in(variable.attrs, "coordinates")):
        found = _nearest(variables, path, name)
        if name in coords or found is None or len(found.dims) != len(found.shape):
            continue
        dims = found.dims
        if found.dtype == "S1" and dims and dims[-1] not in sizes:  # text, a character at a time
            dims = dims[:-1]
        if tuple(map(sizes.get, dims)) == found.shape[: len(dims)]:
            coords[name] = _coordinate(found, dims)
    return coords


def _leaf(path: str) -> str:
    return path.rpartition("/")[2]


def _nearest(variables: Mapping[str, Variable], path: str, name: str) -> Variable | None:
    """The variable of this name beside `path`, or else in a group above it."""
    folders = path.split("/")[:-1]
    paths = ("/".join([*folders[:depth], name]) for depth in range(len(folders), -1, -1))
    return next((variables[p] for p in paths if p in variables), None)


def _coordinate(variable: Variable, dims: tuple[str, ...]) -> Coordinate:
    limits.check_coordinate(variable.shape)
    values = np.asarray(variable.open().array[tuple(slice(0, n) for n in variable.shape)])
    attrs = decoded_attrs(variable.attrs)
    if len(dims) < values.ndim:
        values = contiguous(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind == "S":
        values = np.char.decode(values, attrs.pop("_Encoding", "utf-8"), "replace")
    elif values.dtype.kind == "T":
        values = values.astype(object)
    elif values.dtype.kind in "iuf":
        # A longitude beyond its valid range is still where it is.
        packing = {key: value for key, value in variable.attrs.items() if key in PACKING_KEYS}
        encoding = encoding_of(packing, values.dtype)
        gaps = encoding.gaps(values)
        if encoding.packed or (gaps is not None and gaps.any()):
            values = encoding.decode(values, np.dtype(float), gaps)
        values = values.astype(values.dtype.newbyteorder("="))
        if "timedelta" in str(variable.attrs.get("dtype")):  # xarray's mark on a duration
            attrs["dtype"] = variable.attrs["dtype"]
    return Coordinate(dims=dims, values=values, attrs=attrs)
