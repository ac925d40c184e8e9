"""Carry a plan out: stage what it asks for, hand over an engine, and clean up."""

import contextlib
import json
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from xxhash import xxh3_128

from distl1.core.errors import InputError, storage_errors
from distl1.core.records import Progress
from distl1.execution.engine import PanelEngine
from distl1.execution.limits import serial_blas
from distl1.execution.panel_reader import PanelReader
from distl1.execution.partition import grid_of
from distl1.execution.plan import Plan
from distl1.execution.pool import Threads, check_cancel
from distl1.execution.thread_engine import ThreadEngine
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.readers import open_source
from distl1.storage import imported, locations
from distl1.storage.staging import ScratchError, Stage, refuse_newer_stage

if TYPE_CHECKING:
    from distributed import Client

_CHANGE_MARKS = ("mtime", "created", "ETag", "etag", "generation", "LastModified")


@contextlib.contextmanager
def open_engine(
    source: Source,
    plan: Plan,
    *,
    client: "Client | None" = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    keep_as: str | None = None,
) -> Iterator[PanelEngine]:
    """An engine over `source`, on `client` or else on threads.

    With `keep_as` the scratch copy goes there and outlives a failure, for a resume to take up.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(serial_blas())
        location = stack.enter_context(_scratch_location(plan, keep_as))
        grid, lazy, stage, cells = grid_of(plan.shape, plan.block), None, None, []
        if plan.sparse and plan.staged:
            stage = Stage(location=location, dtype=source.dtype, grid=grid, sides=())
            source = _imported(source, stage, progress, cancel)
        elif source.access == "dask":
            from distl1.execution.dask_staging import LazyBlocks

            lazy = LazyBlocks(source, plan.block)
        if plan.staged and not plan.sparse:
            stage = Stage(
                location=location,
                dtype=source.dtype,
                grid=lazy.grid if lazy else grid,
                sides=plan.staged,
            )
            cells = stage.prepare(_source_stamp(source) if keep_as else None)
        reader = PanelReader(edges=plan.edges, grid=grid, source=source, stage=stage)
        report = _staging_reporter(progress, len(cells))

        if client:
            from distl1.execution.cluster_engine import ClusterEngine
            from distl1.execution.connection import Connection, seceded

            stack.enter_context(seceded())
            cluster = ClusterEngine(reader, plan, Connection(client, cancel))
            stack.callback(cluster.close)
            cluster.check_workers()

        if stage and cells:
            report(0)
            if lazy and client:
                lazy.stage_on_cluster(stage, cells, cluster, report)
            elif lazy:
                lazy.stage_on_threads(stage, cells, plan.staging_threads, report, cancel)
            elif client and source.access == "shared":
                cluster.gather(PanelReader.stage_block, cells, report)
            else:
                with contextlib.closing(Threads(plan.staging_threads, cancel)) as threads:
                    for done, _ in enumerate(threads.map(reader.stage_block, cells), 1):
                        report(done)

        if client:
            yield cluster
        else:
            yield stack.enter_context(contextlib.closing(ThreadEngine(reader, plan, cancel)))


@contextlib.contextmanager
def _scratch_location(plan: Plan, keep_as: str | None) -> Iterator[str]:
    """The copy at `keep_as` stays after a failure, unless the copy or the input was at fault."""
    location = keep_as or locations.join(plan.scratch, f"distl1-{uuid.uuid4().hex}")
    if keep_as:
        refuse_newer_stage(keep_as)
    keep = False
    try:
        if plan.staged and not keep_as and plan.scratch == tempfile.gettempdir():
            with contextlib.suppress(OSError):  # Staging reports it.
                Path(location).mkdir(mode=0o700)  # Every user of the machine can look there.
        yield location
    except BaseException as error:
        keep = keep_as is not None and not isinstance(error, ScratchError | InputError)
        raise
    finally:
        if (plan.staged or keep_as) and not keep:
            with contextlib.suppress(Exception):  # Neither a result nor a failure is lost to this.
                locations.remove(location)


def _source_stamp(source: Source) -> str | None:
    """Changes when the source's files or the way to read them change. None if that is unknown.

    A resume checks its data against the scratch copy, so it must never take up a stale one.
    """
    if source.origin is None or not source.locations or source.access == "dask":
        return None
    stamp = xxh3_128(json.dumps(source.origin, sort_keys=True).encode())
    for location in source.locations:
        fs, path = locations.filesystem(location)
        try:
            files = {} if location.startswith("http") else fs.find(path, detail=True)
        except OSError:
            return None
        marks = [
            (name, info["size"], [info[key] for key in _CHANGE_MARKS if key in info])
            for name, info in sorted(files.items())
        ]
        linked = any(info.get("islink") for info in files.values())
        if not marks or linked or not all(times for _, _, times in marks):
            return None
        stamp.update(repr(marks).encode())
    return stamp.hexdigest()


def _imported(
    source: Source,
    stage: Stage,
    progress: Callable[[Progress], None] | None,
    cancel: threading.Event | None,
) -> Source:
    """The scratch copy of a sparse input is an imported store, inside a stage without blocks."""

    def report(done: float) -> None:
        check_cancel(cancel)
        if progress is not None:
            progress(Progress(phase="staging", iteration=0, objective=None, detail=f"{done:.0%}"))

    stage.prepare(None)
    location = locations.join(stage.location, "entries")
    unlabelled = Layout(shape=source.layout.shape, sample_axis=source.layout.sample_axis)
    source = replace(source, values=replace(source.values, layout=unlabelled))
    with storage_errors("write the scratch copy in", stage.location, ScratchError):
        imported.write(source, location, report)
    return open_source(location)


def _staging_reporter(
    progress: Callable[[Progress], None] | None, total: int
) -> Callable[[int], None]:
    reported = -1

    def report(done: int) -> None:
        nonlocal reported
        if progress is not None and done != reported:
            reported = done
            progress(
                Progress(
                    phase="staging", iteration=0, objective=None, detail=f"{done} of {total} blocks"
                )
            )

    return report
