"""The CF conventions, which NetCDF files, xarray's Zarr stores and many HDF5 files follow."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distl1.contiguity import contiguous
from distl1.errors import InputError
from distl1.inputs.encoding import Encoding
from distl1.inputs.labels import Coordinate
from distl1.inputs.stored_array import StoredArray
from distl1.readers.catalog import Catalog, Entry

# What NetCDF stores for a masked or unwritten entry. Its defaults for bytes and unsigned
# integers are left out, as they are also what a saturated sensor gives.
_DEFAULT_FILL = dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_DEFAULT_FILL |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}

_ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# Readers would blank the parts of a residual or a fit that lie outside the data's valid range.
_STALE = ("valid_range", "valid_min", "valid_max", "actual_range", "coordinates", "dtype")


class Variable(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...]  # empty if they have no names
    attrs: dict[str, Any]
    open: Callable[[], StoredArray]  # the bare stored numbers
    netcdf: bool = False


def split_attrs(attrs: Mapping[str, Any], dtype: np.dtype) -> tuple[Encoding, dict[str, Any]]:
    """How a variable is stored, and the attributes that still hold once it is decoded."""

    def numbers(name: str) -> list[Any]:
        items = np.ravel(attrs.get(name, [])).tolist()
        try:
            return [item if isinstance(item, int) else float(item) for item in items]
        except (TypeError, ValueError):
            raise InputError(f"the attribute {name} is {attrs[name]!r}, not a number") from None

    missing = [m for m in numbers("_FillValue") + numbers("missing_value") if not np.isnan(m)]
    declared = np.ravel(attrs.get("missing_value", []))
    if declared.dtype == np.float32 and dtype.itemsize == 8:
        # Beside float64 data, 1e20 as a float32 is another number than the 1e20 in the data.
        missing += [float(str(m)) for m in declared if not np.isnan(m)]
    encoding = Encoding(
        tuple(dict.fromkeys(missing)),
        scale=float((numbers("scale_factor") or [1])[0]),
        offset=float((numbers("add_offset") or [0])[0]),
        unsigned=dtype.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower(),
    )
    return encoding, {key: attrs[key] for key in attrs if key not in _ENCODING + _STALE}


def catalog(variables: Mapping[str, Variable]) -> Catalog:
    """The variables, each to be opened with its encoding and coordinates."""
    auxiliary = {
        name
        for variable in variables.values()
        for key in ("coordinates", "bounds")
        for name in str(variable.attrs.get(key, "")).split()
    }
    return {
        path: Entry(v.shape, v.dtype, partial(decoded, variables, path), _leaf(path) in auxiliary)
        for path, v in variables.items()
    }


def decoded(variables: Mapping[str, Variable], path: str) -> StoredArray:
    variable = variables[path]
    field = variable.open()
    encoding, attrs = split_attrs(variable.attrs, variable.dtype)
    fill = _DEFAULT_FILL.get(variable.dtype.str[1:])
    if variable.netcdf and fill and not (encoding.missing or encoding.unsigned):
        encoding = replace(encoding, missing=(fill,))
    if len(set(variable.dims)) != len(variable.shape):
        return replace(field, encoding=encoding)
    sizes, coords = dict(zip(variable.dims, variable.shape, strict=True)), {}
    for name in (*variable.dims, *str(variable.attrs.get("coordinates", "")).split()):
        coord = _nearest(variables, path, name)
        if coord is None or len(coord.dims) != len(coord.shape):
            continue
        dims, shape = coord.dims, coord.shape
        if characters := coord.dtype == "S1" and dims[-1] not in sizes:
            dims, shape = dims[:-1], shape[:-1]
        if tuple(map(sizes.get, dims)) == shape:
            coords[name] = _coordinate(coord, dims, characters)
    layout = replace(
        field.layout,
        dims=variable.dims,
        coords=coords,
        attrs=attrs,
        name=_leaf(path),
        kind="xarray",
    )
    return replace(field, layout=layout, encoding=encoding)


def _leaf(path: str) -> str:
    return path.rpartition("/")[2]


def _nearest(variables: Mapping[str, Variable], path: str, name: str) -> Variable | None:
    """The variable of this name beside `path`, or else in a group above it."""
    folders = path.split("/")[:-1]
    paths = ("/".join([*folders[:depth], name]) for depth in range(len(folders), -1, -1))
    return next((variables[p] for p in paths if p in variables), None)


def _coordinate(variable: Variable, dims: tuple[str, ...], characters: bool) -> Coordinate:
    values = np.asarray(variable.open().array[tuple(slice(0, n) for n in variable.shape)])
    attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    if characters:
        values = contiguous(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind == "S":
        values = np.char.decode(values, attrs.pop("_Encoding", "utf-8"), "replace")
    if values.dtype.kind not in "iuf":
        attrs.pop("_FillValue", None)
        return Coordinate(
            dims, values.astype(object) if values.dtype.kind == "T" else values, attrs
        )
    encoding, kept = split_attrs(attrs, values.dtype)
    gaps = encoding.gaps(values)
    if encoding.packed or (gaps is not None and gaps.any()):
        values = encoding.decode(values, np.dtype(float), gaps)
    if "timedelta" in str(attrs.get("dtype")):  # xarray's mark on a duration
        kept["dtype"] = attrs["dtype"]
    return Coordinate(dims, values.astype(values.dtype.newbyteorder("=")), kept)
