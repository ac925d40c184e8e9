"""The contract for a long matrix: passes over fixed blocks of its long side's lines.

Blocks depend on the shape alone, and their summaries merge along one fixed tree. So a sum over the
long side has the same bits whatever the chunks and the workers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from distl1.core.panels import Side, Threaded

SMALL_FACTOR = 2**22  # entries
_BLOCK_ENTRIES = (2**19, 2**21)
_BLOCK_LINES = (2**7, 2**15)
_WANTED_BLOCKS = 64


def is_small(shape: tuple[int, int], rank: int) -> bool:
    """Whether the long factor is simply held in memory, once it is finished."""
    return max(shape) * rank <= SMALL_FACTOR


def block_lines(shape: tuple[int, int]) -> int:
    """A power of two, as chunks often are. Checkpoints rely on it staying the same."""
    entries = np.clip(shape[0] * shape[1] // _WANTED_BLOCKS, *_BLOCK_ENTRIES)
    return 1 << (int(np.clip(entries // min(shape), *_BLOCK_LINES)).bit_length() - 1)


def block_count(shape: tuple[int, int]) -> int:
    return -(-max(shape) // block_lines(shape))


@dataclass(frozen=True, eq=False)
class LazyLines:
    """An array, with lines on its last axis, that stays in a store. Indexing reads some blocks."""

    shape: tuple[int, ...]
    block_lines: int
    read_block: Callable[[int], np.ndarray]  # picklable

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        *leading, lines = key + (slice(None),) * (len(self.shape) - len(key))
        count, size = self.shape[-1], self.block_lines
        if isinstance(lines, slice) and lines.step is None:
            start, stop, _ = lines.indices(count)
            shape: tuple[int, ...] = (max(stop - start, 0),)
            parts: Any = [
                (top // size, slice(a - start, b - start), slice(a - top, b - top))
                for top in range(start - start % size, stop, size)
                for a, b in [(max(top, start), min(top + size, stop))]
            ]
        else:
            wanted = np.arange(*lines.indices(count)) if isinstance(lines, slice) else lines
            shape, wanted = np.shape(wanted), np.ravel(wanted) % count
            order = np.argsort(wanted, kind="stable")
            blocks, firsts = np.unique(wanted[order] // size, return_index=True)
            runs = np.split(order, firsts[1:])
            parts = [(int(b), at, wanted[at] % size) for b, at in zip(blocks, runs, strict=False)]
        out = None
        for block, place, within in parts or [(0, slice(0), slice(0))]:
            part = self.read_block(block)[tuple(leading)][..., within]
            if out is None:
                out = np.empty((*part.shape[:-1], int(np.prod(shape))), part.dtype)
            out[..., place] = part
        assert out is not None
        return out.reshape(*out.shape[:-1], *shape) if shape else out[..., 0]


PerLine = Any  # an `np.ndarray` or `LazyLines`: code that takes both only indexes it


def mapped(function: Callable[[np.ndarray], np.ndarray], array: PerLine) -> PerLine:
    """`function` of some lines of an array, lazily if that is lazy. It must be picklable."""
    if not isinstance(array, LazyLines):
        return function(array)
    leading = function(np.empty((*array.shape[:-1], 0))).shape[:-1]
    read = partial(_after, function, array.read_block)
    return LazyLines((*leading, array.shape[-1]), array.block_lines, read)


def _after(function: Callable[[Any], Any], read: Callable[[int], Any], block: int) -> np.ndarray:
    return function(read(block))


class PassCosts(NamedTuple):
    """The bytes that a method needs."""

    block: int  # for a kernel's work on one
    summary: int  # for the largest that it returns
    driver: int
    line: int  # for each line of the long factor


class Summary(Protocol):
    """A kernel's summary of a block. Its size does not grow with the number of lines."""

    def merged(self, later: Self) -> Self: ...


Summarised = TypeVar("Summarised", bound=Summary)


class BlockEngine(Threaded, Protocol):
    """Calls `kernel(panel, own[:, the block's lines], *options)` on each block of the long side.

    `own` is what is kept for each of that side's lines: its factor, and maybe its count and score.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def side(self) -> Side: ...

    def reduce(
        self,
        kernel: Callable[..., Summarised],
        own: PerLine,
        *options: Any,
        among: np.ndarray | None = None,
    ) -> Summarised:
        """The merged summaries of all blocks, or of those that `among` flags. `own` may be None."""
        ...

    def update(
        self, kernel: Callable[..., tuple[Summarised, np.ndarray]], own: PerLine, *options: Any
    ) -> tuple[Summarised, PerLine]:
        """The same, for a kernel that also returns a new `own`. Older ones may be deleted."""
        ...
