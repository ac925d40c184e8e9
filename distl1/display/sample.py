"""Choose and read a small part of a matrix of any size, at a bounded cost."""

import math
from typing import NamedTuple

import numpy as np

from distl1.core.bounds import outside
from distl1.core.panels import SIDES
from distl1.core.records import Excerpt
from distl1.display.fit_data import FitData
from distl1.io.inputs.source import Source

MAX_SIDE = 400  # about the pixels along one panel
MAX_DECODED = 2**27  # entries, counting the whole of each chunk that is touched
MAX_READS = 256
_MIN_BLOCK_SIDE = 64
_WHOLE_ENTRIES = 2**19
_SPARSE_RUN = 2**18  # entries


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


def shown_lines(fit: FitData, source: Source | None) -> list[np.ndarray]:
    """A spread of rows and columns. Of a sparse input that would show nothing but gaps, so it is
    the fullest lines, which cross in the most entries.
    """
    if source is None or not source.sparse:
        return matrix_lines(fit.shape, source.chunks if source else (1, 1))
    fullest = (np.argsort(-fit.solution.counts(side), kind="stable") for side in SIDES)
    return [np.sort(lines[:MAX_SIDE]) for lines in fullest]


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
    if fit.solution.neighbours:
        wrong = fit.patches(source, rows, columns)
    else:
        wrong = abs(residual) > fit.solution.thresholds(rows, columns)
    wrong |= np.isin(values, fit.solution.dead_values)
    outliers = np.where(wrong | np.isnan(residual), residual, 0)
    return Sample(low_rank=low_rank, input=values, outliers=outliers)


def excerpt(fit: FitData) -> Excerpt:
    """All of a small matrix. Of a larger one, a run of its time steps or else a spread of lines."""
    source, solution = fit.open_input(), fit.solution
    lines = [np.arange(size) for size in fit.shape]
    if math.prod(fit.shape) > _WHOLE_ENTRIES:
        lines = shown_lines(fit, source)
        if solution.time:
            axis = SIDES.index(solution.time)
            lines[axis] = np.arange(min(fit.shape[axis], MAX_SIDE))
    rows, columns = lines
    observed, expected = _read(source, rows, columns), fit.low_rank(rows, columns)
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = scores = abs(observed - expected) / solution.thresholds(rows, columns)
    flagged = np.isin(observed, solution.dead_values)
    if solution.neighbours and not fit.layout.image_shape:  # Pictures show their own patches.
        flagged, scores = flagged | fit.patches(source, rows, columns), np.fmin(scores, 1)
    scores = np.where(flagged, np.fmax(sizes, np.nextafter(1, 2)), scores)
    scores = np.where(outside(observed, solution.bounds), np.inf, np.fmax(scores, 0))
    return Excerpt(rows=rows, columns=columns, observed=observed, expected=expected, scores=scores)


def _block(chunks: tuple[int, int]) -> list[int]:
    """Whole chunks, enough of them to be worth a read."""
    return [step * math.ceil(_MIN_BLOCK_SIDE / step) for step in chunks]


def _read(source: Source, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if source.sparse:
        return _read_sparse(source, rows, columns)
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


def _read_sparse(source: Source, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Rows whose entries are stored close together are read together."""
    values = np.empty((len(rows), len(columns)))
    ends = np.cumsum(source.values.counts("rows") + 1)
    for down in _groups(ends[rows] // _SPARSE_RUN):
        first, stop = rows[down].min(), rows[down].max() + 1
        lines = source.read_lines("rows", first, stop)[0][rows[down] - first]
        values[down] = lines.at(np.arange(len(down))[:, None], columns, np.nan)
    return values


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(keys == key) for key in np.unique(keys)]
