"""The memory that the rounds need besides that of a plain fit."""

from distl1.core.panels import OTHER, SIDES, by_length
from distl1.lowrank.methods.outliers import patches
from distl1.lowrank.noise import Neighbours

_ENTRY_BYTES = 96  # a block's arrays, and those of its pictures that are heard again


def _sums_bytes(lines: int, rank: int) -> int:
    k = rank + 2
    return lines * (4 * (k * (k + 1) // 2 + k + 2) + 8 * rank)


def _length(shape: tuple[int, int], neighbours: Neighbours | None) -> int:
    return shape[SIDES.index(OTHER[neighbours.side if neighbours else by_length(shape)[1]])]


def task_bytes(shape: tuple[int, int], rank: int, neighbours: Neighbours | None) -> int:
    """A block's work, and the sums that wait to be merged: one for each level of the tree."""
    length = _length(shape, neighbours)
    edges, margin = patches.blocks(shape, neighbours or Neighbours(by_length(shape)[1], ()))
    lines, levels = edges[1] + 1 + 2 * margin, (len(edges) - 1).bit_length()
    entries = (
        lines * length
        if neighbours
        else min(max(patches.BLOCK_ENTRIES, length), shape[0] * shape[1])
    )
    return _ENTRY_BYTES * entries + _sums_bytes((levels + 2) * length + 2 * lines, rank)


def driver_bytes(shape: tuple[int, int], rank: int, neighbours: Neighbours | None) -> int:
    return _sums_bytes(2 * _length(shape, neighbours), rank) + 8 * 8 * sum(shape)
