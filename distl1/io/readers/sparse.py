"""Sparse matrices: SciPy's, in memory or as .npz, and those that other readers make."""

from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.sparse_matrix import SparseMatrix
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.input_file import InputFile


def is_sparse(data: Any) -> bool:
    return type(data).__module__.startswith(("scipy.sparse", "sparse."))


def resolved(stored: StoredArray, options: ReadOptions) -> StoredArray:
    """A reader's sparse matrix, with its absent entries as the user means them."""
    if not is_sparse(stored.array):
        return stored
    if len(shape := stored.array.shape) != 2:
        raise InputError(f"sparse input must have two dimensions, but its shape is {shape}")
    if options.absent is None:
        raise InputError(
            "sparse input does not say whether its absent entries are zero or missing: give "
            "absent='zero' or absent='missing'"
        )
    entries = _entries(stored.array)
    matrix = SparseMatrix.from_entries(
        entries.shape,
        entries.row,
        entries.col,
        entries.data,
        options.absent,
        options.missing_numbers,
    )
    return replace(stored, array=matrix)


def _entries(matrix: Any) -> Any:
    """SciPy's coordinate form, with every zero that is stored."""
    if hasattr(matrix, "to_scipy_sparse"):  # of the package `sparse`
        return matrix.to_scipy_sparse()
    if matrix.format != "dia":
        return matrix.tocoo()
    # SciPy would drop this format's zeros, so convert the number of each entry.
    numbers = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
    entries = type(matrix)((numbers, matrix.offsets), matrix.shape).tocoo()
    entries.data = matrix.data.ravel()[entries.data - 1]
    return entries


def open_npz(file: InputFile) -> StoredArray:
    with file.open() as stream:
        return held(require("scipy.sparse", "sparse").load_npz(stream), file.location)


def held(matrix: Any, location: str | None) -> StoredArray:
    """A matrix that was loaded from a file."""
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # A damaged file's indices would lead SciPy out of its arrays.
    places = (location,) if location else ()
    return StoredArray(array=matrix, layout=Layout(matrix.shape), locations=places)
