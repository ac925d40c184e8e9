"""How to cut a matrix into blocks and panels, and what reading them from the source costs."""

import math
from collections.abc import Callable
from itertools import pairwise

from distl1.core.panels import Side
from distl1.io.inputs.source import Source
from distl1.storage.grid import Edges, Grid, even_edges

Shape = tuple[int, int]

TILE_ENTRIES = 2**18  # An array in memory is transposed in blocks that fit the CPU's cache.
_MOST_REREADING = 2  # times that a side's panels may decode the source, before it is staged
_CHUNK_OVERHEAD = 2**15  # Opening a chunk takes as long as decoding so many entries.
_MEMORY_TILE = 256


def read_unit(source: Source) -> Shape:
    """The smallest block that is worth reading."""
    rows, columns = source.chunks
    return min(rows, source.shape[0]), min(columns, source.shape[1])


def _read_cost(source: Source, grid: Grid) -> int:
    """The entries decoded in reading each block of a grid, counting every chunk that it touches."""
    cost = 0
    for stored in (source.values, source.mask):
        if stored is not None and stored.unit is not None:
            touched = (
                sum(-(-stop // size) - start // size for start, stop in pairwise(edges))
                for edges, size in zip(grid, stored.chunks, strict=True)
            )
            cost += math.prod(touched) * (math.prod(stored.chunks) + _CHUNK_OVERHEAD)
    return cost


def choose_block(source: Source, fits: Callable[[Shape], bool]) -> Shape:
    """Grow a chunk while it fits: along the mask's chunks first, then towards the matrix's shape.

    With as many blocks down as across, a panel of either side is read in the fewest pieces.
    """
    shape, block = source.shape, read_unit(source)
    wanted = source.mask_chunks or (1, 1)
    if source.values.access == "memory":  # Thinner strips would waste cache lines.
        wanted = max(wanted[0], _MEMORY_TILE), max(wanted[1], _MEMORY_TILE)
    while block != shape:
        axis = max(
            (axis for axis in (0, 1) if block[axis] < shape[axis]),
            key=lambda axis: (max(wanted[axis] / block[axis], 1), shape[axis] / block[axis]),
        )
        doubled = min(2 * block[axis], shape[axis])
        grown = (doubled, block[1]) if axis == 0 else (block[0], doubled)
        if not fits(grown):
            break
        block = grown
    return block


def grid_of(shape: Shape, block: Shape) -> Grid:
    return even_edges(shape[0], block[0]), even_edges(shape[1], block[1])


def panel_edges(lines: int, most: int, chunk: int, slots: int, least_count: int) -> Edges:
    """Even panels of at most `most` lines, as many for each slot, on chunk borders if cheap."""
    unit = chunk if chunk <= most and lines >= 8 * slots * chunk else 1
    units = -(-lines // unit)
    count = max(-(-units // (most // unit)), least_count)
    count = min(-(-count // slots) * slots, units)
    return tuple(min(i * units // count * unit, lines) for i in range(count + 1))


def rereads(source: Source, block: Shape, side: Side, edges: Edges, allowance: int) -> bool:
    """Whether panels with these edges would decode the source's chunks too often.

    `allowance` is the number of entries that may be decoded again in any case.
    """
    rows, columns = grid = grid_of(source.shape, block)
    if side == "rows":
        rows = sorted({*rows, *edges})
    else:
        columns = sorted({*columns, *edges})
    tolerable = _MOST_REREADING * _read_cost(source, grid) + allowance
    return _read_cost(source, (rows, columns)) > tolerable


def longest(edges: Edges) -> int:
    return max(stop - start for start, stop in pairwise(edges))
