"""Arrays that the user already holds: NumPy, masked, Dask, Zarr and xarray."""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.errors import InputError, require
from distl1.inputs.labels import Coordinate
from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray
from distl1.readers.catalog import Catalog, Entry
from distl1.readers.sparse import is_sparse


def open_object(data: Any) -> StoredArray | Catalog:
    """One array, or several to choose from."""
    if isinstance(data, np.ndarray):
        return in_memory(data)
    if _is(data, "zarr", "Array") or _is(data, "zarr", "Group"):
        from distl1.readers import zarr_stores

        return zarr_stores.open_node(data)
    if _is(data, "dask.array", "Array"):
        return _lazy(data)
    if _is(data, "xarray", "Dataset"):
        return {
            str(name): Entry(array.shape, array.dtype, partial(_labelled, array))
            for name, array in data.data_vars.items()
        }
    if _is(data, "xarray", "DataArray"):
        return _labelled(data)
    if _is(data, "h5py", "Dataset"):
        from distl1.readers import hdf5

        return hdf5.open_dataset(data)
    if is_sparse(data):
        return StoredArray(data, Layout(data.shape))
    try:
        array = np.asanyarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"the input is no rectangular array of numbers: {error}") from error
    if array.dtype == object and not array.ndim:
        raise InputError(f"expected an array, a table, a path or a URL, not {type(data).__name__}")
    return in_memory(array)


def stored_at(data: Any) -> str | None:
    """The path or URL of an open Zarr array or group."""
    if not (_is(data, "zarr", "Array") or _is(data, "zarr", "Group")):
        return None
    from distl1.readers import zarr_stores

    return zarr_stores.shared_location(data)


def in_memory(array: np.ndarray) -> StoredArray:
    if array.dtype == object and array.ndim:
        array = _from_objects(array)
    elif not np.ma.isMaskedArray(array) and type(array) is not np.ndarray:
        filename = getattr(array, "filename", None)  # of a memory map
        field = in_memory(np.asarray(array))
        return replace(field, locations=(str(filename),)) if filename else field
    return StoredArray(array, Layout(array.shape))


def _is(data: Any, module: str, name: str) -> bool:
    """`isinstance` without the import: nobody holds an object of a module that is not loaded."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Numbers out of Python objects, with None and pandas' NA as NaN. Text is never parsed."""
    values = np.full(array.shape, np.nan)
    for index, item in np.ma.ndenumerate(array):
        if item is None or type(item).__name__ == "NAType":
            continue
        if isinstance(item, str | bytes | complex) or not hasattr(item, "__float__"):
            raise InputError(f"the input holds {item!r} at {index}, which is no real number")
        values[index] = item
    return values


def _lazy(array: Any) -> StoredArray:
    if is_sparse(array._meta):
        raise InputError("a Dask array of sparse chunks is not read: pass X.compute() and absent=")
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    return StoredArray(
        array, Layout(array.shape), "dask", array.chunksize, locations=_read_by(array)
    )


def _read_by(array: Any) -> tuple[str, ...]:
    """The Zarr stores that a Dask array reads directly, so that no output replaces them."""
    sources = (
        getattr(task, "value", task)
        for name, layer in array.dask.layers.items()
        if str(name).startswith("original-")
        for task in layer.values()
    )
    fields: Any = (open_object(source) for source in sources if _is(source, "zarr", "Array"))
    return tuple(location for field in fields for location in field.locations)


class _LazyVariable:
    """An xarray variable that is still in its file."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.variable[box].to_numpy()


def _labelled(array: Any) -> StoredArray:
    from distl1.readers import cf
    from distl1.storage import locations

    layout = _layout_of(array)
    if array.chunks is not None or array.variable._in_memory:
        field: Any = open_object(array.data)
    else:
        unit = array.encoding.get("preferred_chunks") or {array.dims[0]: 1}
        box = tuple(unit.get(dim, size) for dim, size in array.sizes.items())
        field = StoredArray(_LazyVariable(array.variable), layout, "driver", box)
    # Attributes such as _FillValue are still there if xarray was told not to decode.
    encoding, attrs = cf.split_attrs(layout.attrs, field.array.dtype)
    file = array.encoding.get("source")
    return replace(
        field,
        layout=replace(layout, shape=field.layout.shape, attrs=attrs),
        encoding=encoding,
        locations=(locations.normalise(file),) if file else field.locations,
    )


def _layout_of(array: Any) -> Layout:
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
