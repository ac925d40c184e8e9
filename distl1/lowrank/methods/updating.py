"""Fit new columns together with the earlier ones, of which only the factors are left.

The earlier fit U0' V0 stands in for its data. Over U, the new coefficients V and a small matrix T
that carries V0 into the new basis, an update minimises

    sum_ij W_ij loss(x_ij - u_i' v_j)  +  sum_i n_i loss(d_i)
    d_i^2 = the mean, over the earlier columns j, of (u_i' T v0_j - u0_i' v0_j)^2

where n_i is the weight of row i's earlier entries, and the loss is Huber's. So a row moves as far
as its new entries outweigh its earlier ones. d_i needs only the Gram matrix of V0, and a round
costs the same however many columns came before. Under squared loss and without gaps, this is the
incremental SVD (Brand, 2006).
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.core.panels import SIDES, Engine, Panel, Side
from distl1.core.scaling import SIGMA_PER_MAD, Scaling, measure_units, scaled
from distl1.kernels import tasks
from distl1.kernels.equations import Equations, Reweighting
from distl1.kernels.irls import leverage
from distl1.lowrank.factors import Factors, interpolate_steps
from distl1.lowrank.methods.fitting import method_for
from distl1.lowrank.methods.linalg import lengths, whitening
from distl1.lowrank.methods.prior import Prior, line_distribution
from distl1.lowrank.methods.problem import OUTLIER_SIGMAS, Problem, exact_share
from distl1.lowrank.methods.regression import irls_steps
from distl1.lowrank.methods.rejection import leverage_cap
from distl1.lowrank.methods.survey import choose_panels, survey
from distl1.lowrank.methods.sweeps import KNEE
from distl1.lowrank.solution import Solution

PHASE = "update"

_CURVATURE = 0.6  # of Huber's loss over the square's: about the share of entries within the knee
_DECAY = 0.6  # of eps, in a step of annealing
_STEPS = 2  # of each side, in a round
_MOST_ROUNDS = 100
_SETTLED = 1e-3  # of eps: a smaller change in the mean |r| ends the rounds
_LEAST_CUTOFF = 1e-3  # of the fit's size: where most rows are exact, the noise misses the others
_MOST_ROUGHNESS = 4.0  # in a row's own eps: outliers raise its score without making it uncertain
_PRIOR_COLUMNS = 512  # of the earlier ones, which stand for all in the prior


class _Estimate(NamedTuple):
    factors: Factors  # U, and V of the new columns
    carry: np.ndarray  # T


@dataclass(frozen=True, kw_only=True)
class _Earlier:
    """What an update needs of the earlier fit, in the units in which the matrix is fitted."""

    rows: np.ndarray  # U0
    root: np.ndarray  # root root' is the mean of v0 v0'
    examples: np.ndarray  # some columns of V0
    columns: float  # how many count, after forgetting
    weights: np.ndarray  # n_i, in new entries of the mean weight
    new_shares: np.ndarray  # of each row's whole weight
    roughness: np.ndarray  # each row's residuals over those of the median row, and at least 1
    size: float  # the root mean square of the fit
    least_noise: float  # that of rounding
    noise: float
    spare: float  # entries beyond the fit's degrees of freedom: what `noise` was measured on


def update(
    engine: Engine,
    solution: Solution,
    settings: Settings,
    half_life: float | None = None,
    time: TimeAxis | None = None,
) -> Solution:
    """The fit of the columns of `solution` and then those of `engine`. `time` spans them all."""
    before, scaling = solution.factors, solution.scaling
    if scaling:
        before = before.scaled(scaling.side, 1 / scaling.units)
        scaling = scaling if scaling.side == "rows" else measure_units(engine, "columns")
    in_units = scaled(engine, scaling)
    problem = Problem(
        engine=in_units,
        survey=survey(in_units),
        method=method_for(settings),
        rank=before.rank,
        centered=before.centered,
        ridge=solution.ridge,
        scaling=scaling,
    )
    choose_panels(engine, problem.survey)
    earlier = _summary(problem, solution, before, half_life)
    (factors, carry), noise, converged = _alternate(problem, earlier, settings.max_iter)

    if scaling:
        factors = factors.scaled(scaling.side, scaling.units)
    plain = replace(problem, engine=engine)
    objectives = {side: plain.measure(factors, side).objective for side in SIDES}
    if scaling and solution.scaling and scaling.side == "columns":
        scaling = Scaling("columns", np.hstack([solution.scaling.units, scaling.units]))
    carried = carry @ solution.factors.columns * solution.known("columns")
    return _joined(
        problem,
        replace(solution, scaling=scaling, converged=converged),
        factors.with_side("columns", np.hstack([carried, factors.columns])),
        objectives,
        noise,
        time,
    )


def _summary(
    problem: Problem, solution: Solution, before: Factors, half_life: float | None
) -> _Earlier:
    counts, seen = solution.column_counts, solution.column_counts > 0
    ages = np.arange(len(counts))[::-1] + (problem.engine.shape[1] + 1) / 2
    # The youngest column with entries has the weight 1 here, so that not all can underflow.
    halvings = (ages - ages[seen].min()).clip(0) / (half_life or math.inf)
    shares = seen * 0.5**halvings
    kept = (shares @ counts) / counts.sum() * 0.5 ** (ages[seen].min() / (half_life or math.inf))
    cumulative, count = np.cumsum(shares), min(int(seen.sum()), _PRIOR_COLUMNS)
    examples = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    root = whitening((before.columns * shares) @ before.columns.T / cumulative[-1])[1]
    size = math.sqrt(np.mean(np.square(root.T @ before.rows).sum(axis=0)))
    size = size if before.columns[before.free("columns")].any() else problem.survey.magnitude
    # Rounding is that of the usual entry, which a few large rows must not inflate.
    least_noise = (
        problem.survey.rounding(min(size or 1.0, problem.survey.magnitude or 1.0)) / OUTLIER_SIGMAS
    )

    # A row with few entries beyond its coefficients is less certain than their count says.
    rows, unknowns = solution.row_counts, len(before.free("rows"))
    weights = _CURVATURE * kept * np.maximum(rows - unknowns, rows / (unknowns + 1))
    weights *= _weight_unit(solution, problem) / problem.survey.weight_unit
    new = problem.survey.weights["rows"] / problem.survey.weight_unit
    scores = np.nan_to_num(solution.row_scores / solution.units("rows"))
    noise = max(solution.outlier_threshold / OUTLIER_SIGMAS, least_noise)
    lines = int(np.count_nonzero(rows)), int(seen.sum())
    # A row that the new columns are the first to observe starts as the mean row.
    start, free = before.rows * ((rows > 0) | problem.survey.seen["rows"]), before.free("rows")
    first_seen = problem.survey.seen["rows"] & ~solution.known("rows")
    start[np.ix_(free, first_seen)] = start[free].mean(axis=1, where=rows > 0)[:, None]
    return _Earlier(
        rows=start,
        root=root,
        examples=before.columns[:, examples],
        columns=kept * lines[1],
        weights=weights,
        new_shares=np.divide(new, new + weights, out=np.zeros_like(new), where=new > 0),
        roughness=np.maximum(scores / max(np.median(scores[rows > 0]), noise), 1),
        size=size or 1.0,
        least_noise=least_noise,
        noise=noise,
        spare=kept * solution.observed * (1 - exact_share(lines, before.rank, solution.observed)),
    )


def _weight_unit(solution: Solution, problem: Problem) -> float:
    """The mean weight of an earlier entry: the objective has the weights, and the scores do not."""
    unweighted = float(np.nan_to_num(solution.row_scores) @ solution.row_counts)
    return solution.objective / unweighted if unweighted else problem.survey.weight_unit


def _alternate(
    problem: Problem, earlier: _Earlier, most_rounds: int | None
) -> tuple[_Estimate, float, bool]:
    """The estimate, the noise of all columns, and whether the rounds settled."""
    observed, size = problem.survey.observed, earlier.size
    free_lines = problem.survey.lines[1] + earlier.new_shares.sum()
    matched = min(problem.rank * free_lines / observed, 1.0)
    pooled = partial(_pooled_noise, earlier, observed * (1 - matched))

    path = _falling(size, KNEE * earlier.noise)
    estimate = _column_steps(problem, earlier, _start(problem, earlier), path, earlier.noise)
    eps = last = math.inf
    for rounds in itertools.count():
        measured = problem.measure(estimate.factors, "columns")
        # This errs upwards. A low estimate would make thin lines interpolate, and so fall further.
        left = SIGMA_PER_MAD * problem.residuals(measured.sample, matched).noise
        noise, mean = pooled(left), measured.objective.sum() / problem.survey.weights["rows"].sum()
        has_stalled = abs(mean - last) <= _SETTLED * max(eps, _LEAST_CUTOFF * size)
        is_settled = has_stalled and eps <= KNEE * noise / _DECAY
        if is_settled or rounds == (most_rounds or _MOST_ROUNDS):
            break
        eps = max(KNEE * noise, min(_DECAY * eps, problem.tuning.headroom * left, size))
        path, last = [eps] * _STEPS if rounds else _falling(size, eps), mean
        estimate = _row_steps(problem, earlier, estimate, path, noise)
        estimate = _balanced(problem, earlier, _carried(problem, earlier, estimate, eps))
        estimate = _column_steps(problem, earlier, estimate, [eps] * _STEPS, noise)
    return estimate, pooled(problem.noise(measured.sample, matched)), bool(is_settled)


def _falling(first: float, last: float) -> list[float]:
    steps = max(math.ceil(math.log(last / first, _DECAY)), 0) + 1
    return [*np.geomspace(max(first, last), last, steps).tolist(), last]


def _start(problem: Problem, earlier: _Earlier) -> _Estimate:
    """The earlier rows, and the mean earlier column for each new one."""
    columns = np.ones((len(earlier.rows), 1)) * problem.ones("columns")
    factors = Factors(rows=earlier.rows, columns=columns, centered=problem.centered)
    free = factors.free("columns")
    columns[free] = earlier.examples[free].mean(axis=1)[:, None] * problem.survey.seen["columns"]
    return _Estimate(factors=factors, carry=np.eye(len(columns)))


def _pooled_noise(earlier: _Earlier, spare: float, noise: float) -> float:
    """With the `noise` of so many `spare` new entries. A geometric mean resists broken columns."""
    share = spare / (spare + earlier.spare) if earlier.spare else 1.0
    noise = min(noise, earlier.size) if share < 0.5 else noise
    return max(noise, earlier.least_noise) ** share * earlier.noise ** (1 - share)


def _prior(
    problem: Problem, earlier: _Earlier, estimate: _Estimate, side: Side
) -> Callable[[float], Prior]:
    """The Gaussian of a side's lines, for a given noise."""
    factors, seen = estimate.factors, problem.survey.seen["columns"]
    columns = np.hstack([estimate.carry @ earlier.examples, factors.columns[:, seen]])
    factors = factors.with_side("columns", columns)
    known, unknowns = np.count_nonzero(factors[side], axis=0) > 0, len(factors.free(side))
    if known.sum() <= unknowns:  # Too few for a covariance.
        return lambda _: Prior.flat(unknowns)
    lines = line_distribution(problem.engine, factors, side, known)
    return partial(lines.gaussian, int(known.sum()))


def _path(
    problem: Problem,
    earlier: _Earlier,
    fixed: np.ndarray,
    free: np.ndarray,
    prior: Callable[[float], Prior],
    eps_steps: list[float],
    noise: float,
) -> list[Reweighting]:
    norms, unit = lengths(fixed)[free], problem.survey.weight_unit
    ridge = problem.ridges(len(fixed))[free] / unit
    gross = problem.tuning.gross / (SIGMA_PER_MAD * KNEE)  # The tuning counts in medians of |r|.
    return [
        Reweighting(
            eps=eps,
            cutoff=max(gross * eps, _LEAST_CUTOFF * earlier.size),
            rescale_above=eps,
            weight_unit=unit,
            components=free,
            norms=norms,
            ridge=np.minimum(ridge * eps / norms**2, 1e30),
            # No axis is narrower than eps, so that a spare component can grow.
            precision=prior(max(eps, noise)).step_precision(eps, noise, norms),
            mean=prior(noise).mean,
            stride=2**31,
            rank=problem.rank,
            lowest=problem.method.lowest,
        )
        for eps in eps_steps
    ]


def _column_steps(
    problem: Problem, earlier: _Earlier, estimate: _Estimate, eps_steps: list[float], noise: float
) -> _Estimate:
    factors, free = estimate.factors, estimate.factors.free("columns")
    prior = _prior(problem, earlier, estimate, "columns")
    path = _path(problem, earlier, factors.rows, free, prior, eps_steps, noise)
    cap, left = leverage_cap(problem, factors.rows)
    path = [how._replace(leverage_cap=cap, weight_unit=how.weight_unit * left) for how in path]
    found = problem.map("columns", _solve_columns, factors, path)
    found.coefficients[:, ~problem.survey.seen["columns"]] = 0
    return estimate._replace(factors=factors.with_side("columns", found.coefficients))


def _solve_columns(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, path: list[Reweighting]
) -> tasks.Solved:
    return tasks.Solved(coefficients=irls_steps(panel, own, fixed, path))


class _Anchor(NamedTuple):
    """What holds rows to their earlier fit. A step is given it for the rows of its panel."""

    rows: np.ndarray  # U0
    weights: np.ndarray
    roughness: np.ndarray
    new_shares: np.ndarray  # of each row's weight: the earlier fit has had the rest of the prior


def _row_steps(
    problem: Problem, earlier: _Earlier, estimate: _Estimate, eps_steps: list[float], noise: float
) -> _Estimate:
    factors, carry = estimate
    anchor = _Anchor(earlier.rows, earlier.weights, earlier.roughness, earlier.new_shares)
    prior, carried = _prior(problem, earlier, estimate, "rows"), carry @ earlier.root
    # The norms are those of all columns, as a component may be zero in the new ones.
    everything = np.hstack([math.sqrt(earlier.columns) * carried, factors.columns])
    usual = leverage((carry @ earlier.examples)[: problem.rank]).mean()
    cap = problem.tuning.leverage_cap * usual if usual else np.inf
    path = _path(problem, earlier, everything, factors.free("rows"), prior, eps_steps, noise)
    path = [how._replace(leverage_cap=cap) for how in path]
    stacked = factors.with_side("rows", np.vstack([factors.rows, *anchor]))
    found = problem.map("rows", _solve_rows, stacked, path, carried, earlier.root)
    return estimate._replace(factors=factors.with_side("rows", found.coefficients))


def _solve_rows(
    panel: Panel,
    stacked: np.ndarray,
    fixed: np.ndarray,
    path: list[Reweighting],
    carried: np.ndarray,
    root: np.ndarray,
) -> tasks.Solved:
    """`stacked` has the rows' coefficients, and then their `_Anchor`."""
    own, anchor = stacked[: len(fixed)], _Anchor(stacked[len(fixed) : -3], *stacked[-3:])
    fitted = _times(root.T, anchor.rows)
    for how in path:
        misses = fitted - _times(carried.T, own)
        more = partial(_add_anchor, anchor, how, own, carried, misses)
        without_prior = how._replace(precision=np.zeros_like(how.precision))
        own = tasks.irls_step(panel, own, fixed, without_prior, more).coefficients
    return tasks.Solved(coefficients=own)


def _add_anchor(
    anchor: _Anchor,
    how: Reweighting,
    own: np.ndarray,
    carried: np.ndarray,
    misses: np.ndarray,
    lines: range,
    equations: Equations,
) -> None:
    """Add the earlier entries to the rows' equations, and their share of the prior and ridge."""
    at = slice(lines.start, lines.stop)
    line_eps, shares = equations.line_eps.ravel()[: len(lines)], anchor.new_shares[at]
    knees = np.minimum(how.eps * anchor.roughness[at], _MOST_ROUGHNESS * line_eps)
    sizes = _sizes(misses[:, at], knees, how.cutoff * anchor.roughness[at])
    basis = carried[how.components] / how.norms[:, None]
    pull = _times(basis, misses[:, at]) / line_eps
    equations.add(anchor.weights[at] * line_eps / sizes, basis @ basis.T, pull)
    away = (how.mean[:, None] - own[how.components, at]) * how.norms[:, None] / line_eps
    equations.add(shares, how.precision, _times(how.precision, away))
    equations.ridge_shares.ravel()[: len(lines)] = shares


def _sizes(misses: np.ndarray, eps: np.ndarray, cutoff: np.ndarray | float) -> np.ndarray:
    """One over the IRLS weight of each row's earlier entries, at the distance d_i."""
    distances = eps * np.sqrt(sum(np.square(misses / eps)))
    return np.maximum(distances, eps) * (1 + (distances / cutoff) ** 2)


def _times(matrix: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Term by term, as the last bits of a matrix product depend on how many lines it has."""
    product = np.zeros((len(matrix), lines.shape[1]))
    for column, row in zip(matrix.T, lines, strict=True):
        product += column[:, None] * row
    return product


def _carried(problem: Problem, earlier: _Earlier, estimate: _Estimate, eps: float) -> _Estimate:
    """T, by regressing the earlier rows on the new. Under a bound V0 stays, to keep its signs."""
    if problem.method.is_bounded:
        return estimate
    (factors, carry), free = estimate, estimate.factors.free("columns")
    left = earlier.rows - carry.T @ factors.rows
    sizes = _sizes(earlier.root.T @ left, eps * earlier.roughness, np.inf)
    # Rows keep their weights when all of the past is forgotten.
    weighted = factors.rows[free] * (earlier.weights / (earlier.weights.max() or 1) * eps / sizes)
    whiten, _ = whitening(weighted @ factors.rows[free].T)
    carry = carry.copy()
    carry[free] += whiten.T @ (whiten @ (weighted @ left.T))
    return estimate._replace(carry=carry)


def _balanced(problem: Problem, earlier: _Earlier, estimate: _Estimate) -> _Estimate:
    factors, carry = estimate
    stand_in = math.sqrt(earlier.columns) * carry @ earlier.root
    basis = problem.balance(factors.with_side("columns", np.hstack([stand_in, factors.columns])))
    return _Estimate(basis.applied(problem.engine, factors), basis.change["columns"] @ carry)


def _joined(
    problem: Problem,
    solution: Solution,
    factors: Factors,
    objectives: dict[Side, np.ndarray],
    noise: float,
    time: TimeAxis | None,
) -> Solution:
    """The earlier entries keep the residuals that they had, as they cannot be read again."""
    counts, weights = problem.survey.counts, problem.survey.weights
    totals: dict[Side, np.ndarray] = {
        "rows": solution.row_counts + counts["rows"],
        "columns": np.hstack([solution.column_counts, counts["columns"]]),
    }
    if time and not (seen := totals[time.side] > 0).all():
        factors = factors.with_side(time.side, interpolate_steps(factors, time, seen))
    before = _weight_unit(solution, problem) * solution.row_counts
    rows = np.nan_to_num(solution.row_scores) * before + objectives["rows"]
    columns = objectives["columns"] / np.where(counts["columns"] > 0, weights["columns"], np.nan)
    objective = solution.objective + float(objectives["columns"].sum())
    return replace(
        solution,
        factors=Factors.of(factors.U, factors.V, factors.offsets),
        objective=objective,
        history=np.append(solution.history, objective),
        phases=(*solution.phases, PHASE),
        row_counts=totals["rows"],
        column_counts=totals["columns"],
        row_scores=rows / np.where(totals["rows"] > 0, before + weights["rows"], np.nan),
        column_scores=np.hstack([solution.column_scores, columns]),
        empty_lines={side: int(np.sum(totals[side] == 0)) for side in SIDES},
        outlier_threshold=OUTLIER_SIGMAS * noise,
    )
