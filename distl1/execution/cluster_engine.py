"""Run kernels on a Dask cluster: one graph of fresh, idempotent tasks for each step.

Dask places, steals and repeats the tasks. Panels that fit in memory are futures, so it also keeps
them near their tasks, reads them again after a loss, and frees them if the driver dies.
"""

import contextlib
import logging
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import cloudpickle
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import Task
from distributed import Future, KilledWorker

from distl1.core.errors import JobError
from distl1.core.panels import Item, Outputs, Result, Side, fold_pairwise
from distl1.execution import worker
from distl1.execution.connection import Connection, WorkerInfo, in_background, is_large
from distl1.execution.engine import PanelEngine, Step, lines_of
from distl1.execution.limits import thread_count
from distl1.execution.panel_reader import PanelReader
from distl1.execution.plan import Plan
from distl1.execution.pool import Threads

log = logging.getLogger("distl1")

_ATTEMPTS = 4
_CLOSE_SECONDS = 3
_MEMBERS_SECONDS = 0.5  # Asking for them at every step would slow short steps down.
_DRIVER_THREADS = 4  # They copy and multiply factors, which is bound by memory bandwidth.
_INLINE_BYTES = 2**16  # Less travels inside each task, which saves round trips.
_STUCK_SECONDS = 5


class Lost(Exception):
    """The step will not end, and Dask cannot mend that: it has to be submitted again."""


class Graph:
    """The Dask tasks of one attempt at a step, and the data that is sent ahead of them."""

    def __init__(
        self,
        connection: Connection,
        setup: Future,
        members: dict[str, WorkerInfo],
        least_memory: int,
    ) -> None:
        self._connection, self._client, self._setup = connection, connection.client, setup
        self._least_memory = least_memory
        self.workers = [address for address, it in members.items() if is_large(it, least_memory)]
        self.only = self.workers if len(self.workers) < len(members) else None
        self._token, self._run = uuid.uuid4().hex, worker.gateway(worker.run)
        self._tasks: dict[Any, Task] = {}
        self._sent: list[Future] = []  # A task's reference alone would not keep them.
        self._assigned, self._since = set[Any](), time.monotonic()
        # Dask tries only the workers that hold one of a task's inputs, even if they are busy.
        if len(members) > 1:
            self._send(self._client.replicate, [setup])

    def broadcast(self, value: Any) -> Any:
        """What stands in a task for a value that all tasks need. A worker gets it once."""
        if sizeof(value) <= _INLINE_BYTES:
            return value
        return self._scatter([value], broadcast=True)[0]

    def distribute(self, parts: list[Any]) -> list[Any]:
        """The same for values that one task each needs."""
        if all(sizeof(part) <= _INLINE_BYTES for part in parts):
            return parts
        return self._scatter(parts, broadcast=False)

    def call(self, function: Callable[..., Any], *bound: Any) -> Any:
        return self.broadcast(cloudpickle.dumps(partial(function, *bound)))

    def add(self, kind: str, call: Any, *arguments: Any) -> Any:
        """A reference to a new task. Dask learns how long each `kind` takes."""
        key = f"distl1-{kind}-{self._token}", len(self._tasks)
        self._tasks[key] = Task(key, self._run, self._setup, call, *arguments)
        return self._tasks[key].ref()

    def submit(self, references: Iterable[Any]) -> list[Future]:
        keys = [reference.key for reference in references]
        # Dask would hash a plain dict, which takes longer than all else in a short step.
        graph = HighLevelGraph.from_collections(self._token, self._tasks)
        return self._client.get(graph, keys, workers=self.only, sync=False)

    def watch(self) -> None:
        members = self._connection.wait_for_workers(1, self._least_memory)
        if self.only and not members.keys() & self.only:
            raise Lost("the workers that were large enough have left")
        if self._is_stuck(members):
            raise Lost("its tasks wait on a worker that is paused or busy with other work")

    def _is_stuck(self, members: dict[str, WorkerInfo]) -> bool:
        """Dask does not steal a paused worker's only task, or a short one with large inputs."""
        if time.monotonic() < self._since + _STUCK_SECONDS:
            return False
        processing = self._connection.call(self._client.processing)
        assigned = {key for keys in processing.values() for key in keys if key in self._tasks}
        before, self._assigned, self._since = self._assigned, assigned, time.monotonic()
        free = any(
            members[it].running and not processing.get(it) for it in self.workers if it in members
        )
        if not (free and assigned and assigned == before):
            return False
        running = self._connection.call(partial(self._client.call_stack, keys=list(assigned)))
        return not running

    def close(self) -> None:
        """A traceback may keep this object, and must not keep its data on the workers."""
        for future in self._sent:
            future.release()

    def _scatter(self, values: list[Any], broadcast: bool) -> list[Future]:
        futures = self._send(self._client.scatter, values, broadcast=broadcast, hash=False)
        self._sent += futures
        return futures

    def _send(self, how: Callable[..., Any], data: list[Any], **options: Any) -> Any:
        def send() -> Any:
            try:
                return how(data, workers=self.only, **options)
            except Exception as error:
                raise Lost(f"{type(error).__name__}: {error}") from error

        return self._connection.call(send, self.watch)


class ClusterEngine(PanelEngine):
    def __init__(self, reader: PanelReader, plan: Plan, connection: Connection) -> None:
        super().__init__(
            plan.shape, plan.sparse, Threads(min(thread_count(), _DRIVER_THREADS), None)
        )
        self._plan, self._connection, self.client = plan, connection, connection.client
        source = reader.source if reader.source and reader.source.access == "shared" else None
        is_copy = plan.sparse and plan.staged  # Then the source lies in the scratch folder.
        self._job = uuid.uuid4().hex
        setup = worker.Setup(
            job=self._job,
            threads=plan.threads,
            reader=cloudpickle.dumps(replace(reader, source=source)),
            corner=worker.corner_digest(source) if source and not is_copy else None,
            places=", ".join(source.locations[:2]) if source else "",
        )
        self.setup = pickle.dumps(setup)
        self._setup = self.client.submit(bytes, self.setup, key=f"distl1-setup-{self._job}")
        self._panels: dict[tuple[Side, int], Future] = {}
        self._only: list[str] | None = None  # the workers that may read those panels again
        self._members, self._members_expire = dict[str, WorkerInfo](), -math.inf

    def compress(self) -> None:
        if not self.sparse:
            self._panels.clear()
        super().compress()

    def check_workers(self) -> None:
        """Check that each worker sees the storage. A later one is checked by its first task."""
        members = self._connection.members()
        large = [name for name, it in members.items() if is_large(it, self._plan.least_limit)]
        nothing = pickle.dumps(partial(worker.apply, int))
        self._connection.ask(large, worker.run, self.setup, nothing)

    def all_see(self, location: str) -> bool:
        workers = list(self._connection.members())
        return all(self._connection.ask(workers, worker.sees, location).values())

    def gather(
        self,
        task: Callable[[PanelReader, Item], Result],
        items: Sequence[Item],
        report: Callable[[int], None] | None = None,
    ) -> list[Result]:
        results = self.compute(lambda graph: graph.submit(_leaves(graph, task, items)), report)
        return [pickle.loads(result) for result in results]

    def fold(
        self,
        task: Callable[[PanelReader, Item], Result],
        merge: Callable[[Result, Result], Result],
        items: Sequence[Item],
    ) -> Result:
        def submit(graph: Graph) -> list[Future]:
            merged = partial(graph.add, "merge", graph.call(worker.apply_merge, merge))
            return graph.submit([fold_pairwise(merged, _leaves(graph, task, items))])

        return pickle.loads(self.compute(submit)[0])

    def _run(self, step: Step, own: np.ndarray | None, fixed: np.ndarray | None) -> Outputs:
        parts = [worker.padded(lines_of(own, *it)) for it in pairwise(self._plan.edges[step.side])]

        def submit(graph: Graph) -> list[Future]:
            call = graph.call(worker.apply_kernel, step)
            shared = graph.broadcast(worker.padded(fixed))
            own_parts = graph.distribute(parts)
            loads = {} if step.margin else self._loads(graph, step.side)
            tasks = []
            for index, part in enumerate(own_parts):
                place = step.side, index
                panel = None if step.margin else self._panels.get(place, loads.get(place))
                kind = "read" if panel is None else "kernel"
                tasks.append(graph.add(kind, call, index, panel, part, shared))
            futures = graph.submit([*tasks, *loads.values()])
            self._panels.update(zip(loads, futures[len(tasks) :], strict=True))
            return futures[: len(tasks)]

        return self._threads.join(self.compute(submit))

    def _loads(self, graph: Graph, side: Side) -> dict[tuple[Side, int], Any]:
        """Tasks for the further panels that today's workers have room for."""
        plan, loads = self._plan, {}
        room = plan.cache * len(graph.workers) - sum(plan.panel_bytes(*it) for it in self._panels)
        for index in range(len(plan.edges[side]) - 1):
            if (side, index) not in self._panels and (size := plan.panel_bytes(side, index)) < room:
                call = graph.call(worker.load_panel, side, self.sparse, plan.factors + size)
                loads[side, index] = graph.add("panel", call, index)
                room -= size
        return loads

    def compute(
        self,
        submit: Callable[[Graph], list[Future]],
        report: Callable[[int], None] | None = None,
    ) -> list[Any]:
        """The results of the futures that `submit` makes. `report` hears how many are done."""
        for _ in range(_ATTEMPTS):
            try:
                return self._attempt(submit, report)
            except (Lost, CancelledError) as error:
                cause = str(error)
                log.info("repeating a step that the cluster lost (%s)", cause)
                self._panels, self._members_expire = {}, -math.inf
            except KilledWorker as error:
                raise JobError(
                    f"the same work was lost with {error.allowed_failures + 1} workers, last with "
                    f"{error.last_worker.address}: see their logs, and whether memory ran out"
                ) from error
            except ImportError as error:
                raise JobError(str(error)) from error
        raise JobError(f"the cluster lost the same step {_ATTEMPTS} times ({cause})")

    def _attempt(
        self, submit: Callable[[Graph], list[Future]], report: Callable[[int], None] | None
    ) -> list[Any]:
        least = self._plan.least_limit
        if time.monotonic() > self._members_expire:
            self._members = self._connection.wait_for_workers(1, least)
            self._members_expire = time.monotonic() + _MEMBERS_SECONDS
        with contextlib.closing(
            Graph(self._connection, self._setup, self._members, least)
        ) as graph:
            if graph.only != self._only:
                self._panels, self._only = {}, graph.only
            futures = submit(graph)

            def poll() -> None:
                if report:
                    report(sum(future.status == "finished" for future in futures))
                graph.watch()

            try:
                results = self._connection.call(partial(self.client.gather, futures), poll)
            except BaseException:
                self._clean_up(partial(self.client.cancel, futures))
                raise
        if report:
            report(len(futures))
        return results

    def close(self) -> None:
        # A traceback may still refer to these, so letting go of them would not be enough.
        self._clean_up(partial(self.client.cancel, [self._setup, *self._panels.values()]))
        self._clean_up(
            partial(self._connection.run_on, None, worker.end, self._job, _CLOSE_SECONDS)
        )
        self._panels.clear()
        self._threads.close()

    def _clean_up(self, function: Callable[[], Any]) -> None:
        """Call `function` even after a cancel. Its errors must not hide the first failure."""
        if self.client.status == "running":
            with contextlib.suppress(RuntimeError):  # Python is exiting, and starts no thread.
                wait([in_background(function)], _CLOSE_SECONDS)


def _leaves(graph: Graph, task: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
    call = graph.call(worker.apply_task, task)
    return [graph.add("read", call, cloudpickle.dumps(item)) for item in items]
