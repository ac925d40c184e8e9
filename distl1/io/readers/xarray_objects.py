"""xarray's DataArray and Dataset."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.encoding import RANGE_KEYS, Encoding
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import BOUNDS_KEYS, Layout, Metadata
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import arrays, cf
from distl1.io.readers.catalog import Catalog, Entry
from distl1.storage import locations


def open_dataset(dataset: Any) -> Catalog:
    bounds = {
        name for coord in dataset.coords.values() for name in cf.named_in(coord.attrs, *BOUNDS_KEYS)
    }
    described = {
        name
        for it in dataset.variables.values()
        for name in cf.named_in(it.attrs, *cf.DESCRIBING_KEYS)
    }
    return {
        str(name): Entry(
            shape=array.shape,
            dtype=array.dtype,
            open=partial(open_array, array, dataset),
            auxiliary=name in bounds,
            measured=name not in bounds | described
            and array.dtype.kind in "iuf"
            and cf.is_measured(array.attrs, np.dtype(array.encoding.get("dtype", array.dtype))),
        )
        for name, array in dataset.data_vars.items()
    }


def open_array(array: Any, dataset: Any = None) -> StoredArray:
    if array.chunks is not None or array.variable._in_memory:
        stored: Any = arrays.open_object(array.data)
    else:
        chunks = array.encoding.get("preferred_chunks") or {array.dims[0]: 1}
        stored = StoredArray(
            array=_LazyVariable(array.variable),
            layout=Layout(array.shape),
            access="driver",
            unit=tuple(chunks.get(dim, size) for dim, size in array.sizes.items()),
        )
    encoding = _encoding(array, stored.array.dtype)
    coords, bounds = _coordinates(array, {} if dataset is None else dataset.variables)
    attrs = {} if dataset is None else dict(dataset.attrs)
    layout = Layout(
        shape=stored.layout.shape,
        dims=tuple(map(str, array.dims)),
        coords=coords,
        attrs=cf.decoded_attrs(array.attrs),
        name=None if array.name is None else str(array.name),
        kind="xarray",
        metadata=Metadata(attrs=attrs, bounds=bounds, valid_range=encoding.valid_values),
    )
    file = array.encoding.get("source")
    places = (locations.normalise(file),) if file else stored.locations
    return replace(stored, layout=layout, encoding=encoding, locations=places, variable=layout.name)


class _LazyVariable:
    """An xarray variable that is still in its file."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.variable[box].to_numpy()


def _encoding(array: Any, dtype: np.dtype) -> Encoding:
    """What xarray has left undone: all if it was told not to decode, else default fills and range.

    Arithmetic keeps the attributes but drops `array.encoding`. Then the range may be stale.
    """
    attrs = {key: value for key, value in array.attrs.items() if key not in RANGE_KEYS}
    from_file = "dtype" in array.encoding and {"source", "preferred_chunks"} & array.encoding.keys()
    if not from_file or dtype.kind not in "iuf":
        return cf.encoding_of(attrs, dtype)
    from_netcdf = "source" in array.encoding and "compressors" not in array.encoding
    on_disk = np.dtype(array.encoding["dtype"])
    as_stored = cf.encoding_of(array.encoding | array.attrs, on_disk, netcdf=from_netcdf)
    if dtype == on_disk and not {"scale_factor", "add_offset"} & array.encoding.keys():
        return as_stored
    slack = abs(as_stored.scale) / 2 if on_disk.kind in "iu" else 0  # for rounding in unpacking
    low, high = sorted(end * as_stored.scale + as_stored.offset for end in as_stored.valid)
    fills = np.array(() if "_FillValue" in array.encoding else as_stored.missing, dtype)
    if as_stored.packed:  # In xarray's own steps, so as to round as it did.
        fills *= array.encoding.get("scale_factor", 1)
        fills += array.encoding.get("add_offset", 0)
    return Encoding(missing=tuple(fills.tolist()), valid=(low - slack, high + slack))


def _coordinates(array: Any, beside: Any) -> tuple[dict[str, Coordinate], dict[str, Coordinate]]:
    """The coordinates, and those of their bounds that are among the variables `beside`."""
    coords, bounds = {}, {}
    for name, coord in array.coords.items():
        index = array.xindexes.get(name)
        attrs = {key: coord.encoding[key] for key in BOUNDS_KEYS if key in coord.encoding}
        if len(levels := list(getattr(getattr(index, "index", None), "names", ()))) > 1:
            if name in array.dims:  # A stacked dimension is rebuilt from its levels.
                continue
            attrs["stacked_level"] = levels.index(name)
        coords[str(name)] = found = _coordinate(coord.variable, attrs, coord.encoding)
        for key in cf.named_in(found.attrs, *BOUNDS_KEYS):
            if key in beside and beside[key].shape[:-1] == coord.shape:
                bounds[key] = _coordinate(beside[key], {}, found.time_encoding or found.attrs)
    for name in cf.named_in(array.attrs, "grid_mapping"):
        if name in beside and name not in coords and beside[name].size == 1:
            attrs = cf.decoded_attrs(beside[name].attrs)
            coords[name] = Coordinate(dims=(), values=np.array(0, np.int32), attrs=attrs)
    return coords, bounds


def _coordinate(variable: Any, attrs: dict[str, Any], encoding: Any) -> Coordinate:
    variable = variable.to_base_variable()
    units = {key: str(encoding[key]) for key in ("units", "calendar") if key in encoding}
    if variable.size and type(variable.values.flat[0]).__module__.startswith("cftime"):
        variable.encoding = dict(units)
        variable = require("xarray", "netcdf").coders.CFDatetimeCoder().encode(variable)
    return Coordinate(
        dims=tuple(map(str, variable.dims)),
        values=np.asarray(variable.values),
        attrs=variable.attrs | attrs,
        time_encoding=units if variable.dtype.kind == "M" and "units" in units else None,
    )
