"""`fill`: learn a model of the matrix, and give the matrix back with its gaps filled."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distl1 import writers
from distl1.api import checks, own_kind
from distl1.api.resources import Resources
from distl1.api.summary import describe_input
from distl1.api.unfinished_fill import UnfinishedFill
from distl1.api.watching import Report, check_event, progress_reporter
from distl1.bounds import Bounds
from distl1.contiguity import contiguous
from distl1.errors import InputError, InputWarning
from distl1.execution import open_engine
from distl1.execution.limits import serial_blas
from distl1.execution.pool import check_cancel
from distl1.inputs.source import Source
from distl1.methods import task_bytes
from distl1.methods.filling import preparing
from distl1.methods.filling.blocks import Filler, Span, fill_panel
from distl1.methods.filling.preparing import FILLING, Preparation
from distl1.methods.filling.smoothing import usual_step
from distl1.options import ReadOptions, Settings
from distl1.options.checks import conform
from distl1.panels import SIDES
from distl1.readers import open_source
from distl1.records import Progress, TimeAxis
from distl1.storage import locations

log = logging.getLogger("distl1")

_CLEARLY_WORSE = 1.1


def fill(
    X: Any,
    time: str | None = None,
    bounds: Bounds | None = None,
    repair: bool = False,
    *,
    mask: Any = None,
    seed: int = 0,
    return_summary: bool = False,
    report: locations.Location | None = None,
    output: locations.Location | None = None,
    format: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    client: Any = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    progress: Report | bool | None = None,
    cancel: threading.Event | None = None,
    **read_options: Any,
) -> Any:
    """Fill the gaps of a table, a set of series or a stack of pictures. It chooses the model.

    Parameters
    ----------
    X, mask
        As for `distl1.factorize`, or a single series. `read_options` are those of `distl1.read`.
    time
        "rows", "columns" or a dimension's name: that axis is ordered. One that is labelled with
        times is found without this.
    bounds
        (low, high), either of which may be None. No filled value leaves them.
    repair
        Also replace the outliers, and observed values beyond the bounds.
    seed
        For the choice of the entries that are hidden to test the model.
    return_summary
        Also return a dict of facts. Its `held_out` has the model's mean absolute error on hidden
        entries, beside the median's and, for series, interpolation's.
    report
        An HTML file for that check, some filled series and the flagged cells.
    output, format
        Stream the result to a file or a folder, in place of returning it. Its ending is the format.
    resume, overwrite
        Go on with a fill to `output` that was stopped; replace what is at `output` or `report`.
    client, memory_limit, scratch, progress, cancel
        As for `distl1.factorize`.

    Returns
    -------
    filled
        X's own kind, shape and labels, or None with `output`. It is lazy if X is stored or lazy.
        A row or column with nothing observed stays NaN, unless it is a time step.

    Examples
    --------
    >>> X = np.outer(np.arange(1.0, 41), np.arange(1.0, 7))
    >>> X[7, 5] = np.nan
    >>> float(fill(X)[7, 5].round(3))
    48.0
    """
    settings = Settings.checked({"rank": "auto", "time": time, "bounds": bounds, "seed": seed})
    if unknown := ", ".join(read_options.keys() - ReadOptions.definitions().keys()):
        raise TypeError(f"fill() chooses its own model, and has no argument {unknown}")
    repair = conform("repair", repair, bool)
    resources, reporter = (
        Resources.checked(client, memory_limit, scratch),
        progress_reporter(progress),
    )
    check_event(cancel)
    is_series = own_kind.is_single_series(X)
    data = own_kind.as_column(X) if is_series else X
    if is_series and own_kind.is_single_series(mask):
        mask = own_kind.as_column(mask)
    source = open_source(data, mask, **read_options)
    steps = _time_axis(settings.time or ("rows" if is_series else None), source)
    output = None if output is None else locations.normalise(output)
    work = check_outputs(source, output, format, report, resume=resume, overwrite=overwrite)
    positions = steps.positions if steps else None

    with contextlib.ExitStack() as stack:
        tell = stack.enter_context(reporter) or (lambda _: None)
        if work:
            stack.enter_context(work.claimed())
        folder = work.folder if work else None
        is_held = not work and source.access == "memory"
        task = partial(_task_bytes, source.shape, steps is not None)
        driver = partial(_driver_bytes, is_held * source.dtype.itemsize)
        plan = resources.plan_for(source, 1, task, driver, folder, cancel)
        with open_engine(
            source,
            plan,
            client=resources.client,
            progress=tell,
            cancel=cancel,
            keep_as=resources.staging_for(folder),
        ) as engine:
            job = settings.given() | {"repair": repair, "the data": work and engine.fingerprint()}
            if earlier := work and work.earlier_work(job):
                prepared = Preparation.from_snapshot(earlier)
            else:
                prepared = preparing.prepare(
                    engine,
                    steps,
                    bounds=settings.bounds,
                    repair=repair,
                    seed=settings.seed,
                    report=_rounds(tell, cancel),
                )
                if work:
                    work.keep(job, prepared.to_snapshot())
            filler = prepared.filler
            tell(FILLING)
            if work or is_held:
                options = filler, work.blocks if work else None
                found = engine.map_overlap(
                    filler.side, fill_panel, filler.margin, positions, *options
                )
        if work and output:
            tell(Progress(phase="write", iteration=0, objective=None))
            matrix = _from_blocks(filler, source.dtype, work.blocks.get)
            writers.write_like(source, matrix, output, overwrite=overwrite, format=format)

    summary = (
        describe_input(source, output) | {"time": filler.time, "repair": repair} | prepared.facts
    )
    _tell_of(summary, settings.bounds)
    if report is not None:
        from distl1.api.report import write_page
        from distl1.display.report import fill_page

        page = fill_page(summary, prepared.excerpt, source.layout, filler.time)
        write_page(locations.normalise(report), page)
    filled = None
    if output is None:
        if is_held:
            matrix = found.values.T if filler.side == "rows" else found.values
        else:
            matrix = _lazily(filler, source, positions)
        filled = own_kind.like(data, source, matrix)
        filled = own_kind.from_column(X, filled) if is_series else filled
    return (filled, summary) if return_summary else filled


def check_outputs(
    source: Source,
    output: str | None,
    format: str | None,
    report: locations.Location | None,
    *,
    resume: bool,
    overwrite: bool,
) -> UnfinishedFill | None:
    """Refuse what cannot be written before any work is done."""
    if report is not None:
        from distl1.api.report import check_report  # It needs Matplotlib.

        check_report(report, [*source.locations, *filter(None, [output])], overwrite)
    if output is None:
        if resume or format:
            raise InputError(f"{'resume' if resume else 'format'} needs an output")
        return None
    writers.check_like(source, output, overwrite=overwrite, format=format)
    return UnfinishedFill(output, resume=resume, overwrite=overwrite)


def _time_axis(time: str | None, source: Source) -> TimeAxis | None:
    """The axis that is named, or else labelled as time, in units of its usual step."""
    layout = source.layout
    if time is None and layout.time_dim and layout.sizes[layout.time_dim] > 1:
        time = layout.time_dim if layout.time_dim in checks.sides_by_name(layout) else None
    steps = checks.time_axis(time, layout)
    if steps is None:
        return None
    return steps._replace(
        positions=(steps.positions - steps.positions[0]) / usual_step(steps.positions)
    )


def _task_bytes(shape: tuple[int, int], has_time: bool, lines: int, length: int, rank: int) -> int:
    return max(task_bytes(lines, length, rank), preparing.fill_task_bytes(shape, has_time))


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


def _from_blocks(filler: Filler, dtype: np.dtype, get: Callable[[int], np.ndarray]) -> Any:
    import dask.array as da

    sizes = tuple(span.lines.stop - span.lines.start for span in filler.spans())
    lines = da.map_blocks(
        _stored_block,
        get=get,
        chunks=(sizes, (filler.shape[1],)),
        dtype=dtype,
        meta=np.empty((0, 0), dtype),
    )
    return lines if filler.side == "rows" else lines.T


def _stored_block(get: Callable[[int], np.ndarray], block_info: Any = None) -> np.ndarray:
    return get(block_info[None]["array-location"][0][0])


def _lazily(filler: Filler, source: Source, positions: np.ndarray | None) -> Any:
    """The same blocks as a Dask array, each filled from the input when it is computed."""
    import dask
    import dask.array as da

    turn = (lambda array: array) if filler.side == "rows" else da.transpose
    values, weights = (None if array is None else turn(array) for array in source.lazy())
    assert values is not None
    shared, blocks = dask.delayed(filler, traverse=False), []
    for span in filler.spans():
        window = [None if array is None else array[span.window] for array in (values, weights)]
        times = dask.delayed(filler.times(positions, span.window), traverse=False)
        block = dask.delayed(_filled_block)(
            shared, dask.delayed(span, traverse=False), *window, times
        )
        shape = span.lines.stop - span.lines.start, filler.shape[1]
        blocks.append(
            da.from_delayed(block, shape, source.dtype, meta=np.empty((0, 0), source.dtype))
        )
    return turn(da.concatenate(blocks))


def _filled_block(filler: Filler, span: Span, values: np.ndarray, *rest: Any) -> np.ndarray:
    with serial_blas():
        return filler.fill(span, contiguous(values), *rest)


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
        warnings.warn(note, InputWarning, stacklevel=3)
