"""Arrays that the user already holds: NumPy, masked, Dask, Zarr and h5py."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.sparse import is_sparse

_ZARR_TYPES = [("zarr", "Array"), ("zarr", "Group"), ("zarr.abc.store", "Store")]
_ZARR_TYPES += [("zarr.storage", "StorePath"), ("fsspec", "FSMap")]


def open_object(data: Any) -> StoredArray | Catalog:
    """One array, or several to choose from."""
    if isinstance(data, np.ndarray):
        return in_memory(data)
    if _is_zarr(data):
        from distl1.io.readers import zarr_stores

        return zarr_stores.open_node(zarr_stores.as_node(data))
    if is_a(data, "dask.array", "Array"):
        return _lazy(data)
    if is_a(data, "pandas", "Series"):  # as a mask, whose labels say where it belongs
        index = Coordinate(dims=("index",), values=data.index.to_numpy())
        layout = Layout(shape=data.shape, dims=index.dims, coords={"index": index})
        return replace(in_memory(data.to_numpy()), layout=layout)
    if is_a(data, "h5py", "Dataset"):
        from distl1.io.readers import hdf5

        return hdf5.open_dataset(data)
    if is_sparse(data):
        return StoredArray(array=data, layout=Layout(data.shape))
    return in_memory(from_list(data))


def from_list(data: Any) -> np.ndarray:
    """Nested lists, or anything else that NumPy can make an array of."""
    try:
        array = np.asanyarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"the input is no rectangular array of numbers: {error}") from error
    if array.dtype == object and not array.ndim:
        raise InputError(f"expected an array, a table, a path or a URL, not {type(data).__name__}")
    return array


def stored_at(data: Any) -> str | None:
    """The path or URL of a Zarr array, group or store."""
    if not _is_zarr(data):
        return None
    from distl1.io.readers import zarr_stores

    return zarr_stores.shared_location(zarr_stores.as_node(data))


def _is_zarr(data: Any) -> bool:
    return any(is_a(data, module, name) for module, name in _ZARR_TYPES)


def in_memory(array: np.ndarray) -> StoredArray:
    if array.dtype == object and array.ndim:
        array = _from_objects(array)
    elif not np.ma.isMaskedArray(array) and type(array) is not np.ndarray:
        filename = getattr(array, "filename", None)  # of a memory map
        stored = in_memory(np.asarray(array))
        return replace(stored, locations=(str(filename),)) if filename else stored
    return StoredArray(array=array, layout=Layout(array.shape))


def is_a(data: Any, module: str, name: str) -> bool:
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
        array=array,
        layout=Layout(array.shape),
        access="dask",
        unit=array.chunksize,
        locations=_read_by(array),
    )


def _read_by(array: Any) -> tuple[str, ...]:
    """The Zarr stores that a Dask array reads directly, so that no output replaces them."""
    sources = (
        getattr(task, "value", task)
        for name, layer in array.dask.layers.items()
        if str(name).startswith("original-")
        for task in layer.values()
    )
    arrays: Any = (open_object(source) for source in sources if is_a(source, "zarr", "Array"))
    return tuple(location for stored in arrays for location in stored.locations)
