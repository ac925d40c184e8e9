"""The part of a job that runs on a Dask worker.

What Dask carries here is bytes, tuples and arrays, behind a function that is pickled by value. So
the scheduler imports nothing of ours, and a worker without distl1 fails the task: it would close
for good if it could not unpickle it.
"""

import contextlib
import functools
import importlib
import importlib.metadata
import pickle
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import dask
import numpy as np
import psutil
from distributed import Worker, get_worker
from xxhash import xxh3_64_intdigest

from distl1.core.alignment import contiguous
from distl1.core.errors import Cancelled, JobError, redact
from distl1.core.panels import Outputs, Panel, Side, arranged
from distl1.core.sparse_lines import SparseLines
from distl1.execution.budget import Shares
from distl1.execution.engine import Step
from distl1.execution.limits import serial_blas
from distl1.execution.panel_reader import PanelReader
from distl1.io.inputs.source import Source
from distl1.storage import locations

VERSION = next((it.version for it in importlib.metadata.distributions(name="distl1")), "unknown")
_JOBS_REMEMBERED = 256
_LEAST_SECONDS = 0.001  # Dask never steals a task below 0.3 ms, even from behind a long one.
# A message's first array shares a buffer with its header, arrives unaligned, and would be copied.
_PADDING = np.zeros(1)


def gateway(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a `function` of this module, so that a worker first checks its version of distl1."""
    module, name, version = __name__, function.__name__, VERSION

    def call(*arguments: Any, dask_worker: Any = None) -> Any:
        worker = dask_worker or get_worker()
        remedy = f"install distl1 {version} on every worker"
        try:
            there = importlib.import_module(module)
        except Exception as error:
            cause = f"cannot import distl1 ({error})"
            raise ImportError(f"worker {worker.address} {cause}: {remedy}") from None
        if (found := getattr(there, "VERSION", "of an older release")) != version:
            raise ImportError(f"worker {worker.address} has distl1 {found}: {remedy}")
        return getattr(there, name)(worker, *arguments)

    return call


class Setup(NamedTuple):
    """The settings that every task of a job receives."""

    job: str
    threads: int  # the tasks that one worker has the memory for
    reader: bytes  # pickled apart, as loading it may open the source
    corner: int | None  # `corner_digest` on the driver, if workers read the source
    places: str  # of the source, for messages


class _JobState:
    """A job's running tasks on one worker. It holds no data, so a driver that dies leaves none."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.running, self.checked, self.ended = 0, False, False


_states = functools.lru_cache(_JOBS_REMEMBERED)(lambda job, address: _JobState())
_states_lock = threading.Lock()


def _job_state(job: str, worker: Worker) -> _JobState:
    with _states_lock:
        return _states(job, worker.address)


def run(worker: Worker, pickled_setup: bytes, call: bytes, *arguments: Any) -> Any:
    """Every task: `call(setup, *arguments)`, once this worker is known to see the storage."""
    began = time.monotonic()
    setup: Setup = pickle.loads(pickled_setup)
    state = _job_state(setup.job, worker)
    with state.changed:
        state.changed.wait_for(lambda: state.running < setup.threads)
        if state.ended:
            raise Cancelled("the job has ended")
        if not state.checked:
            _check_storage(setup, worker.address)
            state.checked = True
        state.running += 1
    try:
        function = pickle.loads(call)
        with serial_blas():
            return function(setup, *arguments)
    except MemoryError:
        raise JobError(f"worker {worker.address} ran out of memory") from None
    finally:
        with state.changed:
            state.running -= 1
            state.changed.notify_all()
        time.sleep(max(began + _LEAST_SECONDS - time.monotonic(), 0))


def end(worker: Worker, job: str, seconds: float) -> None:
    """Wait until nothing of the job can write any more: Dask cannot stop a running task."""
    state = _job_state(job, worker)
    with state.changed:
        state.ended = True
        state.changed.wait_for(lambda: not state.running, seconds)


def shares(worker: Worker) -> Shares:
    manager = worker.memory_manager
    return Shares.below(
        target=manager.memory_target_fraction,
        spill=manager.memory_spill_fraction,
        pause=manager.memory_pause_fraction,
        terminate=dask.config.get("distributed.worker.memory.terminate"),
    )


def sees(worker: Worker, location: str) -> bool:
    with contextlib.suppress(Exception):  # It may lack the credentials or the library.
        return locations.exists(location)
    return False


def padded(array: np.ndarray | None) -> tuple:
    return _PADDING, array


def corner_digest(source: Source) -> int:
    values, _ = source.read(slice(0, source.chunks[0]), slice(0, source.chunks[1]))
    return xxh3_64_intdigest(values.data)


def _check_storage(setup: Setup, address: str) -> None:
    try:
        reader: PanelReader = pickle.loads(setup.reader)
        if (
            reader.source
            and setup.corner is not None
            and corner_digest(reader.source) != setup.corner
        ):
            raise ValueError("it finds other data there")
    except (OSError, ValueError, ImportError, JobError) as error:
        problem = f"worker {address} does not see the input {setup.places} as the driver does"
        remedy = "keep it on storage that all workers share"
        raise JobError(redact(f"{problem} ({error}): {remedy}")) from None
    if reader.stage is not None:
        try:
            reader.stage.check_visible()
        except OSError as error:
            problem = f"worker {address} does not see the scratch {reader.stage.location}"
            remedy = "name a folder or bucket that all share with --scratch"
            raise JobError(redact(f"{problem} ({error}): {remedy}")) from None


# The calls that `run` makes.


def apply(function: Callable[..., Any], setup: Setup, *arguments: Any) -> Any:
    return function(*arguments)


def load_panel(side: Side, sparse: bool, reserve: int, setup: Setup, index: int) -> tuple | None:
    """None if the worker is full: the plan cannot know what else is kept here."""
    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    if limit and psutil.Process().memory_info().rss + reserve > shares(worker).cache * limit:
        return None
    panel = pickle.loads(setup.reader).read(side, index, sparse=sparse)
    return (_PADDING, *(vars(part) if isinstance(part, SparseLines) else part for part in panel))


def apply_kernel(
    step: Step, setup: Setup, index: int, loaded: tuple | None, own: tuple, fixed: tuple
) -> Outputs:
    if loaded is None:
        panel = pickle.loads(setup.reader).read(step.side, index, step.margin, step.sparse)
    else:  # It may have come from the disk, or from another worker.
        parts: Any = (SparseLines(**it) if isinstance(it, dict) else it for it in loaded[1:])
        panel = Panel(*parts).aligned()
    return step.kernel(panel, _aligned(own[1]), arranged(fixed[1], step.sparse), *step.options)


def apply_task(task: Callable[..., Any], setup: Setup, item: bytes) -> bytes:
    return cloudpickle.dumps(task(pickle.loads(setup.reader), pickle.loads(item)))


def apply_merge(merge: Callable[..., Any], setup: Setup, left: bytes, right: bytes) -> bytes:
    return cloudpickle.dumps(merge(pickle.loads(left), pickle.loads(right)))


def _aligned(array: Any) -> Any:
    return None if array is None else contiguous(array)
