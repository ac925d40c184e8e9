"""AnnData, as .h5ad or as Zarr. Both hold the same groups, and their libraries index them alike."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level, table_layout
from distl1.io.readers import sparse
from distl1.io.readers.catalog import Catalog, Entry

_SPARSE_FORMATS = {"csr_matrix": "csr_array", "csc_matrix": "csc_array"}


class Annotated(dict[str, Entry]):
    """The matrices of AnnData, and the `plain` arrays that they are made of."""

    plain: Catalog


def is_anndata(root: Any) -> bool:
    return bool(root.attrs.get("encoding-type") == "anndata" or _is_sparse(root.get("X")))


def _is_sparse(node: Any) -> bool:
    return node is not None and node.attrs.get("encoding-type") in _SPARSE_FORMATS


def catalog(arrays: Catalog, root: Any, location: str | None) -> Catalog:
    """A file's plain `arrays`, with its sparse matrices put together and `X` as the default."""
    found = Annotated(
        {name: e._replace(auxiliary=name != "X", measured=False) for name, e in arrays.items()}
    )
    found.plain = arrays
    for path in [name.removesuffix("/indptr") for name in arrays if name.endswith("/indptr")]:
        if _is_sparse(root[path]):
            found[path] = Entry(
                shape=tuple(map(int, root[path].attrs["shape"])),
                dtype=arrays[f"{path}/data"].dtype,
                open=partial(_open_sparse, arrays, path, dict(root[path].attrs), location),
                auxiliary=path != "X",
            )
    names = {axis: _index_path(root, axis) for axis in ("obs", "var", "raw/var")}
    for path, entry in found.items():
        if path in ("X", "raw/X") or path.rpartition("/")[0] == "layers":
            axes = names["obs"], names["raw/var" if path == "raw/X" else "var"]
            found[path] = entry._replace(open=partial(_labelled, entry, arrays, axes))
    return found


def _index_path(root: Any, axis: str) -> str | None:
    name = root[axis].attrs.get("_index") if axis in root else None
    return name and f"{axis}/{name}"


def _whole(entry: Entry) -> np.ndarray:
    return np.asarray(entry.open().array[tuple(slice(0, size) for size in entry.shape)])


def _open_sparse(
    arrays: Catalog, path: str, attrs: dict[str, Any], location: str | None
) -> StoredArray:
    kind = getattr(require("scipy.sparse", "sparse"), _SPARSE_FORMATS[attrs["encoding-type"]])
    parts = tuple(_whole(arrays[f"{path}/{part}"]) for part in ("data", "indices", "indptr"))
    held, data = (
        sparse.held(kind(parts, tuple(attrs["shape"])), location),
        arrays[f"{path}/data"].open(),
    )
    return replace(held, files=data.files, store=data.store)


def _labelled(entry: Entry, arrays: Catalog, axes: tuple[str | None, str | None]) -> StoredArray:
    stored = entry.open()
    index, header = (
        _levels(arrays, axis, size) for axis, size in zip(axes, entry.shape, strict=True)
    )
    layout = table_layout(stored.array.shape, index, header) if index or header else stored.layout
    return replace(stored, layout=layout)


def _levels(arrays: Catalog, path: str | None, size: int) -> list[Level]:
    """The names along one axis. If they may have gaps, they lie one group deeper."""
    entry = arrays.get(f"{path}") or arrays.get(f"{path}/values")
    if path is None or entry is None:
        return []
    if entry.shape != (size,):
        raise InputError(f"{path} has {entry.shape} names, but the matrix needs {size}")
    name = path.rpartition("/")[2]
    return [Level(_whole(entry).astype(object), {} if name == "_index" else {"long_name": name})]
