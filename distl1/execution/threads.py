"""Run kernels on this process's threads."""

import threading

import numpy as np

from distl1.contiguity import contiguous
from distl1.execution.cache import PanelCache
from distl1.execution.engine import PanelEngine, Step, lines_of
from distl1.execution.panel_reader import PanelReader
from distl1.execution.plan import Plan
from distl1.execution.pool import Threads
from distl1.panels import Outputs

_JOB = "job"


class ThreadEngine(PanelEngine):
    def __init__(self, reader: PanelReader, plan: Plan, cancel: threading.Event | None) -> None:
        super().__init__(plan.shape, Threads(plan.threads, cancel))
        self._reader = reader
        self._cache = PanelCache()
        self._cache.open(_JOB, plan.cache)

    def _run(self, step: Step, own: np.ndarray | None, fixed: np.ndarray | None) -> Outputs:
        edges = self._reader.edges[step.side]
        fixed = None if fixed is None else contiguous(fixed)

        def run(index: int) -> Outputs:
            panel = step.panel(index, self._reader, self._cache, _JOB)
            return step.kernel(
                panel, lines_of(own, *edges[index : index + 2]), fixed, *step.options
            )

        return self._threads.join(list(self._threads.map(run, range(len(edges) - 1))))

    def close(self) -> None:
        self._threads.close()
        self._cache.close(_JOB)
