"""A fit, and its input beside it, as lazy d x n arrays that are computed a tile at a time."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from distl1.inputs.layout import Layout
from distl1.inputs.source import block_shape
from distl1.records import Center, Solution

if TYPE_CHECKING:
    from dask.array import Array

View = Literal["input", "reconstruction", "imputed", "residual", "outliers"]
TILE_ENTRIES = 2**21


def free_tiles(layout: Layout) -> tuple[int, int]:
    """Tiles for a view that reads no input: runs of the original's first dimension."""
    d, n = layout.matrix_shape
    unit = (min(d, TILE_ENTRIES), 1) if layout.sample_axis == 0 else (1, 1)
    return block_shape((d, n), unit, TILE_ENTRIES)


def low_rank(
    solution: Solution, center: Center | None, rows: slice | np.ndarray, columns: slice | np.ndarray
) -> np.ndarray:
    """The reconstruction where some rows and columns cross, without Dask."""
    U, V = _with_offset(solution, center, rows, columns)
    return _product(U, V, solution.row_counts[rows] == 0, solution.column_counts[columns] == 0)


def lazy_view(
    what: str,
    solution: Solution,
    center: Center | None,
    X: "Array | None",
    *,
    tiles: tuple[object, object],
    dtype: np.dtype,
    threshold: float,
) -> "Array":
    """Only the reconstruction does without `X`."""
    import dask.array as da

    U, V = _with_offset(solution, center, slice(None), slice(None))
    dtype = np.dtype(bool) if what == "outliers" else dtype
    return da.blockwise(
        _tile,
        "ij",
        *(da.from_array(U, (tiles[0], -1), name=False), "ik"),
        *(da.from_array(V, (tiles[1], -1), name=False), "jk"),
        *(da.from_array(solution.row_counts == 0, (tiles[0],), name=False), "i"),
        *(da.from_array(solution.column_counts == 0, (tiles[1],), name=False), "j"),
        *(X, None if X is None else "ij"),
        what=what,
        threshold=threshold,
        result_type=dtype,
        concatenate=True,
        meta=np.empty((0, 0), dtype),
        token=what,
    )


def _with_offset(
    solution: Solution, center: Center | None, rows: slice | np.ndarray, columns: slice | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Factors whose product includes the offset."""
    U, V, offset = solution.U[rows], solution.V[columns], solution.offset
    if offset is None:
        return U, V
    left = offset[rows] if center == "rows" else np.ones(len(U))
    right = offset[columns] if center == "columns" else np.ones(len(V))
    return np.column_stack([U, left]), np.column_stack([V, right])


def _product(
    U: np.ndarray, V: np.ndarray, empty_rows: np.ndarray, empty_columns: np.ndarray
) -> np.ndarray:
    tile = U @ V.T
    tile[empty_rows] = tile[:, empty_columns] = np.nan
    return tile


def _tile(
    U: np.ndarray,
    V: np.ndarray,
    empty_rows: np.ndarray,
    empty_columns: np.ndarray,
    X: np.ndarray,
    what: str,
    threshold: float,
    result_type: np.dtype,
) -> np.ndarray:
    tile = _product(U, V, empty_rows, empty_columns)
    if what == "imputed":
        np.copyto(tile, X, where=~np.isnan(X))
    elif what in ("residual", "outliers"):
        np.subtract(X, tile, out=tile)
    if what == "outliers":
        return np.abs(tile, out=tile) > threshold
    return tile.astype(result_type, copy=False)
