"""Run kernels on this process's threads."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from distl1.core.panels import Item, Outputs, Panel, Result, Side, fold_pairwise, join
from distl1.core.sparse_lines import SparseLines
from distl1.execution.engine import PanelEngine, Step, lines_of
from distl1.execution.panel_reader import PanelReader
from distl1.execution.plan import Plan
from distl1.execution.pool import Threads, check_cancel

_SMALL_ENTRIES = 2**16


class ThreadEngine(PanelEngine):
    def __init__(self, reader: PanelReader, plan: Plan, cancel: threading.Event | None) -> None:
        super().__init__(plan.shape, plan.sparse, Threads(plan.threads, cancel))
        self._reader, self._edges, self._planned_dense = reader, dict(reader.edges), not plan.sparse
        self._panels: dict[tuple[Side, int], Panel] = {}
        self._room, self._lock = plan.cache, threading.Lock()
        self._cancel = cancel

    def gather(
        self, task: Callable[[PanelReader, Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        return self.each(partial(task, self._reader), items)

    def fold(
        self,
        task: Callable[[PanelReader, Item], Result],
        merge: Callable[[Result, Result], Result],
        items: Sequence[Item],
    ) -> Result:
        return fold_pairwise(merge, self._threads.map(partial(task, self._reader), items))

    def _run(self, step: Step, own: np.ndarray | None, fixed: np.ndarray | None) -> Outputs:
        if step.sparse and self._planned_dense:
            self._merge_if_small(step.side)
        edges = self._edges[step.side]

        def run(index: int) -> Outputs:
            panel = self._panel(step, index)
            return step.kernel(
                panel, lines_of(own, *edges[index : index + 2]), fixed, *step.options
            )

        if len(edges) == 2:  # Handing it to a thread would only add to its time.
            check_cancel(self._cancel)
            return join([run(0)])
        return self._threads.join(self.each(run, range(len(edges) - 1)))

    def _merge_if_small(self, side: Side) -> None:
        """Panels that were cut for a dense matrix may hold too little to pay for a call each."""
        places = [(side, index) for index in range(len(self._edges[side]) - 1)]
        kept = [panel for panel in map(self._panels.get, places) if panel and panel.sparse]
        if 1 < len(places) == len(kept) and sum(it.values.size for it in kept) <= _SMALL_ENTRIES:
            self._panels[side, 0] = _stacked([self._panels.pop(place) for place in places])
            self._edges[side] = 0, self._edges[side][-1]

    def _panel(self, step: Step, index: int) -> Panel:
        """The panels that were read first stay, and the rest are streamed.

        Every step scans all panels, so evicting the least recently used would evict each one just
        before it is needed.
        """
        if step.margin:  # No other step wants these lines.
            return self._reader.read(step.side, index, step.margin)
        kept = self._panels.get(place := (step.side, index))
        if kept and kept.sparse == step.sparse:
            return kept
        panel = kept.compressed() if kept else self._reader.read(*place, sparse=step.sparse)
        with self._lock:
            self._room += self._panels.pop(place).nbytes if kept else 0
            if panel.nbytes <= self._room:
                self._panels[place] = panel
                self._room -= panel.nbytes
        return panel

    def close(self) -> None:
        self._threads.close()
        self._panels.clear()


def _stacked(panels: list[Panel]) -> Panel:
    values, weights = SparseLines.stacked([panel.values for panel in panels]), None
    if any(panel.weights is not None for panel in panels):
        parts = [
            np.ones_like(it.values.data) if it.weights is None else it.weights.data for it in panels
        ]
        weights = values.with_data(np.concatenate(parts))
    return panels[0]._replace(values=values, weights=weights)
