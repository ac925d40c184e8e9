"""What the child processes run. Imports wait until then, so the server itself stays light."""

import html
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

import distl1
from distl1.core.errors import ConvergenceWarning, InputError, InputWarning
from distl1.core.options import ReadOptions
from distl1.core.records import Progress
from distl1.service import confinement, fill_results
from distl1.service.child import Caller
from distl1.service.config import Config
from distl1.service.schemas import FillSubmission, Job, JobRequest, UpdateSubmission

if TYPE_CHECKING:
    from distributed import Client

    from distl1.execution.connection import Demand
    from distl1.io.inputs.source import Source

Download = Literal["factors.npz", "report.html", "filled"]

# Up to this many entries, a pass over the matrix takes less time than a round trip to a worker.
SMALL_MATRIX = 250_000


class ClusterState(NamedTuple):
    identity: str  # changes when the scheduler is replaced
    address: str
    workers: int


class _Connection:
    """This process's Dask client, kept from call to call."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._client: Client | None = None
        self._key: object = None
        self.demand: Demand | None = None  # for a worker, while jobs are queued and there is none

    @property
    def is_open(self) -> bool:
        return self._client is not None and self._client.status == "running"

    def get(self, key: object, **options: Any) -> "Client":
        from distl1.execution.cluster import connect

        if not self.is_open or key != self._key:
            self.close()
            self._client, self._key = self._stack.enter_context(connect(**options)), key
        assert self._client is not None
        return self._client

    def close(self) -> None:
        self._client = self.demand = None
        self._stack.close()


_connection = _Connection()


def watch_cluster(caller: Caller, config: Config, has_queue: bool) -> ClusterState:
    """Start or join the cluster, if that has not happened yet, and ask how it is."""
    from distl1.execution.connection import Demand

    if not _connection.is_open:
        caller.tell("connecting")  # That can take long, and the service is not ready meanwhile.
    client = _connection.get(
        None,
        workers=config.workers,
        memory_limit=config.memory_limit,
        scheduler=config.scheduler,
        scheduler_file=config.scheduler_file,
    )
    info = client.sync(client.scheduler.identity, callback_timeout=15)
    if has_queue and not info["workers"]:
        _connection.demand = _connection.demand or Demand(client)
        _connection.demand.at_least(1)
    else:
        _connection.demand = None
    return ClusterState(
        identity=info["id"], address=client.scheduler.address, workers=len(info["workers"])
    )


def leave_cluster(caller: Caller) -> None:
    _connection.close()


def warm_up(caller: Caller) -> None:
    """Import the package and load the kernels, so that the first job does not wait for them."""
    from distl1 import factorize  # noqa: F401
    from distl1.lowrank import methods

    methods.warm_up()


def run_job(
    caller: Caller, config: Config, job: Job, cluster: ClusterState
) -> tuple[dict[str, Any], list[str]]:
    """Run it, or go on with it. Returns the summary and the warnings."""
    from distl1.execution.cluster import refuse_too_few

    request = job.request
    refuse_too_few(config.workers, request.min_workers)
    with _collected_warnings() as notes:
        output = confinement.inspect(config, request.output)
        resume = request.resume or job.attempts > 1

        def where(source: "Source") -> dict[str, Any]:
            if source.shape[0] * source.shape[1] <= SMALL_MATRIX:
                return {"client": False, "memory_limit": None, "scratch": config.scratch}
            return {
                "client": _connection.get(cluster.identity, scheduler=cluster.address),
                "min_workers": request.min_workers,
                "memory_limit": config.memory_limit,
                "scratch": config.scratch,
            }

        if job.kind == "fill":
            summary = _fill(caller, config, job, output, resume, where)
        elif job.kind == "update":
            summary = _update(caller, config, job, output, where)
        else:
            source = _open_source(config, request)
            options = where(source)
            options |= {"output": output, "overwrite": request.overwrite, "resume": resume}
            options |= {"progress": caller.tell, "cancel": caller.cancel}
            summary = distl1.factorize(source, **request.settings().given(), **options).summary()
    return _without_locations(summary), notes


def _fill(
    caller: Caller,
    config: Config,
    job: Job,
    output: str,
    resume: bool,
    where: Callable[["Source"], dict[str, Any]],
) -> dict[str, Any]:
    from distl1.execution.resources import Resources
    from distl1.impute import calls, learned
    from distl1.impute.variables import VariablesJob

    request, rounds = job.request, job.iteration
    assert isinstance(request, FillSubmission)

    def tell(progress: Progress) -> None:
        """The phases after learning count from 0, which the database would take for a repeat."""
        nonlocal rounds
        rounds = max(rounds, progress.iteration)
        caller.tell(replace(progress, iteration=rounds))

    def place(name: str | None) -> Any:
        return name and confinement.inspect(config, name)

    def read(path: str, mask: str | None = None, **options: Any) -> "Source":
        return calls.opened(path, mask, model, wanted, None, options)

    confinement.refuse_pickles()
    place(confinement.unfinished(request))
    ends, save_model = request.interval, place(request.save_model)
    model, wanted = calls.requested(
        request.settings().given(),
        output,
        model=place(request.model),
        save_model=save_model,
        interval=ends and (ends[0], place(ends[1]), place(ends[2])),
        draw=request.draw,
    )
    if isinstance(model, learned.Learned):
        confinement.check_variables(ReadOptions.checked(model.reading))
    source, report = _open_source(config, request, read), fill_results.report_path(config, job)
    report.unlink(missing_ok=True)
    fill = VariablesJob(
        source,
        model,
        wanted,
        reading=request.read_options().given(),
        report=report,
        save_model=save_model,
        resume=resume,
        # An attempt that was interrupted while writing may have left the whole output.
        overwrite=request.overwrite or job.phase == "write",
    )
    summary = fill.run(Resources.checked(**where(source)), tell, caller.cancel).summary
    _hide_root(config, report)
    return summary | {"output_stamp": fill_results.stamp(output)}


def _update(
    caller: Caller,
    config: Config,
    job: Job,
    output: str,
    where: Callable[["Source"], dict[str, Any]],
) -> dict[str, Any]:
    from distl1.execution.pool import check_cancel
    from distl1.lowrank import samples, updating
    from distl1.lowrank.factorization import load, made_from
    from distl1.lowrank.output import inspect_output

    request = job.request
    assert isinstance(request, UpdateSubmission)

    def read(path: str, mask: str | None = None, **options: Any) -> "Source":
        return samples.open_samples(path, mask, fit.layout, options)

    # An attempt that was interrupted while writing may have left some or all of the output.
    overwrite = request.overwrite or job.phase == "write"
    if job.phase != "write":
        caller.tell(Progress(phase="update", iteration=0, objective=None))
    confinement.refuse_pickles()
    fit = load(confinement.inspect(config, request.fit))
    updating.check(fit.settings, request.half_life)
    source = _open_source(config, request, read)
    inspect_output(output, [*made_from(fit), *source.locations], resume=False, overwrite=overwrite)
    options = where(source)
    options.pop("min_workers", None)
    later = fit.update(source, half_life=request.half_life, **options)
    check_cancel(caller.cancel)
    caller.tell(Progress(phase="write", iteration=0, objective=None))
    later.save(output, overwrite=overwrite)
    return load(output).summary()


def write_filled(caller: Caller, config: Config, job: Job, path: Path) -> str:
    output = confinement.inspect(config, job.request.output)
    if job.summary is None or job.summary["output_stamp"] != fill_results.stamp(output):
        raise InputError(f"{job.request.output!r} has been removed or replaced")
    return fill_results.pack(output, path)


def write_factors(caller: Caller, config: Config, job: Job, path: Path) -> str:
    fit = distl1.load(_own_fit(config, job))
    offsets: dict[str, Any] = {} if fit.offset is None else {"offset": fit.offset}
    if fit.center == "both":
        offsets = dict(zip(("row_offset", "column_offset"), fit.offset, strict=True))
    np.savez(path, U=fit.U, V=fit.V, **offsets)
    return f"{job.id}-factors.npz"


def write_report(caller: Caller, config: Config, job: Job, path: Path) -> str:
    from distl1.legacy.array_readings import open_as_fitted
    from distl1.lowrank import report

    output = _own_fit(config, job)
    # The input that the store names could be anywhere, so the job's own is opened.
    source = _open_source(config, job.request, partial(open_as_fitted, distl1.load(output).layout))
    with _collected_warnings() as doubts:
        fit = distl1.load(output, source=source)
    if doubts:  # A client would never see the warning, only a report on other data.
        raise InputError(doubts[0])
    report.write_report(fit, path)
    _hide_root(config, path)
    return f"{job.id}-report.html"


# Each makes a download at `path`, and returns the name to save it under.
WRITERS = {"filled": write_filled, "factors.npz": write_factors, "report.html": write_report}


def _own_fit(config: Config, job: Job) -> str:
    """The job's output, if that still holds its result."""
    confinement.refuse_pickles()
    output = confinement.inspect(config, job.request.output)
    if job.summary is None or not job.summary.items() <= distl1.load(output).summary().items():
        raise InputError(f"{job.request.output!r} holds another result by now")
    return output


def _open_source(
    config: Config, request: JobRequest, read: Callable[..., "Source"] | None = None
) -> "Source":
    confinement.refuse_pickles()
    paths = [confinement.inspect(config, name) for name in (request.source, request.mask) if name]
    source = (read or distl1.read)(*paths, **request.read_options().given())
    for location in source.locations:
        confinement.under_root(config, location)
    return source


def _hide_root(config: Config, report: Path) -> None:
    """Make the cells of a report name files as clients do, from the root."""
    cell = f">{html.escape(config.root)}/".encode(errors="replace")
    report.write_bytes(report.read_bytes().replace(cell, b">"))


def _without_locations(summary: dict[str, Any]) -> dict[str, Any]:
    """They would show a client the server's own paths."""
    return {key: fact for key, fact in summary.items() if key not in ("source", "output")}


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    ours, notes = (ConvergenceWarning, InputWarning), list[str]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield notes
    notes += dict.fromkeys(str(note.message) for note in caught if issubclass(note.category, ours))
