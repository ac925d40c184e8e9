"""Carry a plan out: stage what it asks for, hand over an engine, and clean up."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from distl1.core.errors import storage_errors
from distl1.core.records import Progress
from distl1.execution.engine import PanelEngine
from distl1.execution.limits import serial_blas
from distl1.execution.panel_reader import PanelReader
from distl1.execution.partition import grid_of
from distl1.execution.plan import Plan
from distl1.execution.pool import Threads, check_cancel
from distl1.execution.scratch import scratch_location, source_stamp
from distl1.execution.threads import ThreadEngine
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.readers import open_source
from distl1.storage import imported, locations
from distl1.storage.staging import ScratchError, Stage

if TYPE_CHECKING:
    from distributed import Client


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
        location = stack.enter_context(scratch_location(plan, keep_as))
        grid, lazy, stage, cells = grid_of(plan.shape, plan.block), None, None, []
        if plan.sparse and plan.staged:
            stage = Stage(location=location, dtype=source.dtype, grid=grid, sides=())
            source = _imported(source, stage, progress, cancel)
        elif source.access == "dask":
            from distl1.execution.lazy import LazyBlocks

            lazy = LazyBlocks(source, plan.block)
        if plan.staged and not plan.sparse:
            stage = Stage(
                location=location,
                dtype=source.dtype,
                grid=lazy.grid if lazy else grid,
                sides=plan.staged,
            )
            cells = stage.prepare(source_stamp(source) if keep_as else None)
        reader = PanelReader(edges=plan.edges, grid=grid, source=source, stage=stage)
        report = _staging_reporter(progress, len(cells))

        if client:
            from distl1.execution.connection import Connection, seceded
            from distl1.execution.remote import ClusterEngine

            stack.enter_context(seceded())
            cluster = ClusterEngine(reader, plan, Connection(client, cancel))
            stack.callback(cluster.close)
            cluster.check_workers()

        if stage and cells:
            report(0)
            if lazy and client:
                lazy.stage_there(stage, cells, cluster, report)
            elif lazy:
                lazy.stage_here(stage, cells, plan.staging_threads, report, cancel)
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
