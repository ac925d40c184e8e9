"""Blocks of a matrix, and how their pieces become the lines of a panel."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

Edges = Sequence[int]  # ascending, from 0 to the length of an axis
Grid = tuple[Edges, Edges]


def even_edges(length: int, step: int) -> tuple[int, ...]:
    return (*range(0, length, step), length)


def overlapping(edges: Edges, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """The index of each interval that meets `start:stop`, and the bounds of their overlap."""
    for index in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
        yield index, max(edges[index], start), min(edges[index + 1], stop)


def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source`, in tiles that stay in the CPU's cache where that is a transposition."""
    lines, length = source.shape
    if abs(source.strides[1]) <= abs(source.strides[0]):
        target[:] = source
        return
    width = min(length, max(64, 2**16 // lines))
    height = 2**16 // width
    for top in range(0, lines, height):
        for left in range(0, length, width):
            tile = slice(top, top + height), slice(left, left + width)
            target[tile] = source[tile]


def contiguous(array: np.ndarray) -> np.ndarray:
    """A 2-D array as compiled code wants it, copied only if it is not so already."""
    if array.flags.carray:
        return array
    copy = np.empty(array.shape, array.dtype)
    copy_into(copy, array)
    return copy
