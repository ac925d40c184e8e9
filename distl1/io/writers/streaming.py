"""Computing a Dask array a bounded piece at a time."""

import itertools
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.array.core import slices_from_chunks

from distl1.core.alignment import contiguous
from distl1.io.inputs.layout import Layout
from distl1.storage import locations

BYTES_AT_ONCE = 2**25


def blocks(array: Any) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Each block with its place, in C order."""
    places = zip(slices_from_chunks(array.chunks), np.ndindex(array.numblocks), strict=True)
    count = max(2, BYTES_AT_ONCE // (math.prod(array.chunksize) * array.dtype.itemsize))
    # A client's workers may not see the input. They are used only if they hold part of it.
    distributed = sys.modules.get("distributed")
    scheduler = None if distributed and distributed.futures_of(array) else "threads"
    while batch := list(itertools.islice(places, min(count, 256))):
        computed = dask.compute(*(array.blocks[index] for _, index in batch), scheduler=scheduler)
        yield from zip((place for place, _ in batch), computed, strict=True)


def computed(array: Any) -> np.ndarray:
    whole = np.empty(array.shape, array.dtype)
    for place, block in blocks(array):
        whole[place] = block
    return whole


def bands(matrix: Any, near: str, multiple: int = 1) -> Iterator[np.ndarray]:
    """Runs of whole rows, in order, each a multiple of `multiple` long.

    If the blocks lie across the rows, they go through a temporary file beside `near`.
    """
    row_bytes = matrix.shape[1] * matrix.dtype.itemsize
    height = max(1, BYTES_AT_ONCE // (row_bytes * multiple)) * multiple
    if max(matrix.chunks[0]) <= 2 * height:
        aligned = max(1, max(matrix.chunks[0]) // multiple) * multiple
        yield from (block for _, block in blocks(matrix.rechunk((aligned, -1))))
        return
    folder = None if locations.is_url(near) else Path(near).parent
    with tempfile.TemporaryFile(dir=folder) as spill:
        # Each strip of columns is kept in C order, so a band is one read from each.
        for (rows, columns), block in blocks(matrix):
            start = columns.start * len(matrix) + rows.start * block.shape[1]
            spill.seek(start * block.itemsize)
            spill.write(contiguous(block).data)
        edges = list(itertools.pairwise(itertools.accumulate(matrix.chunks[1], initial=0)))
        for top in range(0, len(matrix), height):
            band = np.empty((min(height, len(matrix) - top), matrix.shape[1]), matrix.dtype)
            for left, right in edges:
                spill.seek((left * len(matrix) + top * (right - left)) * band.itemsize)
                content = spill.read(len(band) * (right - left) * band.itemsize)
                band[:, left:right] = np.frombuffer(content, band.dtype).reshape(len(band), -1)
            yield band


def slabs(matrix: Any, layout: Layout, near: str, multiple: int = 1) -> Iterator[np.ndarray]:
    """The array in its original shape, in runs of a `multiple` along its first axis."""
    if layout.sample_axis == 0:
        yield from (
            band.reshape(-1, *layout.sample_shape) for band in bands(matrix.T, near, multiple)
        )
        return
    inner = layout.sample_shape[1:]
    for band in bands(matrix, near, multiple * math.prod(inner)):
        yield np.moveaxis(band.reshape(-1, *inner, band.shape[1]), -1, layout.sample_axis)
