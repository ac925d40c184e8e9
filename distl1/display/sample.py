"""Choose and read a small part of a matrix of any size, at a bounded cost."""

import math
from typing import NamedTuple

import numpy as np

from distl1.display.fit_data import FitData
from distl1.inputs.source import Source

MAX_SIDE = 400  # about the pixels along one panel
MAX_DECODED = 2**27  # entries, counting the whole of each chunk that is touched
MAX_READS = 256
_MIN_BLOCK_SIDE = 64


class Sample(NamedTuple):
    """The same entries of three matrices. Only the low rank is there without a source."""

    low_rank: np.ndarray
    input: np.ndarray | None = None
    outliers: np.ndarray | None = None  # the residual of an outlier, 0 for others, NaN if missing


def spread(indices: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the indices, evenly spaced."""
    count = min(count, len(indices))
    return indices[(2 * np.arange(count) + 1) * len(indices) // (2 * count)]


def matrix_lines(shape: tuple[int, int], chunks: tuple[int, int]) -> list[np.ndarray]:
    """Rows and columns from all over a matrix, that cross in few enough chunks."""
    block = _block(chunks)
    grid = [math.ceil(size / step) for size, step in zip(shape, block, strict=True)]
    reads = int(np.clip(MAX_DECODED // math.prod(map(min, block, shape)), 1, MAX_READS))
    down = min(grid[0], reads // min(grid[1], math.isqrt(reads)))
    lines = []
    for size, step, total, count in zip(shape, block, grid, (down, reads // down), strict=True):
        starts = spread(np.arange(total), count) * step
        pool = np.concatenate([np.arange(start, min(start + step, size)) for start in starts])
        lines.append(spread(pool, MAX_SIDE))
    return lines


def affordable_rows(columns: np.ndarray, chunks: tuple[int, int]) -> int:
    """How long a run of rows can be read from each of these columns."""
    return MAX_DECODED // (len(np.unique(columns // chunks[1])) * chunks[1])


def take(fit: FitData, source: Source | None, rows: np.ndarray, columns: np.ndarray) -> Sample:
    """The entries where the rows and the columns cross. Both may come in any order."""
    low_rank = fit.low_rank(rows, columns)
    if source is None:
        return Sample(low_rank=low_rank)
    values = _read(source, rows, columns)
    residual = values - low_rank
    outliers = np.where(abs(residual) <= fit.solution.outlier_threshold, 0, residual)
    return Sample(low_rank=low_rank, input=values, outliers=outliers)


def _block(chunks: tuple[int, int]) -> list[int]:
    """Whole chunks, enough of them to be worth a read."""
    return [step * math.ceil(_MIN_BLOCK_SIDE / step) for step in chunks]


def _read(source: Source, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    values = np.empty((len(rows), len(columns)))
    height, width = _block(source.chunks)
    if len(columns) <= _MIN_BLOCK_SIDE:  # A few long columns: skip those between, and read far.
        width = source.chunks[1]
        height *= max(1, min(2**20 // (height * width), len(rows) // height))
    for across in _groups(columns // width):
        for down in _groups(rows // height):
            i, j = rows[down], columns[across]
            block, _ = source.read(slice(i.min(), i.max() + 1), slice(j.min(), j.max() + 1))
            values[np.ix_(down, across)] = block[np.ix_(i - i.min(), j - j.min())]
    return values


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(keys == key) for key in np.unique(keys)]
