"""The part of a job that runs on a Dask worker.

Arguments arrive pickled, so the scheduler neither walks through them nor imports what they name.
Errors go back as values: Dask would log each one, and could not tell it from a lost worker.
"""

import asyncio
import functools
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import psutil
from distributed import Worker, get_worker
from tornado.ioloop import PeriodicCallback
from xxhash import xxh3_64_intdigest

from distl1.contiguity import contiguous
from distl1.errors import Cancelled, InputError, JobError
from distl1.execution.budget import CACHE_SHARE
from distl1.execution.cache import PanelCache
from distl1.execution.engine import Step, lines_of
from distl1.execution.panel_reader import PanelReader
from distl1.execution.pool import POLL_SECONDS
from distl1.inputs.source import Source
from distl1.panels import Outputs
from distl1.storage.locations import redact
from distl1.storage.staging import Cell

_SWEEP_MILLISECONDS = 500
_state_lock = threading.Lock()


class JobSetup(NamedTuple):
    """What a worker is told once about a job."""

    job: str
    reader: PanelReader
    cache: int
    factors: int
    corner: int | None  # `corner_digest` on the driver, if workers read the source


class WorkerState:
    """A worker's jobs and their panels.

    A job lasts as long as its *lease*, the result of its first task here. The scheduler releases
    that when the job's client goes away, so even a driver that is killed leaves nothing behind.
    """

    def __init__(self, worker: Worker) -> None:
        self.jobs: dict[str, tuple[Any, JobSetup]] = {}  # with the key of the lease
        self.cache = PanelCache(self._has_headroom)
        self._worker = worker
        self._sweeper = PeriodicCallback(self._sweep, _SWEEP_MILLISECONDS)
        worker.periodic_callbacks["distl1"] = self._sweeper
        worker.loop.add_callback(self._sweeper.start)

    @classmethod
    def of(cls, worker: Any) -> "WorkerState":
        with _state_lock:
            if not hasattr(worker, "distl1_state"):
                worker.distl1_state = cls(worker)
            return worker.distl1_state

    def setup(self, job: str) -> JobSetup:
        if (entry := self.jobs.get(job)) is None:
            raise Cancelled("the job has left this worker")
        return entry[1]

    def end(self, job: str) -> None:
        self.jobs.pop(job, None)
        self.cache.close(job)

    def _sweep(self) -> None:
        for job, (lease, _) in list(self.jobs.items()):
            task = self._worker.state.tasks.get(lease)
            if task is None or task.state == "released":
                self.end(job)

    def _has_headroom(self) -> bool:
        """The plan cannot know what other users of the cluster keep here."""
        limit = self._worker.memory_manager.memory_limit
        return not limit or psutil.Process().memory_info().rss < CACHE_SHARE * limit


def _reporting(task: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(task)
    def run(lease: Exception | None, message: bytes, *arrays: Any) -> Any:
        try:
            return lease or task(WorkerState.of(get_worker()), *pickle.loads(message), *arrays)
        except Exception as error:
            if not isinstance(error, InputError | JobError):
                error.add_note(f"On worker {get_worker().address}:\n{traceback.format_exc()}")
            return error.with_traceback(None)

    return run


def corner_digest(source: Source) -> int:
    values, _ = source.read(slice(0, source.chunks[0]), slice(0, source.chunks[1]))
    return xxh3_64_intdigest(values.data)


@_reporting
def join_job(state: WorkerState, pickled: bytes, lease: Any, places: str) -> None:
    """Check that this worker sees the driver's storage, and take the job on."""
    address = get_worker().address
    try:
        setup: JobSetup = pickle.loads(pickled)  # This may open the source.
        if setup.reader.source is not None and corner_digest(setup.reader.source) != setup.corner:
            raise ValueError("it finds other data there")
    except (OSError, ValueError, JobError) as error:
        message = f"worker {address} does not see the input {places} as the driver does ({error})"
        raise JobError(redact(f"{message}: keep it on storage that all workers share")) from None
    if setup.reader.stage is not None:
        try:
            setup.reader.stage.check_visible()
        except OSError as error:
            message = f"worker {address} does not see the scratch {setup.reader.stage.location}"
            raise JobError(
                redact(
                    f"{message} ({error}): name a folder or bucket that all share with --scratch"
                )
            ) from None
    state.jobs[setup.job] = lease, setup
    state.cache.open(setup.job, setup.cache, setup.factors)


@_reporting
def confirm(state: WorkerState, job: str) -> None:
    state.setup(job)


@_reporting
def stage_block(state: WorkerState, job: str, cell: Cell) -> None:
    state.setup(job).reader.stage_block(cell)


@_reporting
def run_panels(
    state: WorkerState,
    job: str,
    step: Step,
    panels: range,
    owned: set[int],
    own_start: int,
    own: np.ndarray | None,
    fixed: np.ndarray | None,
) -> list[Outputs]:
    """`own` starts at line `own_start`; `owned` is all that this worker has of the side."""
    state.cache.retain(job, step.side, owned)
    fixed, outputs = None if fixed is None else contiguous(fixed), []
    for index in panels:
        reader = state.setup(job).reader  # Stops here once the job has ended.
        start, stop = (edge - own_start for edge in reader.edges[step.side][index : index + 2])
        panel = step.panel(index, reader, state.cache, job)
        outputs.append(step.kernel(panel, lines_of(own, start, stop), fixed, *step.options))
        del panel
    return outputs


async def dismiss(job: str, dask_worker: Worker) -> None:
    """Drop the job's panels, and wait until nothing of it can write to scratch any more."""
    state = WorkerState.of(dask_worker)
    state.end(job)
    while any(job in str(task.key) for task in dask_worker.state.executing):
        await asyncio.sleep(POLL_SECONDS)
    state.end(job)


def dask_setup(worker: Worker) -> None:
    """Preloaded on a local cluster. Ctrl-C is for the driver, which saves its work first."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
