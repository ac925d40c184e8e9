"""A fit, and its input beside it, as lazy d x n arrays that are computed a tile at a time."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distl1.core.bounds import Bounds, clipped, outside
from distl1.core.errors import InputError, JobError
from distl1.core.panels import SIDES, Side
from distl1.execution.limits import current_worker
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import block_shape
from distl1.lowrank.factors import Lines
from distl1.lowrank.solution import Solution

if TYPE_CHECKING:
    from dask.array import Array

View = Literal["input", "reconstruction", "imputed", "repair", "residual", "outliers"]
TILE_ENTRIES = 2**21


def free_tiles(layout: Layout) -> tuple[int, int]:
    """Tiles for a view that reads no input: runs of the original's first dimension."""
    d, n = layout.matrix_shape
    unit = (min(d, TILE_ENTRIES), 1) if layout.sample_axis == 0 else (1, 1)
    return block_shape((d, n), unit, TILE_ENTRIES)


def low_rank(solution: Solution, rows: Lines, columns: Lines) -> np.ndarray:
    """The reconstruction where some rows and columns cross, without Dask."""
    U, V = _factor(solution, "rows", rows), _factor(solution, "columns", columns)
    return clipped(U @ V.T, solution.bounds)


def entries(solution: Solution, rows: Any, columns: Any) -> np.ndarray:
    """The reconstruction at pairs of indices, which are broadcast against each other."""
    try:
        indices = np.broadcast_arrays(rows, columns)
    except ValueError:
        shapes = f"{np.shape(rows)} and {np.shape(columns)}"
        raise InputError(f"rows and columns must be of one shape, not {shapes}") from None
    factors = []
    for side, index in zip(SIDES, indices, strict=True):
        count = len(solution.counts(side))
        if index.size and (
            index.dtype.kind not in "iu" or not -count <= index.min() <= index.max() < count
        ):
            raise InputError(f"{side} must be whole numbers below {count}")
        factors.append(_factor(solution, side, index.ravel().astype(np.int64)))
    return clipped(np.einsum("ik,ik->i", *factors), solution.bounds).reshape(indices[0].shape)


def lazy_view(
    what: str,
    solution: Solution,
    X: "Array | None",
    *,
    tiles: tuple[object, object],
    dtype: np.dtype,
    threshold: float | None,
) -> "Array":
    """Only the reconstruction does without `X`. A `threshold` is in the units of X."""
    import dask.array as da

    arguments: list[Any] = []
    for side, size, index in zip(SIDES, tiles, "ij", strict=True):
        factor = _factor_in_tiles(solution, side, size)
        units = da.ones(len(factor), chunks=factor.chunks[:1])
        if threshold is None and solution.scaling and solution.scaling.side == side:
            units = da.from_array(solution.scaling.units, units.chunks, name=False)
        arguments += [factor, f"{index}k", units, index]
    dtype = np.dtype(bool) if what == "outliers" else dtype
    return da.blockwise(
        _tile,
        "ij",
        *arguments,
        *(X, None if X is None else "ij"),
        what=what,
        threshold=solution.outlier_threshold if threshold is None else threshold,
        bounds=solution.bounds,
        result_type=dtype,
        concatenate=True,
        meta=np.empty((0, 0), dtype),
        token=what,
    )


def _factor_in_tiles(solution: Solution, side: Side, size: Any) -> "Array":
    import dask.array as da
    from dask.delayed import delayed

    if side != solution.lazy_side:
        return da.from_array(_factor(solution, side, slice(None)), (size, -1), name=False)
    return da.map_blocks(
        _read_tile,
        delayed(solution, traverse=False),
        side=side,
        chunks=da.core.normalize_chunks((size, -1), solution.factors[side].shape[::-1]),
        meta=np.empty((0, 0)),
    )


def _read_tile(solution: Solution, side: Side, block_info: Any = None) -> np.ndarray:
    try:
        return _factor(solution, side, slice(*block_info[None]["array-location"][0]))
    except JobError as error:
        if not (worker := current_worker()):
            raise
        raise JobError(
            f"worker {worker.address} cannot read the long factor ({error}). If it does not see "
            "that place, compute the view with scheduler='threads'"
        ) from error


def _factor(solution: Solution, side: Side, lines: Lines) -> np.ndarray:
    """lines x components, offsets included, and NaN in the lines of which the fit says nothing."""
    factor, known = solution.factors[side][:, lines].T, solution.known(side, lines)
    return factor if known.all() else np.where(known[:, None], factor, np.nan)


def _tile(
    U: np.ndarray,
    row_units: np.ndarray,
    V: np.ndarray,
    column_units: np.ndarray,
    X: np.ndarray,
    what: str,
    threshold: float,
    bounds: Bounds | None,
    result_type: np.dtype,
) -> np.ndarray:
    tile = clipped(U @ V.T, bounds, result_type)
    if what in ("outliers", "repair"):
        wrong = np.abs(X - tile) > threshold * row_units[:, None] * column_units
        wrong |= outside(X, bounds)
    if what == "outliers":
        return wrong
    if what == "residual":
        np.subtract(X, tile, out=tile)
    elif what != "reconstruction":
        np.copyto(tile, X, where=~(np.isnan(X) | wrong) if what == "repair" else ~np.isnan(X))
    return tile.astype(result_type, copy=False)
