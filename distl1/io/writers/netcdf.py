"""NetCDF files: new ones, and copies of an input in which one variable is replaced."""

import contextlib
import json
import math
import tempfile
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import require, warn
from distl1.io.inputs.encoding import PACKING_KEYS, RANGE_KEYS
from distl1.io.inputs.layout import Layout
from distl1.io.writers import cf
from distl1.io.writers.streaming import BYTES_AT_ONCE, blocks
from distl1.storage import locations
from distl1.storage.layout import plain_attrs

_DROPPED_KEYS = (*PACKING_KEYS, *RANGE_KEYS, "actual_range", "least_significant_digit", "dtype")
_MOST_CLASSIC_BYTES = 2**30


def write(matrix: Any, layout: Layout, path: str, name: str) -> None:
    dataset = cf.dataset(matrix, layout, name)
    with require("netCDF4", "netcdf").Dataset(path, "w") as file:
        _set_attrs(file, dataset.attrs)
        for variable in (dataset.data, *dataset.labels.values()):
            for dim, size in zip(variable.dims, variable.values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
        for key, labels in dataset.labels.items():
            attrs = dict(labels.attrs)
            fill = attrs.pop("_FillValue", False)
            created = _create(file, key, replace(labels, attrs=attrs), fill_value=fill)
            created[...] = labels.values.astype(
                created.dtype if created.dtype is not str else object
            )
        values = dataset.data.values
        fill = np.nan if values.dtype.kind == "f" else False
        data = _create(
            file, dataset.name, dataset.data, fill_value=fill, chunksizes=values.chunksize
        )
        _fill(data, values, layout)


def _create(file: Any, name: str, variable: cf.Variable, **options: Any) -> Any:
    dtype, attrs = np.dtype(variable.values.dtype.name), variable.attrs  # in native byte order
    if dtype == np.bool_:  # as xarray keeps it
        dtype, attrs = np.dtype(np.int8), attrs | {"dtype": "bool"}
    created = file.createVariable(
        name, str if dtype == np.object_ else dtype, variable.dims, **options
    )
    created.set_auto_maskandscale(False)
    _set_attrs(created, attrs)
    return created


def _set_attrs(node: Any, attrs: dict[str, Any]) -> None:
    """Numbers keep their type. What NetCDF cannot hold becomes JSON."""
    for (key, plain), value in zip(plain_attrs(attrs).items(), attrs.values(), strict=True):
        items = plain if isinstance(plain, list) else [plain]
        typed = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf"
        if not (typed and value.ndim <= 1 and value.dtype != np.float16):
            fits = {type(item) for item in items} in ({int}, {float}, {int, float}, {str})
            value = plain if fits else json.dumps(plain)
        with contextlib.suppress(AttributeError):  # The library keeps some names for itself.
            node.setncattr(cf.legal(key), value)


def _fill(variable: Any, values: Any, layout: Layout) -> None:
    in_range = cf.RangeCheck(layout, values.dtype)
    for place, block in blocks(values):
        variable[place] = block.astype(variable.dtype, copy=False)
        in_range.see(block)
    variable.setncatts(in_range.attrs)


def is_netcdf(location: str) -> bool:
    """Or HDF5, which the library reads too."""
    fs, path = locations.filesystem(location)
    with fs.open(path, "rb") as stream:
        return bool(stream.read(4).startswith((b"CDF", b"\x89HDF")))


def write_copy(
    matrix: Any,
    layout: Layout,
    path: str,
    *,
    original: str,
    variable: str,
    without: Collection[str],
) -> None:
    """All of `original` as it is stored, but with unpacked floats in place of `variable`."""
    with (
        _opened(original) as source,
        require("netCDF4", "netcdf").Dataset(
            path, "w", format=_data_model(source, matrix)
        ) as target,
    ):
        copies = dict(_copy_structure(source, target, {variable: matrix.dtype}, without))
        for root in (source, target):
            root.set_auto_maskandscale(False)
            root.set_auto_chartostring(False)
        for key, copy in copies.items():
            if key == variable:
                _fill(copy, layout.fold(matrix), layout)
            else:
                _copy_values(source[key], copy)


def _data_model(source: Any, matrix: Any) -> str:
    """Unpacked, a large variable may no longer fit NetCDF 3."""
    outgrown = source.data_model.startswith("NETCDF3") and matrix.nbytes > _MOST_CLASSIC_BYTES
    return "NETCDF4" if outgrown else str(source.data_model)


@contextlib.contextmanager
def _opened(location: str) -> Iterator[Any]:
    """The library crashes on the strings of a file that is open already, so those are copied."""
    netcdf = require("netCDF4", "netcdf")
    if not locations.is_url(location):
        with netcdf.Dataset(location) as root:
            if not _has_strings(root):
                yield root
                return
    with tempfile.TemporaryDirectory(prefix="distl1-") as folder:
        locations.download(location, copy := Path(folder, "input.nc"))
        with netcdf.Dataset(copy) as root:
            yield root


def _has_strings(group: Any) -> bool:
    here = any(variable.dtype is str for variable in group.variables.values())
    return here or any(map(_has_strings, group.groups.values()))


def _copy_structure(
    source: Any, target: Any, replaced: dict[str, np.dtype], without: Collection[str]
) -> Iterator[tuple[str, Any]]:
    """Define all that a group holds, and yield each new variable with its path."""
    target.setncatts(source.__dict__)
    for name, dim in source.dimensions.items():
        target.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in source.variables.items():
        path = f"{source.path}/{name}".lstrip("/")
        dtype, attrs = variable.dtype, dict(variable.__dict__)
        fill = attrs.pop("_FillValue", None)
        if path in replaced:
            dtype, fill = replaced[path], np.nan
            attrs = {
                k: v
                for k, v in attrs.items()
                if k not in _DROPPED_KEYS and not k.startswith("_Quantize")
            }
        elif path in without:
            continue
        elif dtype is not str and type(variable.datatype).__name__ in ("CompoundType", "VLType"):
            warn(f"{path} is not copied, as its type is the file's own")
            continue
        native = dtype if dtype is str else dtype.newbyteorder("=")
        copy = target.createVariable(
            name, native, variable.dimensions, fill_value=fill, **_storage(variable)
        )
        copy.setncatts(attrs)
        yield path, copy
    for name, group in source.groups.items():
        yield from _copy_structure(group, target.createGroup(name), replaced, without)


def _storage(variable: Any) -> dict[str, Any]:
    """The same chunks, and deflated if it was compressed in any way."""
    chunks, filters = variable.chunking(), variable.filters() or {}
    if not isinstance(chunks, list):
        return {}
    compressed = any(filters.get(name) for name in ("zlib", "szip", "zstd", "bzip2", "blosc"))
    return {"chunksizes": chunks, "zlib": compressed and variable.dtype is not str}


def _copy_values(source: Any, target: Any) -> None:
    if not source.shape:
        target[...] = source[...]
    elif source.size:
        step = max(1, BYTES_AT_ONCE // (8 * math.prod(source.shape[1:])))
        for start in range(0, len(source), step):
            rows = slice(start, min(start + step, len(source)))
            target[rows] = source[rows]
