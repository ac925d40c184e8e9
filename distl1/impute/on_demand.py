"""The blocks of a fill as one Dask array: read from where they are kept, or filled on demand."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.geometry import Geometry
from distl1.execution.limits import serial_blas
from distl1.impute.arrangement import runs
from distl1.impute.model.blocks import Filler, Span
from distl1.io.inputs.source import Source

_GATHERED_BLOCKS = 16  # make a chunk, where each chunk may have to read every block


def from_stored(
    filler: Filler, dtype: np.dtype, get: Callable[[int], np.ndarray], order: np.ndarray | None
) -> Any:
    """`order` has each stored line's place in the result, if that is not its own."""
    import dask.array as da

    count, width = filler.shape
    if order is None:
        wanted = da.arange(count, chunks=filler.block_lines)
    else:
        wanted = da.from_array(np.argsort(order), _GATHERED_BLOCKS * filler.block_lines)
    lines = wanted.map_blocks(
        _stored_lines,
        get=get,
        block_lines=filler.block_lines,
        new_axis=1,
        chunks=(*wanted.chunks, (width,)),
        meta=np.empty((0, 0), dtype),
    )
    return lines if filler.side == "rows" else lines.T


def _stored_lines(lines: np.ndarray, get: Callable[[int], np.ndarray], block_lines: int) -> Any:
    places, parts = zip(
        *((which, get(start)[lines[which] - start]) for which, start in runs(lines, block_lines)),
        strict=True,
    )
    return np.concatenate(parts)[np.argsort(np.concatenate(places))]


def on_demand(filler: Filler, source: Source, geometry: Geometry) -> Any:
    """Each block is filled from the input when it is computed."""
    import dask
    import dask.array as da

    turn = (lambda array: array) if filler.side == "rows" else da.transpose
    values, weights = (None if array is None else turn(array) for array in source.lazy())
    assert values is not None
    shared, blocks = dask.delayed(filler, traverse=False), []
    whole = dask.delayed(geometry, traverse=False)
    for span in filler.spans():
        window = [None if array is None else array[span.window] for array in (values, weights)]
        block = dask.delayed(_filled_block)(
            shared, dask.delayed(span, traverse=False), *window, whole
        )
        shape = span.lines.stop - span.lines.start, filler.shape[1]
        blocks.append(
            da.from_delayed(block, shape, source.dtype, meta=np.empty((0, 0), source.dtype))
        )
    return turn(da.concatenate(blocks))


def _filled_block(filler: Filler, span: Span, values: np.ndarray, *rest: Any) -> np.ndarray:
    with serial_blas():
        return filler.fill(span, contiguous(values), *rest)
