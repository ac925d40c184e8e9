"""Zarr stores: a group that xarray opens with its labels, a plain array, or a changed copy."""

import glob
import shutil
import warnings
import zipfile
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distl1.io.inputs.layout import Layout
from distl1.io.writers import cf
from distl1.io.writers.patches import Patch, unpacked_attrs
from distl1.io.writers.publish import Kind, zarr_attributes
from distl1.io.writers.streaming import blocks
from distl1.storage import locations
from distl1.storage.layout import plain_attrs


def _is_plain_zarr(location: str) -> bool:
    entries = set(locations.names(location))
    fit = "distl1_result" in zarr_attributes(location)
    return not fit and bool(entries & {"zarr.json", ".zarray", ".zgroup"})


STORE = Kind(name="Zarr store of a matrix", is_at=_is_plain_zarr)


def write_group(matrix: Any, layout: Layout, location: str, name: str) -> None:
    """To a new group, or to one that holds the variables written so far."""
    import zarr

    dataset = cf.dataset(matrix, layout, name)
    attrs = plain_attrs(dataset.attrs)
    if isinstance(ome := attrs.get("ome"), dict) and "multiscales" in ome:  # It stays OME-Zarr.
        ome["multiscales"][0]["datasets"][0]["path"] = dataset.name
    store = locations.zarr_store(location, read_only=False)
    group = zarr.open_group(
        store, mode="a", zarr_format=3, attributes=attrs, use_consolidated=False
    )
    for key, variable in dataset.labels.items():
        if key not in group:
            _create(store, key, variable, chunks="auto")[...] = variable.values
    _write_data(store, dataset.name, dataset.data, layout)
    _consolidate(store)


def _consolidate(store: Any) -> None:
    import zarr

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)


def write_array(matrix: Any, layout: Layout, location: str, name: str) -> None:
    """For an array without coordinates, at the store's root."""
    data = cf.dataset(matrix, layout, name).data
    data = data if layout.kind == "xarray" else replace(data, dims=())
    _write_data(locations.zarr_store(location, read_only=False), None, data, layout)


def _write_data(store: Any, name: str | None, data: cf.Variable, layout: Layout) -> None:
    array = _create(store, name, data, chunks=data.values.chunksize)
    in_range = cf.RangeCheck(layout, data.values.dtype)
    for place, block in blocks(data.values):
        array[place] = block
        in_range.see(block)
    array.attrs.update(plain_attrs(in_range.attrs))


def _create(store: Any, name: str | None, variable: cf.Variable, chunks: Any) -> Any:
    import zarr

    values = variable.values
    return zarr.create_array(
        store,
        name=name,
        shape=values.shape,
        dtype=str if values.dtype == object else values.dtype,
        chunks=chunks,
        fill_value=np.nan if values.dtype.kind == "f" else None,
        dimension_names=variable.dims or None,
        attributes=plain_attrs(variable.attrs),
        zarr_format=3,
    )


def copy(original: str, location: str) -> None:
    """Every file of a store, which may be zipped."""
    fs, path = locations.filesystem(original)
    target, folder = locations.filesystem(location)

    def put(name: str, content: Any) -> None:
        if not locations.is_url(location):
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        with content, target.open(f"{folder}/{name}", "wb") as file:
            shutil.copyfileobj(content, file)

    if locations.is_file(original):
        with fs.open(path, "rb") as stream, zipfile.ZipFile(stream) as archive:
            for name in dict.fromkeys(archive.namelist()):
                if not {"", ".."} & set(name.replace("\\", "/").split("/")):
                    put(name, archive.open(name))
        return
    if locations.is_url(original):
        names = [name.removeprefix(path).lstrip("/") for name in fs.find(path)]
    else:  # Unlike fsspec's listing, this follows links to folders, as Zarr does.
        found = glob.glob("**", root_dir=path, recursive=True, include_hidden=True)  # noqa: PTH207
        names = [name for name in found if Path(path, name).is_file()]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: put(name, fs.open(f"{path}/{name}", "rb")), filter(None, names)))


def edit(location: str, patches: Sequence[Patch], without: Collection[str]) -> None:
    import zarr

    store = locations.zarr_store(location, read_only=False)
    root: Any = zarr.open(store, mode="r+")
    consolidated = getattr(root.metadata, "consolidated_metadata", None) is not None
    root = zarr.open_group(store, mode="r+", use_consolidated=False) if consolidated else root
    rearranged = bool(without)
    for patch in patches:
        node = root if isinstance(root, zarr.Array) else root[patch.variable]
        if isinstance(node, zarr.Array) and not patch.outgrows(node.dtype):
            patch.apply(node, node.shards or node.chunks)
        else:
            patch.write_unpacked(_replaced(node, patch))
            rearranged = True
        for level in patch.details.get("levels", {}).get(patch.variable, ()):
            if level in root:
                _fill_level(root[level], node, patch)
    for name in without:
        del root[name]
    if consolidated and rearranged:
        _consolidate(store)


def _replaced(old: Any, patch: Patch) -> Any:
    """An array of floats in the place of a packed or a sparse one."""
    import zarr

    return zarr.create_array(
        old.store,
        name=old.path,
        shape=patch.layout.shape,
        dtype=patch.matrix.dtype,
        chunks=getattr(old, "chunks", "auto"),
        shards=getattr(old, "shards", None),
        fill_value=np.nan,
        dimension_names=getattr(old.metadata, "dimension_names", None),
        attributes=unpacked_attrs(old.attrs),
        zarr_format=old.metadata.zarr_format,
        overwrite=True,
    )


def _fill_level(level: Any, full: Any, patch: Patch) -> None:
    """The gaps of a coarser level of OME-Zarr take the nearest pixel of the full resolution."""
    nearest = [
        (2 * np.arange(n) + 1) * size // (2 * n)
        for n, size in zip(level.shape, full.shape, strict=True)
    ]
    for plane in np.ndindex(level.shape[:-2]):
        pixels = level[plane]
        if (gaps := np.isnan(patch.file.encoding.values(pixels, np.dtype(float)))).any():
            above = full[tuple(int(axis[i]) for axis, i in zip(nearest, plane, strict=False))]
            level[plane] = np.where(gaps, above[np.ix_(*nearest[-2:])], pixels)
