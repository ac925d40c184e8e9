"""Zarr arrays and groups, in formats 2 and 3, plain or written by xarray."""

import asyncio
import base64
import contextlib
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from fsspec import FSMap
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from distl1.core.errors import InputError, storage_errors
from distl1.core.panels import SIDES
from distl1.io.inputs.layout import VERSION, Layout
from distl1.io.inputs.sparse_matrix import Compressed, SparseStore
from distl1.io.inputs.stored_array import SourceFile, StoredArray
from distl1.io.readers import anndata, cf, limits, ome_zarr
from distl1.io.readers.catalog import Catalog, Entry
from distl1.io.readers.input_file import InputFile, access_to
from distl1.storage import imported, locations
from distl1.storage.layout import read_layout

_ZARRS_OWN_OPTIONS = ("asynchronous", "loop")  # They tie a file system to Zarr's event loop.
_MOST_LISTED = 100_000  # A bucket lists a thousand chunks a request, and opening must be quick.


def open_location(location: str, variables: tuple[str, ...] = ()) -> StoredArray | Catalog:
    return open_node(zarr.open(locations.zarr_store(location), mode="r"), location, variables)


def as_node(store: Any) -> Any:
    """The array or group in a store, at a path in a store, or in a mapper of fsspec."""
    if isinstance(store, zarr.Array | zarr.Group):
        return store
    if isinstance(store, FSMap):
        url = store.fs.unstrip_protocol(store.root)
        store = locations.zarr_store(
            locations.with_options(locations.normalise(url), store.fs.storage_options)
        )
    store, path = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
    with contextlib.suppress(NotImplementedError):  # Not every kind of store has such a view.
        store = store if store.read_only else store.with_read_only(True)
    with storage_errors("read", "the Zarr store", InputError):
        return zarr.open(store, path=path, mode="r" if store.read_only else "r+")


def open_zip(file: InputFile) -> StoredArray | Catalog:
    local = file.local()
    store = ZipStore(local.path, mode="r")
    store.downloaded = local  # type: ignore[attr-defined]  # The copy lasts as long as the store.
    return open_node(zarr.open(store, mode="r"), file.location)


def open_node(
    node: Any, location: str | None = None, variables: tuple[str, ...] = ()
) -> StoredArray | Catalog:
    location = location or _location(node)
    if isinstance(node, zarr.Array):
        dense = imported.check(node.attrs, location)
        name = node.basename or "X"
        return replace(
            cf.decoded({name: _variable(node, location, dense)}, name, {}), variable=None
        )
    if "distl1_result" in node.attrs and not variables:
        raise InputError(f"{location} is the result of a fit: `distl1 export` makes a matrix of it")
    arrays = _arrays(node, (*variables, *ome_zarr.paths(node)))
    if imported.check(node.attrs, location):
        layout = replace(read_layout(node), version=VERSION)
        if node.attrs[imported.MARK].get("sparse"):
            return {
                name: Entry(
                    shape=layout.shape,
                    dtype=data.dtype,
                    open=partial(_imported_entries, node, name, layout, location),
                )
                for name in ("X", "W")
                if (data := node.get(f"rows/{name}")) is not None
            }
        return {
            name: Entry(
                shape=layout.shape, dtype=a.dtype, open=partial(_imported, a, layout, location)
            )
            for name, a in arrays.items()
            if name in ("X", "W")
        }
    if images := ome_zarr.images_in(node):
        return ome_zarr.catalog(images, arrays, partial(_bare, location=location))
    described = {name: _variable(array, location) for name, array in arrays.items()}
    found = cf.catalog(described, dict(node.attrs), dataset=True)
    return anndata.catalog(found, node, location) if anndata.is_anndata(node) else found


def _arrays(group: Any, variables: tuple[str, ...]) -> dict[str, Any]:
    """A group's arrays. A web server may list none, so the likely ones are asked for by name."""
    try:
        members = dict(group.members(max_depth=None))
    except (FileNotFoundError, NotImplementedError):
        members = {}
    if not members:
        members = {name: group.get(name) for name in ("X", "W", *variables)}
    return {name: members[name] for name in sorted(members) if type(members[name]) is zarr.Array}


def _location(node: Any) -> str | None:
    store = node.store
    if isinstance(store, LocalStore):
        root = locations.normalise(store.root)
    elif isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        options = {k: v for k, v in fs.storage_options.items() if k not in _ZARRS_OWN_OPTIONS}
        root = locations.with_options(locations.normalise(fs.unstrip_protocol(store.path)), options)
    else:
        return locations.normalise(store.path) if isinstance(store, ZipStore) else None
    return locations.join(root, node.path)


def shared_location(node: Any) -> str | None:
    """Where other processes can open it, if anywhere."""
    location = None if isinstance(node.store, ZipStore) else _location(node)
    return location if location and access_to(location) == "shared" else None


def _variable(array: Any, location: str | None, dense: bool = False) -> cf.Variable:
    attrs = dict(array.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None)
    if array.metadata.zarr_format == 3:
        dims = array.metadata.dimension_names
        if isinstance(fill := attrs.get("_FillValue"), str) and len(fill) == 12 and fill[-1] == "=":
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    elif dims is not None and array.fill_value is not None and array.dtype.kind in "iuf":
        attrs.setdefault("_FillValue", array.fill_value)  # Only xarray means "missing" by it.
    dims = tuple(dims) if dims and all(dims) and not dense else ()
    opener = partial(_bare, array, location, dense)
    return cf.Variable(shape=array.shape, dtype=array.dtype, dims=dims, attrs=attrs, open=opener)


def _imported(array: Any, layout: Layout, location: str | None) -> StoredArray:
    encoding = cf.encoding_of(_variable(array, location).attrs, array.dtype)
    stored = _bare(array, location, dense=True)
    return replace(stored, layout=layout, encoding=encoding, imported=True, variable=array.basename)


def _imported_entries(group: Any, name: str, layout: Layout, location: str | None) -> StoredArray:
    parts = [
        [
            _bare(group[f"{side}/{part}"], location, dense=True)
            for part in ("starts", "places", name)
        ]
        for side in SIDES
    ]
    rows, columns = (Compressed(*(part.array for part in side)) for side in parts)
    absent = 0.0 if name == "W" else np.nan
    array = SparseStore(shape=layout.matrix_shape, absent=absent, axes=(rows, columns))
    return replace(parts[0][0], array=array, layout=layout, unit=None, imported=True, variable=name)


def _bare(array: Any, location: str | None, dense: bool = False) -> StoredArray:
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise InputError(f"the array {array.name} is pickled, and reading it could run code")
    limits.check_chunks(array.shape, array.chunks, as_files=not array.shards)
    own = shared_location(array)
    places = tuple(filter(None, [location]))
    stored = StoredArray(
        array=array,
        layout=Layout(array.shape),
        access="driver",
        unit=array.chunks,
        locations=places,
        # A web server does not list all that a store holds.
        store=SourceFile(location, format="zarr")
        if location and not (dense or location.startswith("http"))
        else None,
    )
    if own is None:
        return stored
    if not locations.is_url(own):  # Workers have another working directory.
        array = zarr.open_array(locations.zarr_store(own), mode="r")
    return replace(stored, array=WatchedArray(array, own, dense), access="shared")


class WatchedArray:
    """An array whose reads fail once a chunk that it had when it was opened is gone.

    Zarr itself reads an absent chunk as the fill value.
    A `dense` array was written with all its chunks, so it need not be listed.
    """

    def __init__(self, array: Any, location: str, dense: bool) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self._location, self._units = location, array.shards or array.chunks
        self._grid = [-(-size // unit) for size, unit in zip(self.shape, self._units, strict=True)]
        self._written: np.ndarray | None = None  # the chunks' numbers, ascending; None for all
        if not dense:
            written = np.unique(np.fromiter(self._numbers(self._listing()), np.int64))
            self._written = written if len(written) < math.prod(self._grid) else None

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        block = self.array[box]
        if not locations.is_url(self._location):
            absent = (key for key in self._keys(box) if not Path(self._location, key).exists())
            gone = next(absent, None)
        elif (block == (self.array.fill_value or 0)).any() or (block != block).any():
            gone = sync(self._first_absent(list(self._keys(box))))
        else:  # Only a block with the fill value in it can lack a chunk.
            gone = None
        if gone:
            raise FileNotFoundError(f"{gone} has vanished from the store")
        return block

    def _keys(self, box: tuple[slice, ...]) -> Iterator[str]:
        """The files that must be there for this box."""
        spans = (
            range(s.start // u, -(-s.stop // u)) for s, u in zip(box, self._units, strict=True)
        )
        yield from (
            self.array.metadata.encode_chunk_key(place)
            for place in itertools.product(*spans)
            if self._was_written(place)
        )
        yield "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"

    def _was_written(self, place: tuple[int, ...]) -> bool:
        if self._written is None:
            return True
        at = np.searchsorted(self._written, number := self._number(place))
        return bool(at < len(self._written) and self._written[at] == number)

    def _number(self, place: tuple[int, ...]) -> int:
        return sum(index * math.prod(self._grid[axis + 1 :]) for axis, index in enumerate(place))

    def _numbers(self, keys: Iterable[str]) -> Iterator[int]:
        """Of those keys that name a chunk: a folder may hold other files, or a former size's."""
        for key in keys:
            place = tuple(map(int, re.findall("[0-9]+", key)))
            if (
                len(place) == len(self._grid)
                and all(index < count for index, count in zip(place, self._grid, strict=True))
                and self.array.metadata.encode_chunk_key(place) == key
            ):
                yield self._number(place)

    def _listing(self) -> Iterator[str]:
        """The keys in the array's folder, or none where they cannot be listed."""
        if not locations.is_url(self._location):
            for folder, _, files in os.walk(self._location):
                prefix = Path(folder).relative_to(self._location).parts
                yield from ("/".join((*prefix, file)) for file in files)
        elif not self._location.startswith("http") and math.prod(self._grid) <= _MOST_LISTED:
            with contextlib.suppress(OSError, NotImplementedError):  # Reading may be all we may do.
                yield from sync(self._stored_keys())

    async def _stored_keys(self) -> list[str]:
        prefix = f"{self.array.path}/".lstrip("/")
        return [key.removeprefix(prefix) async for key in self.array.store.list_prefix(prefix)]

    async def _first_absent(self, keys: list[str]) -> str | None:
        self.array.store.fs.invalidate_cache()
        found = await asyncio.gather(*((self.array.store_path / key).exists() for key in keys))
        return next((key for key, there in zip(keys, found, strict=True) if not there), None)
