"""`Factorization.update`: read the new columns, fit them, and describe old and new as one."""

from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import ConvergenceWarning, InputError, warn
from distl1.core.options.checks import conform
from distl1.core.options.model import Settings
from distl1.execution import open_engine
from distl1.execution.resources import Resources
from distl1.io.inputs.geometry import time_axis
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.lowrank.methods import updating
from distl1.lowrank.planning import plan_fit
from distl1.lowrank.result_store import Job
from distl1.lowrank.solution import Solution

_GREGORIAN = {"standard", "gregorian", "proleptic_gregorian"}


def check(settings: Settings, half_life: Any) -> float | None:
    """Refuse what cannot be updated, and return the half-life."""
    if settings.learns_mixture:
        name = "contiguous" if settings.contiguous else "loss='squared'"
        raise InputError(
            f"a fit with {name} cannot be updated, as what it set aside depends on all columns: "
            "use transform, or fit all columns again"
        )
    half_life = conform("half_life", half_life, float | None)
    if half_life is not None and not half_life > 0:
        raise InputError(f"half_life must be a number of columns above 0, not {half_life!r}")
    return half_life


def updated(
    job: Job,
    solution: Solution,
    layout: Layout,
    source: Source,
    resources: Resources,
    half_life: float | None,
) -> tuple[Job, Solution, Layout]:
    """The three parts of a fit, with the columns of `source` after its own."""
    layout = _joined_layout(layout, source.layout)
    time = time_axis(job.settings.time, layout)
    settings = replace(job.settings, rank=solution.factors.rank, center=None, scale=None, time=None)
    plan = plan_fit(resources, source, settings)
    with open_engine(source, plan, client=resources.client) as engine:
        later = updating.update(engine, solution, settings, half_life, time)
    new = later.column_counts[job.shape[1] :]
    if later.time != "columns" and (empty := int(np.sum(new == 0))):
        warn(f"{empty} of {len(new)} new columns have nothing observed: the views hold NaN there")
    if not later.converged:
        warn("the update had not converged: fit all columns again", ConvergenceWarning)
    job = replace(
        job,
        shape=layout.matrix_shape,
        dtype=np.result_type(job.dtype, source.dtype).name,
        origin=None,
        masked=job.masked or source.mask is not None,
        init_fingerprint=None,
        data_fingerprint=None,
    )
    return job, later, layout


def _joined_layout(old: Layout, new: Layout) -> Layout:
    """The earlier layout, longer by the new columns. Labels that these do not continue go."""
    dim, shape, lost = old.sample_dim, list(old.shape), []
    shape[old.sample_axis] += new.matrix_shape[1]

    def joined(ours: dict[str, Coordinate], theirs: dict[str, Coordinate]) -> dict[str, Coordinate]:
        found = {}
        for name, coord in ours.items():
            if dim not in coord.dims:
                found[name] = coord
            elif longer := _continued(coord, theirs.get(name), dim, new.sample_dim):
                found[name] = longer
            else:
                lost.append(name)
        return found

    coords = joined(old.coords, new.coords)
    if lost:
        names = ", ".join(map(repr, lost))
        warn(f"the new columns do not continue the labels {names}, so the updated fit has none")
    # Bounds are in the units of their coordinate, which may have been converted.
    bounds = {name: it for name, it in old.metadata.bounds.items() if dim not in it.dims}
    metadata = replace(old.metadata, bounds=bounds)
    return replace(old, shape=tuple(shape), coords=coords, metadata=metadata, series=None)


def _continued(
    ours: Coordinate, theirs: Coordinate | None, dim: str, their_dim: str
) -> Coordinate | None:
    """Both runs of labels as one, or None if they are not of a kind."""
    if theirs is None or theirs.dims != tuple(their_dim if d == dim else d for d in ours.dims):
        return None
    if (more := _in_units_of(ours, theirs)) is None:
        return None
    kinds = {ours.values.dtype.kind, more.dtype.kind}
    if len(kinds) > 1 and not (kinds <= set("iuf") or kinds <= set("OUT")):
        return None
    values = np.concatenate([ours.values, more], axis=ours.dims.index(dim))
    return replace(ours, values=values)


def _in_units_of(ours: Coordinate, theirs: Coordinate) -> np.ndarray | None:
    """Their labels. Files of successive days often count time from different dates."""
    if all(ours.attrs.get(key) == theirs.attrs.get(key) for key in ("units", "calendar")):
        return theirs.values
    calendars = {str(it.attrs.get("calendar", "standard")).lower() for it in (ours, theirs)}
    ruler, seconds = replace(ours, values=np.arange(2)).seconds(), theirs.seconds()
    if ruler is None or seconds is None or not calendars <= _GREGORIAN:
        return None
    steps = (seconds - ruler[0]) / (ruler[1] - ruler[0])
    return steps if (steps % 1).any() else steps.astype(np.int64)
