"""One alternating step in one read: solve each block's lines, and sum the short side's equations.

The pass also finds the lines that the sample's fit does not explain. A component may be confined to
so few lines that the sample misses it. Those lines are then mostly unexplained, or they all have
the same entries rejected.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distl1.core.blocks import PerLine, block_count
from distl1.core.panels import OTHER, Panel, Side
from distl1.core.scaling import SIGMA_PER_MAD
from distl1.kernels import across, tasks
from distl1.kernels.equations import Reweighting, move
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods import rejection
from distl1.lowrank.methods.annealing import reweighting
from distl1.lowrank.methods.linalg import gram_matrix, leverage_scores, whitening
from distl1.lowrank.methods.passes.lines import LineSolver, Solved
from distl1.lowrank.methods.passes.problem import LongProblem, Totals, score
from distl1.lowrank.methods.passes.sample import uniform_hash
from distl1.lowrank.methods.state import State
from distl1.lowrank.methods.sweeps import ROUNDING
from distl1.lowrank.methods.tuning import Tuning

_ROBUST = Tuning()
_ADDED_SHARE = 0.25  # of the sample, at most

_MOST_RELAXATION = 1.8  # Over-relaxation below 2 still lowers IRLS's majoriser.
_NEGLIGIBLE_SHARE = 0.5  # times tol: the part of the squared error that a step may leave
_MARGIN = 2.5  # `refined` reads so many times the lines that should be enough,
_RUNS = 8  # in so many runs of blocks, spread over the long side.
_LEAST_TOL = 0.01  # The sweeps meet any tighter tolerance.


class Thresholds(NamedTuple):
    """When a line counts as unexplained, or as one of high leverage."""

    misfit_above: float  # a line's lower quartile of |r|
    whiten: np.ndarray  # turns a line's coefficients into a vector whose square is its leverage
    limit: float  # the residual above which an entry counts as rejected
    unit: float  # of the misfit, whose square could overflow
    most_lines: int

    @classmethod
    def of(cls, problem: LongProblem, state: State, limit: float) -> "Thresholds":
        sample, factor = problem.sample, state.factors[problem.long]
        whiten, _ = whitening(gram_matrix(sample.engine, factor))
        return cls(
            misfit_above=limit / 2,
            whiten=whiten * math.sqrt(factor.shape[1] / len(factor)),
            limit=limit,
            unit=state.schedule.scale,
            most_lines=math.ceil(_ADDED_SHARE * factor.shape[1]),
        )


class Unexplained(NamedTuple):
    """The lines of some blocks that are mostly unexplained or of high leverage."""

    misfits: int  # lines that are mostly unexplained
    squared_misfit: float  # the sum of their squared residuals, in units of the data's scale
    seen: np.ndarray  # the entries at each place among the lines of high leverage
    rejected: np.ndarray  # and those of them that are rejected
    found: int  # lines of either kind
    lines: np.ndarray  # some of them
    most_lines: int

    def merged(self, later: "Unexplained") -> "Unexplained":
        return Unexplained(
            misfits=self.misfits + later.misfits,
            squared_misfit=self.squared_misfit + later.squared_misfit,
            seen=self.seen + later.seen,
            rejected=self.rejected + later.rejected,
            found=self.found + later.found,
            lines=_some(np.hstack([self.lines, later.lines]), self.most_lines),
            most_lines=self.most_lines,
        )

    def needs_refit(self, problem: LongProblem, state: State) -> bool:
        """Whether a component seems to be missing, or a line of the short side wrongly rejected.

        These are the tests of `fitting._needs_restart` and of `rejection.readmit`.
        """
        rank, schedule = problem.sample.rank, state.schedule
        # A spare component can take a whole line of the short side, outliers included, and then
        # looks strong. What counts is its strength without that line.
        taken = leverage_scores(problem.sample.engine, state.factors[problem.short]).max()
        weakest = schedule.singular[-1] * math.sqrt(problem.multiple * max(1 - taken, 0))
        misfit = schedule.scale * math.sqrt(self.squared_misfit)
        if self.misfits > rank and misfit > _ROBUST.missed_share * weakest:
            return True
        return bool(np.any((2 * self.rejected > self.seen) & (self.rejected > 2 * rank + 4)))


def find_unexplained(
    panel: Panel, solved: Solved, fixed: np.ndarray, observed: np.ndarray, thresholds: Thresholds
) -> Unexplained:
    own, quartiles = solved
    misfit = quartiles > thresholds.misfit_above
    high = np.square(thresholds.whiten @ own).sum(axis=0) > _ROBUST.high_leverage
    residuals = abs(panel.values[high] - own[:, high].T @ fixed)
    lines = panel.start + np.flatnonzero(misfit | high)
    return Unexplained(
        misfits=int(misfit.sum()),
        squared_misfit=float(np.square(quartiles[misfit] / thresholds.unit) @ observed[misfit]),
        seen=(residuals >= 0).sum(axis=0),
        rejected=(residuals > thresholds.limit).sum(axis=0),
        found=len(lines),
        lines=_some(lines, thresholds.most_lines),
        most_lines=thresholds.most_lines,
    )


def _some(lines: np.ndarray, most: int) -> np.ndarray:
    return lines if len(lines) <= most else lines[np.argsort(uniform_hash(lines))[:most]]


class PassResult(NamedTuple):
    own: PerLine  # scored, on the short factor that the pass was given
    totals: Totals
    unexplained: Unexplained
    better: np.ndarray | None  # the short factor after its step, unless that is negligible


class _Found(NamedTuple):
    totals: Totals
    unexplained: Unexplained

    def merged(self, later: "_Found") -> "_Found":
        return _Found(self.totals.merged(later.totals), self.unexplained.merged(later.unexplained))


def irls_pass(problem: LongProblem, state: State, own: PerLine) -> PassResult:
    """`state` has the short factor, beside the sample's lines. `own` is a start, or None."""
    solver = LineSolver.of(problem, state)
    step = _short_step(problem, state, solver.how)
    options = solver, Thresholds.of(problem, state, solver.limit), step, problem.stride
    found, own = problem.update(_solve_and_sum, own, *options)
    better = _stepped(problem, state, found.totals, *step)
    return PassResult(own=own, totals=found.totals, unexplained=found.unexplained, better=better)


def refined(problem: LongProblem, state: State) -> np.ndarray | None:
    """The short factor after a step on a larger sample, if that will save a second pass.

    A factor fitted on m of n lines has about n / m times the squared error of the full fit.
    """
    sample, length = problem.sample, min(problem.engine.shape)
    wanted = _MARGIN * length / _allowed_share(problem)
    noise, size = state.schedule.residuals.noise, rejection.fit_size(sample, state.schedule)
    is_exact = noise < 100 * ROUNDING * size
    if is_exact or not 2 * len(problem.taken.lines) < wanted < problem.census.seen_lines / 2:
        return None
    solver = LineSolver.of(problem, state)
    how, eps = _short_step(problem, state, solver.how)
    options = solver.fixed, problem.stride, (how, eps)
    blocks = block_count(problem.engine.shape)
    places = (np.arange(blocks) + 0.5) * _RUNS / blocks % 1
    among = places < max(wanted / problem.census.seen_lines, _RUNS / blocks)
    totals = problem.reduce(_totals_of, None, solver, *options, among=among)
    # Include the sample, which may hold kinds of lines that those runs lack.
    own = state.factors[problem.long]
    totals = totals.merged(score(problem.in_units(problem.taken), own, *options)[0])
    share = (totals.lines / problem.census.seen_lines) or 1.0
    totals = totals._replace(gram=totals.gram / share, gradient=totals.gradient / share)
    return _stepped(problem, state, totals, how, eps)


def _totals_of(panel: Panel, _own: None, solver: LineSolver, *options: Any) -> Totals:
    observed = tasks.count(panel, None, None).observed
    return score(panel, solver.solve(panel, None, observed).coefficients, *options)[0]


def _allowed_share(problem: LongProblem) -> float:
    return _NEGLIGIBLE_SHARE * max(problem.sample.method.tol, _LEAST_TOL)


def _solve_and_sum(
    panel: Panel,
    own: np.ndarray | None,
    solver: LineSolver,
    thresholds: Thresholds,
    step: tuple[Reweighting, np.ndarray],
    stride: int,
) -> tuple[_Found, np.ndarray]:
    counted, fixed = tasks.count(panel, None, None), solver.fixed
    solved = solver.solve(panel, None if own is None else own[: len(fixed)], counted.observed)
    totals, scored = score(panel, solved.coefficients, fixed, stride, step, counted)
    return _Found(
        totals, find_unexplained(panel, solved, fixed, counted.observed, thresholds)
    ), scored


def _short_step(
    problem: LongProblem, state: State, like: Reweighting
) -> tuple[Reweighting, np.ndarray]:
    """The sample's step for all lines, and the eps of each line of the short side."""
    schedule = replace(state.schedule, eps=like.eps, weak_penalty=0.0, strong_penalty=0.0)
    how = reweighting(problem.sample, schedule, problem.short, state.factors, like.cutoff)
    line_eps = problem.sample.map(problem.short, tasks.irls_step, state.factors, how).line_eps
    return how._replace(norms=how.norms * math.sqrt(problem.multiple)), line_eps


def _stepped(
    problem: LongProblem, state: State, totals: Totals, how: Reweighting, eps: np.ndarray
) -> np.ndarray | None:
    """The short factor after its IRLS step, or None if that step is within the noise."""
    sample, counts = problem.sample, problem.census.counts
    factor, movement = state.factors[problem.short].copy(), np.zeros(len(counts))
    relaxation = _relaxation(totals.residuals / how.eps)
    equations = across.as_equations(totals.gram / relaxation, totals.gradient, eps)
    move(equations, range(len(counts)), how, factor, movement)
    factor[:, counts == 0] = movement[counts == 0] = 0
    size = rejection.data_size(sample, state.schedule)
    noise = SIGMA_PER_MAD * problem.residuals(totals.residuals).noise
    rounding = (ROUNDING * size / eps) ** 2 * sample.rank
    squares = relaxation * movement * (how.eps / max(noise, how.eps)) ** 2
    squares *= _lasting_share(state.factors, problem.short, factor, totals.outer)
    squares[movement <= rounding * counts] = 0  # Ignore steps of the size of rounding.
    allowed = _allowed_share(problem) * problem.exact_share * counts.sum()
    return factor if squares.sum() > allowed or np.any(squares > counts / 4) else None


def _lasting_share(before: Factors, side: Side, after: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The share of each line's squared step that is more than a change of basis.

    The next pass undoes a change of basis in the long factor, whose Gram matrix is `outer`. The two
    sides weigh an entry differently, so they can pull the basis back and forth without end.
    """
    step, span = after - before[side], before[side][before.free(OTHER[side])]
    span = whitening(span @ span.T)[0] @ span
    whole, lasting = (np.sum(outer @ it * it, axis=0) for it in (step, step - step @ span.T @ span))
    return np.divide(lasting, whole, out=np.ones(len(whole)), where=abs(lasting) < whole)


def _relaxation(sizes: np.ndarray) -> float:
    """The over-relaxation: IRLS's curvature over the loss's, which makes the step Newton's."""
    within = max(np.count_nonzero(sizes <= 1), 1)
    return float(np.clip(np.sum(1 / np.maximum(sizes, 1)) / within, 1, _MOST_RELAXATION))
