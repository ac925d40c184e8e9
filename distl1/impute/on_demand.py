"""The blocks of a fill as one Dask array: read from where they are kept, or filled on demand."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.geometry import Geometry
from distl1.execution.limits import serial_blas
from distl1.impute.model.blocks import Filler, Span
from distl1.io.inputs.source import Source


def from_stored(filler: Filler, dtype: np.dtype, get: Callable[[int], np.ndarray]) -> Any:
    import dask.array as da

    sizes = tuple(span.lines.stop - span.lines.start for span in filler.spans())
    lines = da.map_blocks(
        _stored_block,
        get=get,
        chunks=(sizes, (filler.shape[1],)),
        dtype=dtype,
        meta=np.empty((0, 0), dtype),
    )
    return lines if filler.side == "rows" else lines.T


def _stored_block(get: Callable[[int], np.ndarray], block_info: Any = None) -> np.ndarray:
    return get(block_info[None]["array-location"][0][0])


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
