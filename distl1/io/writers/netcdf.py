"""NetCDF files: new ones, and copies of an input in which some numbers are replaced."""

import contextlib
import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.layout import Layout
from distl1.io.writers import cf, hdf5
from distl1.io.writers.patches import Patch, unpacked_attrs
from distl1.io.writers.streaming import BYTES_AT_ONCE, blocks
from distl1.storage import atomic
from distl1.storage.layout import plain_attrs

_MOST_CLASSIC_BYTES = 2**30


def write(matrix: Any, layout: Layout, path: str, name: str) -> None:
    """To a new file, or to one that holds the variables written so far."""
    dataset = cf.dataset(matrix, layout, name)
    with require("netCDF4", "netcdf").Dataset(path, "a" if Path(path).exists() else "w") as file:
        _set_attrs(file, dataset.attrs)
        for variable in (dataset.data, *dataset.labels.values()):
            for dim, size in zip(variable.dims, variable.values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
        for key, labels in dataset.labels.items():
            if key in file.variables:
                continue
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


def edit(path: str, patches: Sequence[Patch], without: Collection[str]) -> None:
    if not find_spec("netCDF4"):  # The file was read with h5py.
        hdf5.edit(path, patches, without)
        return
    with _opened(path, "r") as root:
        outgrown = [patch for patch in patches if patch.outgrows(root[patch.variable].dtype)]
    if outgrown or without:  # The library can neither retype a variable nor remove one.
        _rebuild(path, {patch.variable: patch for patch in outgrown}, without)
    with _opened(path, "r+") as root:
        for patch in patches:
            variable = root[patch.variable]
            if any(patch is other for other in outgrown):
                patch.write_unpacked(variable)
            else:
                patch.apply(variable, variable.chunking())


@contextlib.contextmanager
def _opened(path: str | Path, mode: str) -> Iterator[Any]:
    with require("netCDF4", "netcdf").Dataset(path, mode) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        yield root


def _rebuild(path: str, unpacked: dict[str, Patch], without: Collection[str]) -> None:
    """The same file, with empty variables of floats in the place of some and without others."""
    with atomic.replacing(Path(path)) as draft, _opened(path, "r") as source:
        size = sum(patch.matrix.nbytes for patch in unpacked.values())
        too_large = source.data_model.startswith("NETCDF3") and size > _MOST_CLASSIC_BYTES
        model = "NETCDF4" if too_large else source.data_model
        with require("netCDF4", "netcdf").Dataset(draft, "w", format=model) as target:
            copies = dict(_copy_structure(source, target, unpacked, without, {}))
            target.set_auto_maskandscale(False)
            target.set_auto_chartostring(False)
            for key in copies.keys() - unpacked.keys():
                _copy_values(source[key], copies[key])


def _copy_structure(
    source: Any,
    target: Any,
    unpacked: Collection[str],
    without: Collection[str],
    types: dict[str, Any],
) -> Iterator[tuple[str, Any]]:
    """Define all that a group holds, and yield each new variable with its path."""
    target.setncatts(source.__dict__)
    for name, dim in source.dimensions.items():
        target.createDimension(name, None if dim.isunlimited() else len(dim))
    types = types | {
        **{
            n: target.createEnumType(it.dtype, n, it.enum_dict)
            for n, it in source.enumtypes.items()
        },
        **{n: target.createCompoundType(it.dtype, n) for n, it in source.cmptypes.items()},
        **{n: target.createVLType(it.dtype, n) for n, it in source.vltypes.items()},
    }
    for name, variable in source.variables.items():
        if (path := f"{source.path}/{name}".lstrip("/")) in without:
            continue
        attrs, dtype = dict(variable.__dict__), variable.datatype
        fill = attrs.pop("_FillValue", None)
        if path in unpacked:
            dtype, fill, attrs = np.dtype(float), np.nan, unpacked_attrs(attrs)
        elif isinstance(dtype, np.dtype):
            dtype = dtype.newbyteorder("=")
        else:
            dtype = str if variable.dtype is str else types[dtype.name]
        copy = target.createVariable(
            name, dtype, variable.dimensions, fill_value=fill, **_storage(variable)
        )
        copy.setncatts(attrs)
        yield path, copy
    for name, group in source.groups.items():
        yield from _copy_structure(group, target.createGroup(name), unpacked, without, types)


def _storage(variable: Any) -> dict[str, Any]:
    """The same chunks, and deflated if it was compressed in any way."""
    chunks, filters = variable.chunking(), variable.filters() or {}
    if not isinstance(chunks, list):
        return {}
    compressed = any(filters.get(name) for name in ("zlib", "szip", "zstd", "bzip2", "blosc"))
    same = {key: filters[key] for key in ("complevel", "shuffle")} if filters.get("zlib") else {}
    return {"chunksizes": chunks, "zlib": compressed and variable.dtype is not str} | same


def _copy_values(source: Any, target: Any) -> None:
    if not source.shape:
        target[...] = source[...]
    elif source.size:
        step = max(1, BYTES_AT_ONCE // (8 * math.prod(source.shape[1:])))
        for start in range(0, len(source), step):
            rows = slice(start, min(start + step, len(source)))
            target[rows] = source[rows]
