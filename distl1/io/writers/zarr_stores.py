"""Zarr stores: a group that xarray opens with its labels, or a plain array."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.io.inputs.layout import Layout
from distl1.io.writers import cf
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
    import zarr

    dataset = cf.dataset(matrix, layout, name)
    attrs = plain_attrs(dataset.attrs)
    if isinstance(ome := attrs.get("ome"), dict) and "multiscales" in ome:  # It stays OME-Zarr.
        ome["multiscales"][0]["datasets"][0]["path"] = dataset.name
    store = locations.zarr_store(location, read_only=False)
    zarr.create_group(store, zarr_format=3, attributes=attrs)
    for key, variable in dataset.labels.items():
        _create(store, key, variable, chunks="auto")[...] = variable.values
    _write_data(store, dataset.name, dataset.data, layout)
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
