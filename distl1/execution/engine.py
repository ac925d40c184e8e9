"""What the threads engine and the cluster engine have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest, xxh3_128

from distl1.core.panels import Item, Kernel, Named, Outputs, Panel, Result, Side, arranged
from distl1.execution.panel_reader import PanelReader
from distl1.execution.pool import Threads

_OF_ENTRIES = "entries-"  # before a fingerprint that was taken of the observed entries alone


class Step(NamedTuple):
    """One map of a kernel over the panels of a side."""

    side: Side
    kernel: Kernel
    options: tuple[Any, ...]
    margin: int = 0
    sparse: bool = False


class PanelEngine(ABC):
    """A `panels.Engine` that can also tell one matrix from another."""

    def __init__(self, shape: tuple[int, int], sparse: bool, threads: Threads) -> None:
        self.shape, self.sparse, self._threads = shape, sparse, threads

    def compress(self) -> None:
        self.sparse = True

    def map(
        self,
        side: Side,
        kernel: Callable[..., Named],
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        step = Step(side=side, kernel=kernel, options=options, sparse=self.sparse)
        return self._run(step, own, arranged(fixed, self.sparse))

    def map_overlap(
        self,
        side: Side,
        kernel: Callable[..., Named],
        margin: int,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        return self._run(
            Step(side=side, kernel=kernel, options=options, margin=margin),
            None,
            arranged(fixed, False),
        )

    @abstractmethod
    def _run(self, step: Step, own: np.ndarray | None, fixed: np.ndarray | None) -> Any: ...

    @abstractmethod
    def gather(
        self, task: Callable[[PanelReader, Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """`task(reader, item)` for each item, wherever the kernels run.

        `task` is picklable, and may run twice. The arrays that it holds go to a worker once.
        """

    @abstractmethod
    def fold(
        self,
        task: Callable[[PanelReader, Item], Result],
        merge: Callable[[Result, Result], Result],
        items: Sequence[Item],
    ) -> Result:
        """`fold_pairwise` of what `gather` would return. Only the last result comes here."""

    def all_see(self, location: str) -> bool:
        """Whether every process that runs kernels finds this file, which the driver has written."""
        return True

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return list(self._threads.map(function, items))

    def fingerprint(self, like: str | None = None) -> str:
        """A hash of the values and weights that depends on neither the chunks nor the plan.

        Sparse panels have a kind of their own, unless it is to be compared with one `like` this.
        """
        side: Side = "rows" if self.shape[0] <= self.shape[1] else "columns"
        of_entries = self.sparse if like is None else like.startswith(_OF_ENTRIES)
        (digests,) = self.map(side, _digest_entries if of_entries else _digest_lines, None, None)
        digest = xxh3_128(repr(self.shape).encode() + digests.tobytes()).hexdigest()
        return _OF_ENTRIES * of_entries + digest


def _digest_entries(panel: Panel, own: None, fixed: None) -> Outputs:
    values, weights = (panel := panel.compressed()).values, panel.weights
    digests = np.empty(len(values), "<u8")
    for index, line in enumerate(starmap(slice, pairwise(values.starts.tolist()))):
        digest = xxh3_64_intdigest(values.data[line], xxh3_64_intdigest(values.places[line]))
        if weights is not None and (weights.data[line] != 1).any():
            digest = xxh3_64_intdigest(weights.data[line], digest)
        digests[index] = digest
    return (digests,)


def _digest_lines(panel: Panel, own: None, fixed: None) -> Outputs:
    def whole(lines: Any, index: int) -> np.ndarray:
        return lines[index : index + 1].dense()[0] if panel.sparse else lines[index]

    digests = np.empty(len(panel.values), "<u8")
    for index in range(len(digests)):
        line = whole(panel.values, index)
        missing = np.isnan(line)
        digest = xxh3_64_intdigest(np.where(missing, np.nan, line).data)  # NaNs differ in bits.
        if panel.weights is not None:
            weights = np.where(missing, 1, whole(panel.weights, index))
            if (weights != 1).any():
                digest = xxh3_64_intdigest(weights.data, digest)
        digests[index] = digest
    return (digests,)


def lines_of(own: np.ndarray | None, start: int, stop: int) -> np.ndarray | None:
    return None if own is None else own[..., start:stop]
