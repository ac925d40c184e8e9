"""Run kernels on the workers of a Dask cluster."""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np

from distl1.contiguity import contiguous
from distl1.execution import worker
from distl1.execution.connection import SchedulerConnection
from distl1.execution.dispatcher import Dispatcher, Owners, started
from distl1.execution.engine import PanelEngine, Step
from distl1.execution.limits import thread_count
from distl1.execution.plan import Plan
from distl1.execution.pool import Threads
from distl1.panels import Outputs, Side
from distl1.storage.staging import Cell

_TASK_ENTRIES = 2**27  # Longer tasks would keep other jobs waiting, and lose more with a worker.
_INLINE_BYTES = 2**16  # Smaller arrays travel inside their task, which saves a round trip.
_DISMISS_SECONDS = 3
_DRIVER_THREADS = 4  # They copy and multiply factors, which memory limits.


class ClusterEngine(PanelEngine):
    def __init__(self, connection: SchedulerConnection, plan: Plan, setup: worker.JobSetup) -> None:
        super().__init__(plan.shape, Threads(min(thread_count(), _DRIVER_THREADS), None))
        self._plan, self._connection = plan, connection
        self._dispatcher = Dispatcher(connection, plan, setup)
        self._owners: dict[Side, Owners] = {
            side: [None] * (len(edges) - 1) for side, edges in plan.edges.items()
        }
        self._previous: list[np.ndarray | None] = []  # Kept, so that their ids stay theirs.

    def assemble(self) -> None:
        self._connection.call(self._dispatcher.assemble())

    def stage(self, cells: list[Cell], report: Callable[[int], None]) -> None:
        finished: set[int] = set()

        async def work(address: str, items: range) -> None:
            await self._dispatcher.ask(address, worker.stage_block, (cells[items.start],))
            finished.add(items.start)

        running = self._dispatcher.run([None] * len(cells), 1, work)
        self._connection.call(running, lambda: report(len(finished)))

    def _run(self, step: Step, own: np.ndarray | None, fixed: np.ndarray | None) -> Outputs:
        parts: dict[int, Outputs] = {}
        self._connection.call(self._map(step, own, fixed, parts))
        return self._threads.join([parts.pop(index) for index in sorted(parts)])

    async def _map(
        self,
        step: Step,
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        parts: dict[int, Outputs],
    ) -> None:
        edges, owners = self._plan.edges[step.side], self._owners[step.side]
        for held in self._dispatcher.held.values():
            for key in [key for key in held if key[0] not in (id(own), id(fixed))]:
                del held[key]
        self._previous = [own, fixed]

        async def work(address: str, panels: range) -> None:
            lines = edges[panels.start], edges[panels.stop]
            whole = (id(own), None) in self._dispatcher.held[address]
            arrays = await asyncio.gather(
                self._deliver(address, own, None if whole else lines),
                self._deliver(address, fixed, None),
            )
            owned = {index for index, owner in enumerate(owners) if owner == address}
            message = step, panels, owned, 0 if whole else lines[0]
            outputs = await self._dispatcher.ask(address, worker.run_panels, message, *arrays)
            parts.update(zip(panels, outputs, strict=True))

        panel_entries = self.shape[0] * self.shape[1] // len(owners)
        await self._dispatcher.run(owners, max(_TASK_ENTRIES // panel_entries, 1), work)

    async def _deliver(
        self, address: str, array: np.ndarray | None, lines: tuple[int, int] | None
    ) -> Any:
        """What stands for these lines of an array in a task. They go to a worker only once."""
        if array is None:
            return None
        part = array if lines is None else array[..., slice(*lines)]
        if array.nbytes <= _INLINE_BYTES:
            return part
        held, key = self._dispatcher.held[address], (id(array), lines)
        if key not in held:
            held[key] = started(self._dispatcher.send(address, contiguous(part)))
        return await asyncio.shield(held[key])

    def close(self) -> None:
        self._connection.attempt(self._dispatcher.dismiss(), _DISMISS_SECONDS)
        self._threads.close()
        self._previous = []
