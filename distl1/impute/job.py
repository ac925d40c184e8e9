"""A fill whose arguments are checked: learn the model, fill the blocks, write and report."""

import contextlib
import logging
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError, warn
from distl1.core.geometry import Geometry
from distl1.core.options import Settings
from distl1.core.panels import SIDES
from distl1.core.records import Progress
from distl1.display.watching import Report, progress_reporter
from distl1.execution import open_engine
from distl1.execution.engine import PanelEngine
from distl1.execution.pool import check_cancel
from distl1.execution.resources import Resources
from distl1.impute import on_demand
from distl1.impute.model import preparing
from distl1.impute.model.blocks import Filler, fill_panel
from distl1.impute.model.options import ModelOptions
from distl1.impute.model.preparing import FILLING, Preparation
from distl1.impute.unfinished import UnfinishedFill
from distl1.io import writers
from distl1.io.inputs.geometry import geometry_of, sides_by_name
from distl1.io.inputs.source import Source
from distl1.io.summary import describe_input
from distl1.legacy.fills import upgraded_snapshot
from distl1.storage import locations

log = logging.getLogger("distl1")

_CLEARLY_WORSE = 1.1


class FillJob:
    def __init__(
        self,
        source: Source,
        settings: Settings,
        *,
        is_series: bool = False,
        repair: bool,
        report: locations.Location | None,
        output: locations.Location | None,
        format: str | None,
        resume: bool,
        overwrite: bool,
    ) -> None:
        """Refuses what cannot be written before any work is done."""
        self._source, self._settings, self._repair = source, settings, repair
        self._report, self._format, self._overwrite = report, format, overwrite
        self._geometry = _geometry(settings.time or ("rows" if is_series else None), source)
        self._output = output = None if output is None else locations.normalise(output)
        self._work: UnfinishedFill | None = None
        if report is not None:
            from distl1.display.report import check_report  # It needs Matplotlib.

            check_report(report, [*source.locations, *filter(None, [output])], overwrite)
        if output is not None:
            writers.check_like(source, output, overwrite=overwrite, format=format)
            self._work = UnfinishedFill(output, resume=resume, overwrite=overwrite)
        elif resume or format:
            raise InputError(f"{'resume' if resume else 'format'} needs an output")
        self._is_held = output is None and source.access == "memory"

    def run(
        self,
        resources: Resources,
        progress: Report | bool | None,
        cancel: threading.Event | None,
        beside: Sequence[Any] = (),
    ) -> tuple[Any, dict[str, Any]]:
        """The filled matrix, or None if it went to the output; and the summary.

        `beside` are the filled matrices of the source's `others`, which the output gets too.
        """
        with contextlib.ExitStack() as stack:
            tell = stack.enter_context(progress_reporter(progress)) or (lambda _: None)
            if self._work:
                stack.enter_context(self._work.claimed())
            with self._engine(resources, tell, cancel) as engine:
                prepared = self._prepare(engine, tell, cancel)
                tell(FILLING)
                matrix = self._fill(engine, prepared.filler)
            if self._output:
                tell(Progress(phase="write", iteration=0, objective=None))
                options: dict[str, Any] = {"overwrite": self._overwrite, "format": self._format}
                writers.write_like(self._source, matrix, self._output, beside=beside, **options)
        summary = describe_input(self._source, self._output)
        summary |= {"time": prepared.filler.time, "repair": self._repair} | prepared.facts
        _tell_of(summary, self._settings.bounds)
        self._write_report(summary, prepared)
        return None if self._output else matrix, summary

    def _engine(
        self, resources: Resources, tell: Callable[[Progress], Any], cancel: threading.Event | None
    ) -> contextlib.AbstractContextManager[PanelEngine]:
        source, folder = self._source, self._work.folder if self._work else None
        task = partial(_task_bytes, source.shape, self._geometry.time is not None)
        driver = partial(_driver_bytes, self._is_held * source.dtype.itemsize)
        return open_engine(
            source,
            resources.plan(source, 1, task, driver, folder, cancel),
            client=resources.client,
            progress=tell,
            cancel=cancel,
            keep_as=resources.staging_for(folder),
        )

    def _prepare(
        self, engine: PanelEngine, tell: Report, cancel: threading.Event | None
    ) -> Preparation:
        """Learn the model, unless the same job has left it beside the output."""
        settings, work = self._settings, self._work
        job = settings.given() | {"repair": self._repair, "the data": work and engine.fingerprint()}
        if earlier := work and work.earlier_work(job):
            return Preparation.from_snapshot(upgraded_snapshot(earlier))
        prepared = preparing.prepare(
            engine,
            self._geometry,
            ModelOptions(bounds=settings.bounds, repair=self._repair, seed=settings.seed),
            report=_rounds(tell, cancel),
        )
        if work:
            work.keep(job, prepared.to_snapshot())
        return prepared

    def _fill(self, engine: PanelEngine, filler: Filler) -> Any:
        """The matrix: in memory if the input is and there is no output, and else lazy."""
        if not (self._work or self._is_held):
            return on_demand.on_demand(filler, self._source, self._geometry)
        kept = self._work.blocks if self._work else None
        options = None, filler, self._geometry, kept
        found = engine.map_overlap(filler.side, fill_panel, filler.margin, *options)
        if kept:
            return on_demand.from_stored(filler, self._source.dtype, kept.get)
        return found.values.T if filler.side == "rows" else found.values

    def _write_report(self, summary: dict[str, Any], prepared: Preparation) -> None:
        if self._report is not None:
            from distl1.display.report import fill_page, write_page

            page = fill_page(summary, prepared.excerpt, self._source.layout, prepared.filler.time)
            write_page(locations.normalise(self._report), page)


def _geometry(time: str | None, source: Source) -> Geometry:
    """With the axis that is named, or else the one that is labelled as time."""
    layout = source.layout
    if time is None and layout.time_dim and layout.sizes[layout.time_dim] > 1:
        time = layout.time_dim if layout.time_dim in sides_by_name(layout) else None
    return geometry_of(layout, time)


def _task_bytes(shape: tuple[int, int], has_time: bool, *_panel: int) -> int:
    return preparing.fill_task_bytes(shape, has_time)


def _driver_bytes(result_itemsize: int, shape: tuple[int, int], _rank: int) -> int:
    """A result in memory is there twice while its parts are joined."""
    return max(preparing.learning_bytes(shape), 2 * result_itemsize * shape[0] * shape[1])


def _rounds(tell: Report, cancel: threading.Event | None) -> Callable[[str], None]:
    count = 0

    def report(detail: str) -> None:
        nonlocal count
        count += 1
        check_cancel(cancel)
        tell(Progress(phase="learn", iteration=count, objective=None, detail=detail))

    return report


def _tell_of(summary: dict[str, Any], bounds: Bounds | None) -> None:
    notes = []
    if errors := summary["held_out"]:
        listed = ", ".join(f"{name} {error:.4g}" for name, error in errors.items())
        log.info("mean absolute error on hidden entries: %s", listed)
        best = min(errors, key=errors.get)
        if errors["fill"] > _CLEARLY_WORSE * errors[best] > 0 and summary["held_out_entries"] > 100:
            notes.append(f"on hidden entries the {best} predicts better than the model: {listed}")
    counts = zip(SIDES, (summary[f"{s}_left_empty"] for s in SIDES), summary["shape"], strict=True)
    if empty := [f"{count} of {size} {side}" for side, count, size in counts if count]:
        where = " within the bounds" if bounds else ""
        notes.append(f"{' and '.join(empty)} have nothing observed{where}: their gaps stay NaN")
    for note in notes:
        warn(note)
