"""Variables that share their dimensions, joined into one array, and taken apart once filled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distl1.io.inputs.source import Source
from distl1.io.inputs.stored_array import StoredArray

_ROUNDING = 8 * np.finfo(float).eps


class Filled(NamedTuple):
    """One variable with its filled d x n matrix, in NumPy or Dask.

    If it was joined to others in standard units, that has rounded its observed values, by an
    amount that depends on the `centre` that was taken off.
    """

    stored: StoredArray
    matrix: Any
    centre: float | None = None

    def exact(self) -> Any:
        """The matrix with the input's own numbers in the cells that were not changed."""
        source, matrix = Source(self.stored), self.matrix
        if self.centre is not None:
            lazy = hasattr(matrix, "dask")
            given, _ = source.lazy() if lazy else source.read(slice(None), slice(None))
            matrix = np.where(is_unchanged(given, matrix, self.centre), given, matrix)
        return matrix.astype(source.dtype) if matrix.dtype != source.dtype else matrix


def is_unchanged(old: Any, new: Any, centre: float | None) -> Any:
    return old == new if centre is None else abs(new - old) <= _ROUNDING * (abs(new) + abs(centre))


def variables_of(source: Source) -> list[StoredArray]:
    """All that a fill of the source fills, in the order of `split`."""
    groups = (group.values for group in (source, *source.others))
    found = (each for it in groups for each in [part.stored for part in it.parts] or [it])
    return list(dict.fromkeys(found))


def split(source: Source, matrices: Sequence[Any]) -> list[Filled]:
    """Each variable's share of the filled matrices of a source and of its `others`.

    If one is filled both in a stack and later by itself, the later fill counts.
    """
    found: list[Filled] = []
    for group, matrix in zip((source, *source.others), matrices, strict=True):
        layout, parts = group.layout, group.values.parts
        found += [] if parts else [Filled(group.values, matrix)]
        for number, (stored, axis, centre, unit) in enumerate(parts):
            length = layout.shape[axis] // len(parts)
            if len(layout.shape) > 2:  # The variables follow each other down the rows.
                length = layout.matrix_shape[0] // len(parts)
                own = matrix[number * length : (number + 1) * length]
            else:
                span = *[slice(None)] * axis, slice(number * length, (number + 1) * length)
                own = stored.layout.unfold(layout.fold(matrix)[span].reshape(stored.layout.shape))
            found.append(Filled(stored, own if centre is None else own * unit + centre, centre))
    return list({each.stored: each for each in found}.values())
