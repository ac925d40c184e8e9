"""L1 coefficients of new columns on a fitted U. Each column is solved alone, in one read."""

import numpy as np

from distl1.methods.regression import regress
from distl1.panels import Engine
from distl1.records import Settings, Solution

_COOLING = np.geomspace(1, 1e-12, 64)
_SWEEPS = 2


def project(
    engine: Engine, settings: Settings, solution: Solution
) -> tuple[np.ndarray, np.ndarray | None]:
    """One row of coefficients for each column, and its offset if columns are centred."""
    (d, k), center = solution.U.shape, settings.center
    fixed = np.ascontiguousarray(solution.U.T)
    own = np.zeros((k + (center is not None), engine.shape[1]))
    if center == "columns":
        fixed = np.vstack([fixed, np.ones(d)])
    elif center == "rows":
        fixed = np.vstack([fixed, np.asarray(solution.offset)])
        own[k] = 1.0
    ridge = np.zeros(len(own))
    ridge[:k] = solution.ridge
    products = np.abs(solution.U).mean(axis=0) @ np.abs(solution.V).mean(axis=0)
    scale = max(float(products), solution.outlier_threshold) or 1.0
    unknown_rows = solution.row_counts == 0
    fixed = np.where(unknown_rows, 0.0, fixed)
    free = np.arange(k + (center == "columns"))
    options = free, ridge, scale * _COOLING, _SWEEPS
    found = engine.map("columns", regress, own, fixed, *options).coefficients
    return np.ascontiguousarray(found[:k].T), found[k] if center == "columns" else None
