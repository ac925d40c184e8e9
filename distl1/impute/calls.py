"""What `fill` and a model's methods share: open the data, run the job, and give its kind back."""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

from distl1.core.errors import InputError
from distl1.core.options import ReadOptions
from distl1.core.options.filling import FillOptions
from distl1.display.watching import Report, check_event
from distl1.execution.resources import Resources
from distl1.impute.job import Wanted, a_draw, an_interval
from distl1.impute.learned import Learned, kept_options, read_model
from distl1.impute.variables import VariablesJob, open_to_fill
from distl1.io import own_kind
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import frame_library
from distl1.io.readers import is_named
from distl1.storage import locations

# The options that say what the data means. The others say how one file is written.
_OF_ANY_DATA = ("missing", "sample_dim", "label_columns", "long", "absent")


def call(
    X: Any,
    model: FillOptions | Learned,
    wanted: Sequence[Wanted],
    *,
    mask: Any = None,
    report: locations.Location | None = None,
    save_model: locations.Location | None = None,
    format: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    client: Any = None,
    min_workers: int | None = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    progress: Report | bool | None = None,
    cancel: threading.Event | None = None,
    **read_options: Any,
) -> tuple[list[Any], dict[str, Any], Learned]:
    """Each result in X's own kind, or None if it has an output; the summary; and the model."""
    if unknown := ", ".join(read_options.keys() - ReadOptions.definitions().keys()):
        if isinstance(model, Learned):
            raise TypeError(f"a model keeps the options that it has, and takes no {unknown}")
        raise TypeError(f"fill() chooses its own model, and has no argument {unknown}")
    resources = Resources.checked(client, memory_limit, scratch, min_workers)
    check_event(cancel)
    is_series = own_kind.is_single_series(X)
    data = own_kind.as_column(X) if is_series else X
    if is_series and own_kind.is_single_series(mask):
        mask = own_kind.as_column(mask)
    source = opened(data, mask, model, wanted, format, read_options)
    job = VariablesJob(
        source,
        model,
        wanted,
        is_series=is_series,
        reading=kept_options(read_options),
        report=report,
        save_model=save_model,
        format=format,
        resume=resume,
        overwrite=overwrite,
    )
    results, summary, learned = job.run(resources, progress, cancel)
    found = [
        own_kind.like(_with_room_for_text(data, labels), source, matrix, labels or None)
        for matrix, labels in results
    ]
    found = [own_kind.from_column(X, it) for it in found] if is_series else found
    return found or [None] * len(wanted), summary, learned


def requested(
    options: dict[str, Any],
    output: str,
    *,
    model: str | None,
    save_model: str | None,
    interval: tuple[float, str, str] | None,
    draw: int | None,
) -> tuple[FillOptions | Learned, list[Wanted]]:
    """The model and the results of a command or a service's job, which gives these `options`."""
    wanted = [Wanted(output) if draw is None else a_draw(draw, output)]
    wanted += an_interval(*interval) if interval else []
    checked = FillOptions.checked(options)
    if model is None:
        return checked, wanted
    if given := [*checked.given(), *["save_model"] * bool(save_model)]:
        raise InputError(f"a saved model is learned already, so it cannot go with `{given[0]}`")
    return read_model(locations.normalise(model)), wanted


def opened(
    X: Any,
    mask: Any,
    model: FillOptions | Learned,
    wanted: Sequence[Wanted],
    format: str | None,
    options: dict[str, Any],
) -> Source:
    """For a model, as its own data was read, unless `options` say otherwise."""
    bounds = (model if isinstance(model, FillOptions) else model.options).bounds
    read = partial(open_to_fill, X, mask, wanted[0].output if wanted else None, format, bounds)
    if isinstance(model, FillOptions) or isinstance(X, Source):
        return read(**options)
    is_file, schema = is_named(X) or hasattr(X, "data_vars"), model.schema
    options = {k: it for k, it in model.reading.items() if is_file or k in _OF_ANY_DATA} | options
    layout = (source := read(**options)).layout
    header = layout.line_labels(layout.sample_dim) if schema.categories else ()
    if misread := [name for name in header or () if name in schema.categories]:
        # In a few rows, a category may have gaps alone, or only levels that are numbers.
        declared = ReadOptions.checked(options).label_columns or []
        return read(**options | {"label_columns": [*declared, *misread]})
    if schema.samples == "columns" and [*layout.sample_shape] != schema.shape:
        for dim, size in layout.sizes.items():  # By itself, a single picture is read otherwise.
            if size == 1 and [*layout.along(dim).sample_shape] == schema.shape:
                return read(**options | {"sample_dim": dim})
    return source


def _with_room_for_text(X: Any, labels: dict[int, Any]) -> Any:
    """A frame's column that has nothing but gaps has no type for the categories that fill it."""
    for position in (position for position, new in labels.items() if None not in new):
        if frame_library(X) == "pandas" and X.dtypes.iloc[position].kind == "f":
            (X := X.copy()).isetitem(position, X.iloc[:, position].astype(object))
        elif frame_library(X) == "polars" and hasattr(X, "to_series"):
            column = X.to_series(position)
            if column.dtype.is_float() or str(column.dtype) == "Null":
                X = X.with_columns(column.cast(float).fill_nan(None).cast(str))
    return X
