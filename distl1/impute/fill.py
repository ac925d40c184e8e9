"""`fill`: learn a model of the matrix, and give the matrix back with its gaps filled."""

import threading
from typing import Any

from distl1.core.bounds import Bounds
from distl1.core.options import ReadOptions, Settings
from distl1.core.options.checks import conform
from distl1.display.watching import Report, check_event
from distl1.execution.resources import Resources
from distl1.impute.variables import VariablesJob, open_to_fill
from distl1.io import own_kind
from distl1.storage import locations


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
    min_workers: int | None = None,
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
    client, min_workers, memory_limit, scratch, progress, cancel
        As for `distl1.factorize`.

    Returns
    -------
    filled
        X's own kind, shape and labels, or None with `output`. It is lazy if X is read in pieces.
        A row or column with nothing observed stays NaN, unless it is a time step.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.outer(np.arange(1.0, 41), np.arange(1.0, 7))
    >>> X[7, 5] = np.nan
    >>> float(fill(X)[7, 5].round(3))
    48.0
    """
    if isinstance(time, int) and len(getattr(X, "shape", ())) > 2:
        time = str(time)  # Its refusal then tells of sample_dim.
    settings = Settings.checked({"rank": "auto", "time": time, "bounds": bounds, "seed": seed})
    if unknown := ", ".join(read_options.keys() - ReadOptions.definitions().keys()):
        raise TypeError(f"fill() chooses its own model, and has no argument {unknown}")
    repair = conform("repair", repair, bool)
    resources = Resources.checked(client, memory_limit, scratch, min_workers)
    check_event(cancel)
    is_series = own_kind.is_single_series(X)
    data = own_kind.as_column(X) if is_series else X
    if is_series and own_kind.is_single_series(mask):
        mask = own_kind.as_column(mask)
    source = open_to_fill(data, mask, output, format, bounds, **read_options)
    job = VariablesJob(
        source,
        settings,
        is_series=is_series,
        repair=repair,
        report=report,
        output=output,
        format=format,
        resume=resume,
        overwrite=overwrite,
    )
    filled, summary = job.run(resources, progress, cancel)
    if output is None:
        filled = own_kind.like(data, source, filled)
        filled = own_kind.from_column(X, filled) if is_series else filled
    return (filled, summary) if return_summary else filled
