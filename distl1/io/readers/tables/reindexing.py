"""New columns in a long table name only the rows that they have entries in. Give them the fit's."""

from dataclasses import replace

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.sparse_matrix import SparseArray, SparseMatrix
from distl1.io.inputs.stored_array import StoredArray


def reindexed(stored: StoredArray, fitted: Layout) -> StoredArray:
    """Each entry in the fit's row of the same label. Without labels, those count from 0."""
    layout = stored.layout
    if len(fitted.shape) != 2 or not isinstance(stored.array, SparseArray):
        return stored
    axis = 1 - layout.sample_axis
    dim, fitted_dim = layout.dims[axis], fitted.dims[1 - fitted.sample_axis]
    places = _places(layout, dim, fitted, fitted_dim)
    size, count = fitted.matrix_shape[0], layout.matrix_shape[1]
    if np.array_equal(places, np.arange(size)):
        return stored
    if unknown := int((places < 0).sum()):
        example = (layout.line_labels(dim) or [""])[places.argmin()]
        if unknown == len(places):
            raise InputError(f"the fit has none of the long table's labels, such as {example!r}")
        message = f"the fit lacks {unknown:,} of the long table's labels, such as {example!r}"
        warn(f"{message}: their entries are left out")

    columns = stored.lines("columns", 0, count)
    columns = columns.where(places[columns.places] >= 0)
    indices, shape = (places[columns.places], columns.lines), (size, count)
    if axis:
        indices, shape = indices[::-1], shape[::-1]
    matrix = SparseMatrix.from_entries(
        shape, *indices, columns.data, "zero" if stored.array.absent == 0 else "missing"
    )
    coords = {name: coord for name, coord in layout.coords.items() if coord.dims != (dim,)}
    layout = replace(layout, shape=shape, coords=coords)
    return StoredArray(array=matrix, layout=layout, encoding=stored.encoding)


def _places(new: Layout, new_dim: str, fitted: Layout, dim: str) -> np.ndarray:
    """Where the fit has each of the new labels, or -1."""
    labels, known = _keys(new, new_dim), _keys(fitted, dim)
    place = {label: index for index, label in enumerate(known)}
    if len(place) < len(known):
        raise InputError("the fit's rows share labels, so a long table cannot name them")
    return np.array([place.get(label, -1) for label in labels])


def _keys(layout: Layout, dim: str) -> list[str]:
    """The labels as text. Times are spelled in full, or their form would depend on the others."""
    levels = [coord for coord in layout.coords.values() if coord.dims == (dim,)]
    if len(levels) == 1 and levels[0].values.dtype.kind == "M":
        return list(np.datetime_as_string(levels[0].values, "us"))
    return layout.line_labels(dim) or list(map(str, range(layout.sizes[dim])))
