"""Pairing each weight of a mask with its entry of the data."""

from dataclasses import replace

import numpy as np

from distl1.errors import InputError
from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray


def aligned(mask: StoredArray, layout: Layout) -> StoredArray:
    """The mask with the data's columns. It has the data's own shape, or is d x n."""
    own = mask.layout
    if own.dims != layout.dims and set(own.dims) == set(layout.dims):
        raise InputError(
            f"the mask has the dimensions {own.dims} and the data {layout.dims}: transpose one"
        )
    if own.shape == layout.shape:
        _check_labels(own, layout)
        axis = layout.sample_axis
    elif len(layout.shape) > 2 and own.shape == layout.matrix_shape:
        axis = 1
    else:
        raise InputError(f"the mask has the shape {own.shape}, but the data has {layout.shape}")
    if axis == own.sample_axis:
        return mask
    if mask.settled:
        raise InputError("the mask was imported along another sample dimension than the data")
    return replace(mask, layout=own.along(axis))


def _check_labels(mask: Layout, data: Layout) -> None:
    """Refuse a mask with the data's labels in another order, which would hide the wrong entries."""
    if not (mask.coords and data.coords):
        return
    for mask_dim, dim in zip(mask.dims, data.dims, strict=True):
        ours, theirs = data.coords.get(dim), mask.coords.get(mask_dim)
        if ours is None or theirs is None or _agree(ours.values, theirs.values):
            continue
        a, b = (list(map(str, coord.values.tolist())) for coord in (ours, theirs))
        if a != b and set(a) & set(b):
            raise InputError(
                f"the mask and the data have different labels along {dim!r}: reindex the mask"
            )


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.dtype.kind == theirs.dtype.kind == "f":  # Either may have been kept as float32.
        ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
    unlabelled = theirs.dtype.kind == "i" and np.array_equal(theirs, np.arange(len(theirs)))
    return unlabelled or np.array_equal(ours, theirs)
