"""Finding the input of a saved fit again."""

import os
from typing import Any

from distl1.errors import InputError, JobError
from distl1.readers import open_source
from distl1.storage.layout import Layout
from distl1.storage.result import Job
from distl1.storage.source import Source

_ADVICE = "pass it to load(path, source=..., mask=...), or with --source and --mask"


def reopen_input(job: Job, layout: Layout, X: Any = None, mask: Any = None) -> Source:
    """Open the input as the fit did, with `X` and `mask` in place of the recorded ones."""
    arguments = dict(job.origin or {"missing": job.missing or None})
    if isinstance(X, Source):
        arguments = {}
    elif X is not None and not isinstance(X, str | os.PathLike):
        arguments = {key: arguments.get(key) for key in ("mask", "missing")}
    arguments |= {key: value for key, value in (("X", X), ("mask", mask)) if value is not None}
    if "X" not in arguments:
        raise InputError(f"this needs the fit's input, which was in memory: {_ADVICE}")
    try:
        source = open_source(**arguments)
        if source.layout.shape == layout.shape and source.layout.sample_axis != layout.sample_axis:
            arguments["sample_dim"] = layout.sample_axis
            source = open_source(**arguments)
    except (InputError, JobError) as error:
        if X is not None:
            raise
        raise InputError(
            f"this needs the fit's input, but {error}. If it moved, {_ADVICE}"
        ) from error
    if source.shape != job.shape:
        raise InputError(f"the fit is of a {job.shape} matrix, but this input is {source.shape}")
    if job.masked and source.mask is None:
        raise InputError(f"the fit had a mask: {_ADVICE}")
    return source


def input_locations(job: Job, source: Source | None) -> list[str]:
    """What no output may overlap, without opening anything."""
    recorded = [path for key, path in (job.origin or {}).items() if key in ("X", "mask")]
    return [*recorded, *(source.locations if source else ())]
