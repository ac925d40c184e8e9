"""A fit, and its input beside it, as lazy d x n arrays that are computed a tile at a time."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distl1.core.bounds import Bounds, clipped, outside
from distl1.core.errors import InputError, JobError
from distl1.core.panels import OTHER, SIDES, Panel, Side
from distl1.execution.limits import current_worker
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source, block_shape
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
    is_judged = X is not None and what in ("outliers", "repair") and threshold is None
    patches = _lazy_patches(solution, X) if is_judged and solution.neighbours else None
    return da.blockwise(
        _tile,
        "ij",
        *arguments,
        *(X, None if X is None else "ij"),
        *(patches, None if patches is None else "ij"),
        dead=solution.dead_values if is_judged else (),
        what=what,
        threshold=solution.outlier_threshold if threshold is None else threshold,
        bounds=solution.bounds,
        result_type=dtype,
        concatenate=True,
        meta=np.empty((0, 0), dtype),
        token=what,
    )


def _patches_of(
    solution: Solution, block: np.ndarray, start: int, margins: tuple[int, int]
) -> np.ndarray:
    """The mask of one of the `outliers.blocks`. Both are rows x columns, as in X."""
    from distl1.lowrank.methods import outliers  # It imports Numba, which other views never need.

    noise, scaling = solution.noise, solution.scaling
    assert noise and noise.neighbours
    side = noise.neighbours.side
    values = block if side == "rows" else block.T
    found = []
    for it, lines in ((side, slice(start, start + len(values))), (OTHER[side], slice(None))):
        units = solution.units(it)[lines] if scaling else np.ones(len(noise.scales[it][lines]))
        factor = np.ascontiguousarray(solution.factors[it][:, lines] / units)
        found.append(outliers.Lines(factor, noise.scales[it][lines], units))
    mask = outliers.patches_in(Panel(side, start, values, None, margins), found[0], found[1], noise)
    return mask if side == "rows" else mask.T


def patches(
    solution: Solution, source: Source, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The mask where some rows and columns cross, without Dask."""
    from distl1.lowrank.methods import outliers

    assert solution.neighbours
    is_rows = solution.neighbours.side == "rows"
    edges, margin = outliers.blocks(source.shape, solution.neighbours)
    lines, places = (rows, columns) if is_rows else (columns, rows)
    found, blocks = np.empty((len(lines), len(places)), bool), np.digitize(lines, edges) - 1
    for block in np.unique(blocks):
        first, last = edges[block : block + 2]
        read = slice(max(first - margin, 0), min(last + margin, edges[-1]))
        values = source.read(*((read, slice(None)) if is_rows else (slice(None), read)))[0]
        mask = _patches_of(solution, values, read.start, (first - read.start, read.stop - last))
        inside = np.ix_(lines[blocks == block] - first, places)
        found[blocks == block] = (mask if is_rows else mask.T)[inside]
    return found if is_rows else found.T


def _lazy_patches(solution: Solution, X: Any) -> "Array":
    """Judged again in the blocks in which the fit judged them, and then chunked like X."""
    import dask.array as da
    from dask.delayed import delayed

    from distl1.lowrank.methods import outliers

    assert solution.neighbours
    axis = SIDES.index(solution.neighbours.side)
    edges, margin = outliers.blocks(X.shape, solution.neighbours)
    blocks = X.rechunk({axis: tuple(np.diff(edges).tolist()), 1 - axis: -1})
    wide = (
        da.overlap.overlap(blocks, {axis: margin}, "none", allow_rechunk=False)
        if margin
        else blocks
    )
    return da.map_blocks(
        _patches_tile,
        wide,
        delayed(solution, traverse=False),
        axis=axis,
        margin=margin,
        chunks=blocks.chunks,
        meta=np.empty((0, 0), bool),
    ).rechunk(X.chunks)


def _patches_tile(
    block: np.ndarray, solution: Solution, axis: int, margin: int, block_info: Any = None
) -> np.ndarray:
    start, stop = block_info[None]["array-location"][axis]
    before = min(margin, start)
    return _patches_of(
        solution, block, start - before, (before, block.shape[axis] - before - stop + start)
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
    patches: np.ndarray | None,
    dead: tuple[float, ...],
    what: str,
    threshold: float,
    bounds: Bounds | None,
    result_type: np.dtype,
) -> np.ndarray:
    tile = clipped(U @ V.T, bounds, result_type)
    if what in ("outliers", "repair"):
        wrong = outside(X, bounds) | np.isin(X, dead)
        if patches is None:
            wrong |= np.abs(X - tile) > threshold * row_units[:, None] * column_units
        else:
            wrong |= patches
    if what == "outliers":
        return wrong
    if what == "residual":
        np.subtract(X, tile, out=tile)
    elif what != "reconstruction":
        np.copyto(tile, X, where=~(np.isnan(X) | wrong) if what == "repair" else ~np.isnan(X))
    return tile.astype(result_type, copy=False)
