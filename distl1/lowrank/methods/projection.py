"""Regression of single lines on a finished factor: new columns, and thin time steps."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.core.panels import Engine, Panel, pieces
from distl1.core.scaling import measure_units, scaled
from distl1.kernels import tasks
from distl1.lowrank.factors import Factors, interpolate_steps
from distl1.lowrank.methods.fitting import method_for
from distl1.lowrank.methods.outliers import Blocks, refined
from distl1.lowrank.methods.prior import Prior, line_distribution
from distl1.lowrank.methods.problem import OUTLIER_SIGMAS, Problem
from distl1.lowrank.methods.regression import regress
from distl1.lowrank.methods.survey import survey
from distl1.lowrank.solution import Solution

_EPS_STEPS = np.geomspace(1, 1e-12, 64)
_SWEEPS = 2
_THIN = 2  # observations for each coefficient, up to which a time step counts as thin


def project(
    engine: Engine, solution: Solution, settings: Settings, blocks: Blocks | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """One row of coefficients on U for each column, and its offset if columns are centred."""
    found = _regressed(engine, solution, settings)
    if solution.noise and blocks and found.columns[found.free("columns")].any():
        scaling = solution.scaling
        if scaling and scaling.side == "columns":
            scaling = measure_units(engine, "columns")
        problem = Problem(
            engine=engine,
            survey=survey(scaled(engine, scaling)),
            method=method_for(replace(settings, max_iter=None)),
            rank=found.rank,
            ridge=solution.ridge,
            scaling=scaling,
        )
        found = refined(problem, blocks, settings.loss, solution, found)
    return contiguous(found.V), found.offsets.get("columns")


def _regressed(engine: Engine, solution: Solution, settings: Settings) -> Factors:
    factors, scaling = solution.factors, solution.scaling
    noise, method = solution.outlier_threshold / OUTLIER_SIGMAS, method_for(settings)
    loss = method.loss
    if scaling and scaling.side == "rows":
        engine, factors = scaled(engine, scaling), factors.scaled("rows", 1 / scaling.units)
    # A new column's units are unknown. Its knee can only grow, so start from the smallest.
    elif scaling:
        noise *= (typical := float(np.median(scaling.units)))
        loss = loss.narrowed(float(scaling.units.min()) / typical)
    seen = solution.column_counts > 0
    factors = factors.scaled("rows", solution.known("rows")).scaled("columns", seen)
    k, free = factors.rank, factors.free("columns")
    prior = Prior.flat(len(free))
    if noise and seen.sum() > len(free):  # Fewer columns do not determine a covariance.
        prior = line_distribution(engine, factors, "columns", seen).gaussian(int(seen.sum()), noise)
    own = np.ones((len(factors.columns), engine.shape[1]))
    own[free] = prior.mean[:, None]
    ridge = solution.ridge * (np.arange(len(own)) < k)
    size = float(np.abs(factors.rows).mean(axis=1) @ np.abs(factors.columns).mean(axis=1))
    eps_steps = (max(size, noise) or 1.0) * _EPS_STEPS
    options = free, ridge, prior, noise, eps_steps, _SWEEPS, method.lowest, loss
    found = engine.map("columns", _regress_observed, own, factors.rows, *options).coefficients
    return solution.factors.scaled("rows", solution.known("rows")).with_side("columns", found)


def _regress_observed(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any
) -> tasks.Solved:
    """A line with nothing observed gets zeros, as in a fit."""
    found = regress(panel, own, fixed, *options).coefficients
    return tasks.Solved(coefficients=found * (tasks.count(panel, None, None).observed > 0))


def interpolate_thin_steps(
    problem: Problem, factors: Factors, time: TimeAxis, noise: float
) -> Factors:
    """Interpolate the coefficients of empty and thin time steps, then correct the thin ones.

    The correction is a regression on the step's own entries. Its prior is the distribution of the
    interpolation errors at well-observed steps.
    """
    side, free = time.side, factors.free(time.side)
    counts = problem.survey.counts[side]
    well_observed = counts > min(_THIN * len(free), counts.max() // 2)
    if well_observed.all():
        return factors

    between = partial(interpolate_steps, factors, time)
    steps, thin = between(well_observed), ~well_observed & (counts > 0)
    if thin.any() and well_observed.sum() > 2 * len(free):
        alternate = well_observed & (np.cumsum(well_observed) % 2 == 0)
        errors = (
            np.where(alternate, between(well_observed & ~alternate), between(alternate))
            - factors[side]
        )
        lines = line_distribution(
            problem.engine, factors.with_side(side, errors * well_observed), side, well_observed
        )
        prior = lines.gaussian(int(well_observed.sum()), noise)._replace(mean=np.zeros(len(free)))
        eps_steps, loss = max(problem.survey.magnitude, noise) * _EPS_STEPS, problem.method.loss
        options = free, np.zeros(len(steps)), prior, noise, eps_steps, _SWEEPS, -np.inf, loss
        flagged = factors.with_side(side, np.vstack([steps, thin]))
        steps = problem.map(side, _correct_flagged, flagged, *options).coefficients
    elif thin.any():
        steps = between(counts > 0)
    return factors.with_side(side, np.maximum(steps, problem.method.lowest))


def _correct_flagged(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any
) -> tasks.Solved:
    """The last row of `own` flags the lines to correct."""
    corrected = own[:-1].copy()
    for lines, piece in pieces(panel, np.flatnonzero(own[-1])):
        left = tasks.residuals(piece, corrected[:, lines], fixed)
        zeros = np.zeros((len(corrected), len(lines)))
        corrected[:, lines] += regress(left, zeros, fixed, *options).coefficients
    return tasks.Solved(coefficients=corrected)
