"""`factorize`: check the arguments and the input, claim the output, and start the run."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal

from distl1.core.bounds import Bounds
from distl1.core.errors import ConvergenceWarning, InputError, warn
from distl1.core.options import ReadOptions, Settings
from distl1.core.options.model import Center, Loss, Method, Scale
from distl1.core.panels import SIDES
from distl1.display.watching import Report, check_event, progress_reporter
from distl1.execution.resources import Resources
from distl1.io.inputs.geometry import geometry_of
from distl1.io.readers import open_source
from distl1.lowrank import checks, methods
from distl1.lowrank.factorization import Factorization, solution_of
from distl1.lowrank.output import claim
from distl1.lowrank.running import Run
from distl1.lowrank.solution import Solution
from distl1.storage import locations


def factorize(
    X: Any,
    rank: int | Literal["auto"],
    *,
    mask: Any = None,
    method: Method = "robust",
    ridge: float = 0.0,
    center: Center | None = None,
    init: Any = None,
    seed: int = 0,
    max_iter: int | None = None,
    tol: float | None = None,
    scale: Scale | None = None,
    time: str | None = None,
    bounds: Bounds | None = None,
    nonnegative: bool = False,
    loss: Loss = "l1",
    contiguous: bool = False,
    variable: str | None = None,
    mask_variable: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    sample_dim: str | int | None = None,
    absent: Literal["missing", "zero"] | None = None,
    storage_options: dict[str, Any] | None = None,
    client: Any = None,
    min_workers: int | None = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    output: locations.Location | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Report | bool | None = None,
    cancel: threading.Event | None = None,
) -> Factorization:
    """Find U and V that minimise sum |W * (X - U @ V.T)|.

    Parameters
    ----------
    X
        d x n: a NumPy, masked, Dask, Zarr, xarray, pandas, polars or sparse object, a path, a URL,
        or what `distl1.read` returns. NaN is missing.
    rank
        From 1 to min(d, n), or "auto" to choose it on held-out entries.
    mask
        W, of the same kinds, or broadcast: 0 is missing, 1 observed, any other value >= 0 a weight.
    method
        "robust" also sets gross outliers aside, "l1" does not, "dc" is Meng and Xu's algorithm.
    ridge
        A penalty on the size of the factors.
    center
        A robust offset for each of the "rows", the "columns" or "both", or "auto" to choose.
    scale
        The "rows" or "columns" are in different units, or "auto" to tell. U @ V.T keeps X's units.
    time
        "rows", "columns" or a dimension's name. Its empty steps are filled from their neighbours.
    bounds
        (low, high), either of which may be None. No fitted value in a view leaves them.
    nonnegative
        Keep U >= 0 and V >= 0. X may hold negative entries. It cannot go with `center`.
    loss
        "huber" squares residuals within the noise, which is more accurate if that is Gaussian.
        "squared" finds the outliers and dead values, and ends with least squares on the rest.
    contiguous
        Outliers come in patches and runs: along a picture's axes and `time`, or else along both
        axes. Each is set aside whole, and `outliers` and `repair` use that mask.
    init, seed
        Where to start: (U, V) or an earlier fit. The same seed gives the same result.
    max_iter, tol
        When to stop. Each method has its own defaults.
    variable, mask_variable, missing, sample_dim, absent, storage_options
        How to read X: see `distl1.read`.
    client
        A `distributed.Client`. By default the current one; with none, or False, threads.
    min_workers
        Wait for so many workers before planning, on a cluster that is still starting.
    memory_limit, scratch
        A budget such as "2GiB", and a folder or URL for a staged copy that every worker sees.
    output, resume, overwrite
        A Zarr store for the checkpoints and the result. `resume` goes on with the same job there,
        `overwrite` replaces a result, and both together replace only that of another job.
    progress, cancel
        True for a progress bar, or a function to call after each iteration; and an event that,
        once set, makes the fit save its checkpoint and raise `Cancelled`.

    Returns
    -------
    Factorization
        U and V, the objective, and lazy views such as the outliers.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> X[0, 0], X[7, 5] = 1000, np.nan
    >>> repaired = np.asarray(factorize(X, 1).reconstruct())
    >>> repaired[[0, 7], [0, 5]].round(3).tolist()
    [1.0, 48.0]
    """
    settings, read_options = Settings.checked(locals()), ReadOptions.among(locals())
    resources = Resources.checked(client, memory_limit, scratch, min_workers)
    if output is None and resume:
        raise InputError("resume needs the output that holds the checkpoint")
    check_event(cancel)
    output = None if output is None else locations.normalise(output)
    reporter = progress_reporter(progress)
    source = open_source(X, mask, **read_options)
    checks.check_rank(settings, source.shape)
    geometry = geometry_of(source.layout, settings.time)
    checks.check_neighbours(settings, source, geometry.time)
    if isinstance(init, Factorization):
        init = solution_of(init).factors
    start = checks.checked_start(init, settings, source.shape)
    run = Run(
        source=source,
        settings=settings,
        resources=resources,
        start=start,
        geometry=geometry,
        output=output,
        cancel=cancel,
    )
    plan = run.plan()
    with ExitStack() as stack:
        if output is not None:
            run.job = replace(run.job, init_fingerprint=checks.fingerprint(start))
            run.store = stack.enter_context(
                claim(output, run.job, source.locations, resume=resume, overwrite=overwrite)
            )
        run.report = stack.enter_context(reporter)
        solution = run.solution(plan)
    _warn(solution)
    if run.advice:
        warn(run.advice)
    return Factorization(run.job, solution, source.layout, source=source, location=output)


def _warn(solution: Solution) -> None:
    unknown = {side: solution.unknown(side) for side in SIDES}
    empty = [f"{n} of {len(solution.counts(side))} {side}" for side, n in unknown.items() if n]
    if empty:
        message = "have nothing observed: their factors are zero, and the views hold NaN there"
        warn(f"{' and '.join(empty)} {message}")
    if advice := methods.advice(solution):
        warn(advice)
    if not solution.converged:
        message = f"the fit had not converged after {len(solution.history)} iterations"
        warn(f"{message}: raise max_iter or tol", ConvergenceWarning)
