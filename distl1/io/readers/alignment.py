"""Pairing each weight of a mask with its entries of the data."""

import itertools
import math
from dataclasses import replace

import numpy as np

from distl1.core.errors import InputError, storage_errors, warn
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.lazy_arrays import Rearranged, rearrange

# For each dimension of the data, the mask's axis. None where the mask is the same all along.
Axes = tuple[int | None, ...]

_COUNTED_DIMS = {"band", "channel", "frame"}  # Their numbers say nothing of other labels.
_MOST_LOADED = 2**22  # entries of a mask that is read once, and not again for every block


def aligned(mask: StoredArray, values: StoredArray) -> StoredArray:
    """The mask in the data's shape, or as d x n, with the data's columns."""
    own, data = mask.layout, values.layout
    axes = _by_name(own, data) or _by_shape(own, data)
    if axes is None and len(data.shape) > 2:
        data = Layout(data.matrix_shape)
        axes = _by_shape(own, data)
    if axes is None:
        raise InputError(
            f"the mask has the shape {own.shape}, but the data has {values.layout.shape}"
        )
    for own_dim, dim in _pairs(own, data, axes):
        counted = own_dim != dim and not _COUNTED_DIMS.isdisjoint((own_dim, dim))
        if not counted and _conflict(own.coords.get(own_dim), data.coords.get(dim)):
            raise InputError(
                f"the mask and the data have different labels along {dim!r}: reindex the mask"
            )
    if apart := [
        dim
        for own_dim, dim in _pairs(own, data, axes)
        if _lies_elsewhere(own.coords.get(own_dim), data.coords.get(dim))
    ]:
        note = (
            f"the mask has other coordinates than the data along {', '.join(map(repr, apart))}: "
            "it is applied by position, so check that it is for this grid"
        )
        warn(note)
    in_order = own.shape == data.shape and axes == _in_order(own.shape)
    if mask.imported and not (in_order and own.sample_axis == data.sample_axis):
        if not (len(own.shape) == 2 and own.sample_axis == 1):
            raise InputError("the mask was imported in another arrangement than the data")
        mask = replace(mask, imported=False)
    if in_order:
        return replace(mask, layout=own.along(data.sample_axis))
    return _broadcast(mask, axes, data, shared=values.access == "shared")


def _in_order(shape: tuple[int, ...]) -> Axes:
    return tuple(None if size == 1 else axis for axis, size in enumerate(shape))


def _by_name(mask: Layout, data: Layout) -> Axes | None:
    """If both have names, and the data has every dimension along which the mask varies."""
    varying = {dim: axis for axis, dim in enumerate(mask.dims) if mask.shape[axis] > 1}
    named = mask.kind == data.kind == "xarray" and not any(d.startswith("dim_") for d in varying)
    if not (named and varying.keys() <= set(data.dims)):
        return None
    for dim in varying:
        if mask.sizes[dim] != data.sizes[dim]:
            raise InputError(
                f"the mask has {mask.sizes[dim]} entries along {dim!r}, "
                f"but the data has {data.sizes[dim]}"
            )
    return tuple(map(varying.get, data.dims))


def _by_shape(mask: Layout, data: Layout) -> Axes | None:
    """NumPy's rule for a mask of as many dimensions. Else the one place where the sizes fit."""
    if len(mask.shape) == len(data.shape) and all(
        size in (1, wanted) for size, wanted in zip(mask.shape, data.shape, strict=True)
    ):
        fits = [_in_order(mask.shape)]
    else:
        varying = [axis for axis, size in enumerate(mask.shape) if size > 1]
        fits = [
            tuple(map(dict(zip(places, varying, strict=True)).get, range(len(data.shape))))
            for places in itertools.combinations(range(len(data.shape)), len(varying))
            if [data.shape[i] for i in places] == [mask.shape[axis] for axis in varying]
        ]
    if fits and not (fits := [axes for axes in fits if not _misnamed(mask, data, axes)]):
        raise InputError(
            f"the mask has the dimensions {mask.dims} and the data {data.dims}: "
            "transpose one, or give them the same names"
        )
    fits = [axes for axes in fits if _same_labels(mask, data, axes)] or fits
    return _one_of(fits, mask, data) if len(fits) > 1 else next(iter(fits), None)


def _pairs(mask: Layout, data: Layout, axes: Axes) -> list[tuple[str, str]]:
    pairs = zip(axes, data.dims, strict=True)
    return [(mask.dims[axis], dim) for axis, dim in pairs if axis is not None]


def _misnamed(mask: Layout, data: Layout, axes: Axes) -> bool:
    """Whether a dimension of the mask would go along another than its namesake."""
    return mask.kind == data.kind == "xarray" and any(
        own != dim and own in data.dims and not own.startswith("dim_")
        for own, dim in _pairs(mask, data, axes)
    )


def _same_labels(mask: Layout, data: Layout, axes: Axes) -> bool:
    coords = ((mask.coords.get(a), data.coords.get(b)) for a, b in _pairs(mask, data, axes))
    return all(a and b and a.agrees_with(b) for a, b in coords)


def _one_of(fits: list[Axes], mask: Layout, data: Layout) -> Axes:
    """A mask in the shape of a picture is taken for one. Any other choice would be a guess."""
    places = " or ".join(", ".join(dim for _, dim in _pairs(mask, data, axes)) for axes in fits)
    ambiguity = (
        f"the mask's shape {mask.shape} is ambiguous: in the data's {data.shape} it fits {places}"
    )
    for axes in fits:
        shape = tuple(1 if axis is None else mask.shape[axis] for axis in axes)
        if (
            mask.shape == data.sample_shape
            and len(mask.shape) > 1
            and axes[data.sample_axis] is None
        ):
            note = f"{ambiguity}. It is taken as {shape}, the same for each {data.sample_dim}"
            warn(note)
            return axes
    raise InputError(f"{ambiguity}. Give it a shape such as {shape}, or name its dimensions")


def _conflict(mask: Coordinate | None, data: Coordinate | None) -> bool:
    """The data's labels in another order, which would hide the wrong entries."""
    if mask is None or data is None or mask.agrees_with(data):
        return False
    if mask.values.dtype.kind == "i" and np.array_equal(mask.values, range(len(mask.values))):
        return False  # Numbered, as pandas does for want of labels.
    if mask.values.dtype.kind in "iuf" and data.values.dtype.kind in "iuf":
        ours, theirs = (replace(c, values=np.sort(c.values)) for c in (mask, data))
        return ours.agrees_with(theirs) or bool(np.isin(mask.values, data.values).any())
    return bool(set(map(str, mask.values.tolist())) & set(map(str, data.values.tolist())))


def _lies_elsewhere(mask: Coordinate | None, data: Coordinate | None) -> bool:
    """Whether both have places, and these differ. A mask may well be from other days."""
    if mask is None or data is None or mask.is_time or data.is_time:
        return False
    return mask.values.dtype.kind == data.values.dtype.kind == "f" and not mask.agrees_with(data)


def _broadcast(mask: StoredArray, axes: Axes, data: Layout, shared: bool) -> StoredArray:
    layout, shape = Layout(shape=data.shape, sample_axis=data.sample_axis), mask.layout.shape
    if math.prod(shape) <= _MOST_LOADED:
        with storage_errors("read", "the mask", InputError):
            numbers = np.asanyarray(mask.box(tuple(slice(0, size) for size in shape)))
        # It travels with the source, so workers that can read the data have it too.
        mask = replace(mask, array=numbers, access="shared" if shared else "memory", unit=None)
    if mask.access == "dask":
        array = rearrange(mask.array, axes, data.shape)
        return replace(mask, array=array, layout=layout, unit=array.chunksize)
    unit = mask.unit and tuple(1 if axis is None else mask.unit[axis] for axis in axes)
    return replace(mask, array=Rearranged(mask.array, axes, data.shape), layout=layout, unit=unit)
