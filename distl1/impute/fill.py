"""`fill`: learn a model of the matrix, and give the matrix back with its gaps filled."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from distl1.core.bounds import Bounds
from distl1.core.options.filling import FillOptions
from distl1.display.watching import Report
from distl1.impute.calls import call
from distl1.impute.job import Wanted
from distl1.storage import locations


def fill(
    X: Any,
    time: str | Sequence[str] | None = None,
    bounds: Bounds | None = None,
    repair: bool = False,
    *,
    by: str | Sequence[str] | None = None,
    season: Any = "auto",
    discrete: bool = False,
    circular: Mapping[Any, float] | float | None = None,
    max_gap: Any = None,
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
        "rows", "columns" or a dimension's name: that axis is ordered. Or a table's column of dates
        or numbers, such as 202410010000, or several, such as `["year", "month", "day"]`. Times
        that are plain to see are found without this.
    bounds
        (low, high), either of which may be None. No filled value leaves them.
    repair
        Also replace the outliers, and observed values beyond the bounds.
    by
        The column or columns that tell stacked series apart, in any order of rows. They are found
        without this where they make a key with a time that repeats.
    season
        The length of a cycle, or several: a number of steps, or a duration such as "1D" or "7D".
        "auto" looks for them, and None uses none.
    discrete
        Keep whole numbers whole, and fill the categories too. They inform the numbers either way.
    circular
        The columns of angles, each with its full circle: `{"wind_dir": 360}`. A bare number holds
        for all columns.
    max_gap
        Longer gaps in time stay open: a number of steps, or a duration such as "6h".
    seed
        For the choice of the entries that are hidden to test the model.
    return_summary
        Also return a dict of facts. Its `held_out` has the model's mean absolute error on hidden
        entries, beside that of each simple alternative.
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
    (filled,), summary, _ = call(
        X,
        FillOptions.checked(locals()),
        [Wanted(output)],
        mask=mask,
        report=report,
        format=format,
        resume=resume,
        overwrite=overwrite,
        client=client,
        min_workers=min_workers,
        memory_limit=memory_limit,
        scratch=scratch,
        progress=progress,
        cancel=cancel,
        **read_options,
    )
    return (filled, summary) if return_summary else filled
