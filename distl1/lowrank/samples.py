"""`transform`: read new columns the way the fitted input was read, and project them."""

from typing import Any

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.options.model import Settings
from distl1.execution import open_engine
from distl1.execution.resources import Resources
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.readers import is_named
from distl1.io.readers.arrays import from_list
from distl1.io.readers.sparse import is_sparse
from distl1.io.readers.tables.reindexing import reindexed
from distl1.kernels import tasks
from distl1.legacy.array_readings import open_as_fitted
from distl1.lowrank import checks, methods
from distl1.lowrank.folding import Folding
from distl1.lowrank.planning import plan_fit
from distl1.lowrank.solution import Solution


def project(
    source: Source, settings: Settings, solution: Solution, resources: Resources
) -> tuple[np.ndarray, np.ndarray | None]:
    checks.check_neighbours(settings, source)
    plan = plan_fit(resources, source, settings, solution.neighbours)
    with open_engine(source, plan, client=resources.client) as engine:
        coefficients, offsets = methods.project(engine, solution, settings, Folding(engine, plan))
        if not coefficients.any(axis=1).all():  # Only then is it worth another pass to count.
            counts = engine.map("columns", tasks.count, None, None).observed
            if empty := int((counts == 0).sum()):
                message = f"{empty} of {len(counts)} new columns have nothing observed"
                warn(f"{message}: their coefficients are zero")
    return coefficients, offsets


def open_samples(data: Any, mask: Any, fitted: Layout, options: dict[str, Any]) -> Source:
    """One sample, several in the fitted input's arrangement, or a d x m matrix."""
    data, mask = _as_batch(data, fitted), _as_batch(mask, fitted)
    source = open_as_fitted(fitted, data, mask, **options)
    if "pivoted" in source.layout.attrs and source.mask is None:
        source = Source(values=reindexed(source.values, fitted))
    _check_rows(source.layout, fitted)
    return source


def _as_batch(data: Any, fitted: Layout) -> Any:
    """Give a single sample its sample dimension, and named dimensions the fitted order."""
    if isinstance(data, list | tuple) and not is_named(data):
        data = from_list(data)
    if isinstance(data, Source) or not hasattr(data, "shape"):
        return data
    if hasattr(data, "expand_dims") and {*data.dims, fitted.sample_dim} == set(fitted.dims):
        whole = data if fitted.sample_dim in data.dims else data.expand_dims(fitted.sample_dim)
        return whole.transpose(*fitted.dims)
    if len(data.shape) != 1 and data.shape != fitted.sample_shape:
        return data
    if hasattr(data, "to_frame"):
        return data.to_frame() if fitted.sample_axis or len(fitted.shape) > 2 else data.to_frame().T
    if is_sparse(data):
        return data.reshape(
            (1, -1) if len(fitted.shape) == 2 and not fitted.sample_axis else (-1, 1)
        )
    sample = np.asanyarray(data.compute() if hasattr(data, "compute") else data)
    return np.expand_dims(sample, fitted.sample_axis if sample.ndim == len(fitted.shape) - 1 else 1)


def _check_rows(found: Layout, fitted: Layout) -> None:
    if found.sample_shape not in (fitted.sample_shape, fitted.matrix_shape[:1]):
        raise InputError(
            f"each new column must have the shape {fitted.sample_shape}, as in the fit, "
            f"not {found.sample_shape}"
        )
    if found.sample_shape != fitted.sample_shape or not (found.coords and fitted.coords):
        return
    new_dims, dims = ([d for d in it.dims if d != it.sample_dim] for it in (found, fitted))
    for new_dim, dim in zip(new_dims, dims, strict=True):
        new, old = found.line_labels(new_dim), fitted.line_labels(dim)
        if new and old and new != old and set(new) & set(old):
            raise InputError(
                f"the new columns and the fit have different labels along {dim!r}: reindex them"
            )
