"""Finding the input of a saved fit again."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError, JobError, warn
from distl1.io.inputs.encoding import PLAIN
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.readers import is_named
from distl1.io.readers.sparse import is_sparse
from distl1.legacy.array_readings import open_as_fitted
from distl1.legacy.table_readings import open_as_before
from distl1.lowrank.result_store import Job
from distl1.lowrank.solution import Solution
from distl1.storage import locations

_ADVICE = "pass it to load(path, source=..., mask=...), or with --source and --mask"
_LINES_SEARCHED = 2**15  # for one that is not empty: the counts of more may be in a store
_MAX_DECODED = 2**24  # entries, for the line that is compared


def reopen_input(
    job: Job,
    solution: Solution,
    layout: Layout,
    X: Any = None,
    mask: Any = None,
    storage_options: dict[str, Any] | None = None,
) -> Source:
    """Open the input as the fit did, with `X` and `mask` in place of the recorded ones."""
    arguments = dict(job.origin or {"missing": job.missing or None})
    if isinstance(X, Source):
        arguments = {}
    elif X is not None and not is_named(X):
        kept = "mask", "missing", "absent", "storage_options"
        arguments = {key: arguments.get(key) for key in kept}
        if is_sparse(X) and not arguments["absent"]:
            raise InputError("pass a sparse input as source=distl1.read(X, absent=...)")
    given = {"X": X, "mask": mask, "storage_options": storage_options}
    arguments |= {key: value for key, value in given.items() if value is not None}
    if "X" not in arguments:
        what = "it or its mask" if job.masked else "it"
        raise InputError(f"this needs the fit's input, but {what} was in memory: {_ADVICE}")
    try:
        source = open_as_before(partial(open_as_fitted, layout), layout, **arguments)
    except (InputError, JobError) as error:
        if X is not None:
            raise
        raise InputError(
            f"this needs the fit's input, but {error}. If it moved, {_ADVICE}"
        ) from error
    if source.shape != job.shape:
        unpivoted = "pivoted" in layout.attrs and "pivoted" not in source.layout.attrs
        advice = ": pass a long table as source=distl1.read(X, long=...)" * unpivoted
        raise InputError(
            f"the fit is of a {job.shape} matrix, but this input is {source.shape}{advice}"
        )
    if job.masked and source.mask is None:
        raise InputError(f"the fit had a mask: {_ADVICE}")
    if layout.version == source.layout.version == 1:
        source = _decoded_as_by_release_0_1(source, job)
    with contextlib.suppress(InputError, JobError):  # Whatever needs that line will report it.
        _warn_if_changed(source, solution)
    return source


def with_storage_options(job: Job, result: str, options: dict[str, Any] | None) -> Job:
    """The job, with options for its input's URLs. They stay in memory, also if it is saved again.

    Options that opened the result are for no other protocol.
    """

    def located(place: Any) -> Any:
        if isinstance(place, list):
            return list(map(located, place))
        suits = locations.protocol(result) in (None, locations.protocol(place))
        return locations.with_options(place, options) if suits else place

    places = {
        key: located(item) for key, item in (job.origin or {}).items() if key in ("X", "mask")
    }
    return replace(job, origin=job.origin and job.origin | places)


def _decoded_as_by_release_0_1(source: Source, job: Job) -> Source:
    """It knew no valid range, and fewer fill values. Its views must show what it fitted."""
    missing = tuple(float(item) if isinstance(item, str) else item for item in job.missing)
    encoding = replace(source.values.encoding, missing=missing, valid=PLAIN.valid)
    mask = source.mask
    mask = mask and replace(mask, encoding=replace(mask.encoding, valid=PLAIN.valid))
    return replace(source, values=replace(source.values, encoding=encoding), mask=mask)


def _warn_if_changed(source: Source, solution: Solution) -> None:
    """Score one line again. The fingerprint would tell more, but takes a pass over the input."""
    d, n = source.shape
    height, width = map(max, source.chunks, source.mask_chunks or source.chunks)
    if source.access == "dask" or min(height * n, width * d) > _MAX_DECODED:
        return
    by_row = height * n < width * d
    counts = solution.row_counts if by_row else solution.column_counts
    line = int(np.argmax(counts[:_LINES_SEARCHED] > 0))
    box = (slice(line, line + 1), slice(None))[:: 1 if by_row else -1]
    values, weights = source.read(box[0], box[1])
    seen, fitted = ~np.isnan(values), solution.factors.product(box[0], box[1])
    if not seen.any() and not counts[line]:
        return
    if seen.sum() == counts[line]:
        misses, weights = abs(values - fitted)[seen], None if weights is None else weights[seen]
        score = (solution.row_scores if by_row else solution.column_scores)[line]
        rounding = 1e-5 * (score + abs(fitted[seen]).max())
        if abs(np.average(misses, weights=weights) - score) <= rounding:
            return
    warn(f"this is not the input that was fitted: {'row' if by_row else 'column'} {line} differs")


def input_locations(job: Job, source: Source | None) -> list[str]:
    """What no output may overlap, without opening anything."""
    return [*locations.named_in(job.origin or {}), *(source.locations if source else ())]
