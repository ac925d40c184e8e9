"""The contract between the methods and execution: map a kernel over panels of lines.

A *line* is a row or a column of X. A *panel* is a run of whole lines. Arrays that hold something
for each line keep the lines on their last axis, so a factor is `rank x lines` here.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.sparse_lines import SparseLines, compressed, edges_by_size

PIECE_ENTRIES = 2**20  # a task that copies its panel does so in pieces of about this size

Side = Literal["rows", "columns"]
SIDES: tuple[Side, Side] = ("rows", "columns")
OTHER: dict[Side, Side] = {"rows": "columns", "columns": "rows"}
Item = TypeVar("Item")
Result = TypeVar("Result")


def by_length(shape: tuple[int, int]) -> tuple[Side, Side]:
    """The side with fewer lines, then the other, so that X and its transpose are treated alike."""
    return ("columns", "rows") if shape[0] >= shape[1] else ("rows", "columns")


class Panel(NamedTuple):
    """Lines `start` to `start + len(values)` of one side. Kernels never write to a panel.

    Its values and weights are arrays in C order with NaN in the gaps, or else `SparseLines`.
    """

    side: Side
    start: int
    values: Any  # lines x length, float32 or float64, no inf
    weights: Any  # like values, finite, > 0 where observed; None if all those are 1
    margins: tuple[int, int] = (0, 0)  # the first and last lines belong to other panels

    @property
    def sparse(self) -> bool:
        return isinstance(self.values, SparseLines)

    @property
    def nbytes(self) -> int:
        weights = 0 if self.weights is None else self.values.size * self.values.dtype.itemsize
        return self.values.nbytes + weights

    def aligned(self) -> "Panel":
        if self.sparse:
            return self
        weights = None if self.weights is None else contiguous(self.weights)
        return self._replace(values=contiguous(self.values), weights=weights)

    def compressed(self) -> "Panel":
        if self.sparse:
            return self
        values, weights = compressed(self.values, self.weights)
        return self._replace(values=values, weights=weights)


def arranged(fixed: np.ndarray | None, sparse: bool) -> np.ndarray | None:
    """The fixed factor as kernels take it. Sparse ones fetch all components of a line at once."""
    if fixed is None:
        return None
    return contiguous(fixed.T).T if sparse else contiguous(fixed)


Outputs = tuple[np.ndarray, ...]  # a NamedTuple, as a rule
Kernel = Callable[..., Outputs]
Named = TypeVar("Named", bound=Outputs)


def named_like(example: Named, arrays: Iterable[np.ndarray]) -> Named:
    """`arrays` under the names of a kernel's outputs."""
    make: Any = getattr(example, "_make", tuple)
    return make(arrays)


def join(parts: Sequence[Named]) -> Named:
    """Aligned and in C order, however the parts came: NumPy's last bits depend on both."""
    joined = (
        output[0] if len(output) == 1 else np.concatenate(output, axis=-1)
        for output in zip(*parts, strict=True)
    )
    return named_like(parts[0], map(contiguous, joined))


def fold_pairwise(merge: Callable[[Result, Result], Result], results: Iterable[Result]) -> Result:
    """Merge along one fixed binary tree, so that a sum's last bits depend on the order alone.

    A left branch holds the largest power of two that leaves something for the right. `results` is
    consumed lazily, and only one partial result for each level of the tree is alive.
    """
    stack: list[Result] = []
    for count, result in enumerate(results, 1):
        stack.append(result)
        for _ in range((count & -count).bit_length() - 1):  # Each factor of two closes a branch.
            stack[-2:] = [merge(*stack[-2:])]
    if not stack:
        raise ValueError("there is nothing to fold")
    while len(stack) > 1:
        stack[-2:] = [merge(*stack[-2:])]
    return stack[0]


class Threaded(Protocol):
    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, on this process's threads: for work on a whole factor."""
        ...


class Engine(Threaded, Protocol):
    """Runs kernels on the panels of one matrix, wherever those live."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def sparse(self) -> bool:
        """Whether its panels are sparse."""
        ...

    def compress(self) -> None:
        """Make its panels sparse from now on."""
        ...

    def map(
        self,
        side: Side,
        kernel: Callable[..., Named],
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        """Call `kernel(panel, own[..., the panel's lines], fixed, *options)` on every panel.

        Each of the kernel's outputs is joined along its last axis, in line order, and keeps its
        name. `kernel` is pure and picklable, and `options` are small. No array is modified once it
        has been passed here. A kernel gets `fixed` as `arranged` makes it, and its part of `own`
        as a view.
        """
        ...


def pieces(panel: Panel, lines: np.ndarray | None = None) -> Iterator[tuple[Any, Panel]]:
    """A panel, or these lines of it, in bounded pieces, each with its place in the panel."""
    count, length = panel.values.shape
    if panel.sparse:
        sizes = panel.values.counts
        edges = edges_by_size(sizes if lines is None else sizes[lines], PIECE_ENTRIES)
    else:
        count = count if lines is None else len(lines)
        edges = [*range(0, count, max(1, PIECE_ENTRIES // length)), count]
    for at, stop in pairwise(edges):
        place = slice(at, stop) if lines is None else lines[at:stop]
        weights = None if panel.weights is None else panel.weights[place]
        values, start = panel.values[place], panel.start + at
        yield place, Panel(side=panel.side, start=start, values=values, weights=weights)


class Counted(NamedTuple):
    observed: np.ndarray  # entries of each line
    nonzero: np.ndarray  # those among them that are not zero
    weight: np.ndarray  # their total weight
    precision: np.ndarray  # the relative precision of the panel's type, once
