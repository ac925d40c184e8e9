"""The simplest engine, for a matrix in memory, such as a sample."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from distl1.core.panels import SIDES, Item, Named, Panel, Result, Side, Threaded, arranged, join
from distl1.core.sparse_lines import SparseLines

_PANEL_ENTRIES = 2**16
_MOST_PANELS = 4


class ArrayEngine:
    """It works on the threads of `host`, or else on the caller's."""

    def __init__(self, values: Any, weights: Any = None, host: Threaded | None = None) -> None:
        """Both are arrays, or both `SparseLines`."""
        self.shape: tuple[int, int] = values.shape[0], values.shape[1]
        self.sparse = isinstance(values, SparseLines)
        self._host, self._panels = host, dict[Side, list[Panel]]()
        count = min(max(values.size // _PANEL_ENTRIES, 1), _MOST_PANELS if host else 1)
        for side in SIDES:
            if side == "columns":
                values, weights = values.T, None if weights is None else weights.T
            edges = sorted({len(values) * i // count for i in range(count + 1)})
            self._panels[side] = [
                Panel(
                    side=side,
                    start=start,
                    values=values[start:stop],
                    weights=None if weights is None else weights[start:stop],
                ).aligned()
                for start, stop in pairwise(edges)
            ]

    def compress(self) -> None:
        self.sparse = True
        for panels in self._panels.values():
            panels[:] = [panel.compressed() for panel in panels]

    def map(
        self,
        side: Side,
        kernel: Callable[..., Named],
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        fixed = arranged(fixed, self.sparse)

        def run(panel: Panel) -> Named:
            lines = slice(panel.start, panel.start + len(panel.values))
            return kernel(panel, None if own is None else own[..., lines], fixed, *options)

        return join(self.each(run, self._panels[side]))

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self._host is None or len(items) == 1:
            return list(map(function, items))
        return self._host.each(function, items)
