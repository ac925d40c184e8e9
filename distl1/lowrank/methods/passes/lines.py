"""Robust regression of a block's lines on the short factor, while the block is in memory.

The short factor is known, so most lines need no annealing: each line's eps follows its own
residuals. Only thin lines and those with many rejected entries are annealed. A long line starts on
a subset of its entries, and skips the final sweep, which would cost most of the time and gain
little.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distl1.core.panels import Panel
from distl1.core.scaling import SIGMA_PER_MAD
from distl1.kernels import tasks
from distl1.kernels.equations import Reweighting
from distl1.lowrank.methods import rejection
from distl1.lowrank.methods.annealing import reweighting
from distl1.lowrank.methods.linalg import leverage_scores
from distl1.lowrank.methods.passes.problem import LongProblem
from distl1.lowrank.methods.prior import Prior, line_distribution
from distl1.lowrank.methods.problem import OUTLIER_SIGMAS
from distl1.lowrank.methods.regression import irls_steps
from distl1.lowrank.methods.state import State
from distl1.lowrank.methods.sweeps import (
    KNEE,
    ROUNDING,
    knee_and_cutoff,
    sweep_options,
    sweep_prior,
)
from distl1.lowrank.methods.tuning import Tuning

_ROBUST = Tuning()  # Every method first rejects outliers, and then ends on its own loss.
_RESCALE_SHARE = 0.8  # of eps: with this for `rescale_above`, a line's eps is five lower quartiles
_SIGMAS = 4.0  # by which a suspect line's rejections exceed chance
_CONVERGED = 0.02  # A line has converged below this mean squared step, in units of its eps.
_UNSAMPLED = 2**31  # a stride so long that kernels keep no sample of the residuals
_MOST_STEPS = 12
_PLACES_PER_UNKNOWN = 40  # for a first, coarse solution of a long line
_THIN = 3  # observations for each unknown, up to which a line is annealed
_SLOWLY, _QUICKLY = 0.8, 0.35  # by which an annealed line's eps shrinks in a step
_QUICK_BELOW = 0.01  # of the data's scale: from this eps down, it shrinks quickly


class Solved(NamedTuple):
    coefficients: np.ndarray
    quartiles: np.ndarray  # about the lower quartile of each line's |r|, where that is large


@dataclass(frozen=True, kw_only=True)
class LineSolver:
    """The parameters of the regression, derived from the fit of the sample."""

    fixed: np.ndarray
    typical: np.ndarray  # the coefficients that a line starts from
    how: Reweighting  # as in the sample's last round
    last_eps: tuple[float, ...]  # of the steps under the method's own loss
    sweep: tuple[object, ...] | None  # the options of the closed form, if the loss ends with it
    coarse: np.ndarray | None  # the places that serve for a first solution
    prior: Prior  # for lines that are annealed
    noise: float
    scale: float
    rounding: float
    limit: float  # the residual above which an entry counts as rejected
    rejected_share: float

    @classmethod
    def of(cls, problem: LongProblem, state: State) -> "LineSolver":
        sample, side, factors = problem.sample, problem.long, state.factors
        schedule, free, fixed = state.schedule, factors.free(side), factors[problem.short]
        median, seen = schedule.residuals.noise, sample.survey.seen[side]
        size = rejection.data_size(sample, schedule)
        eps = max(min(schedule.eps, _ROBUST.headroom * median), median / 2, 1e-16 * size)
        at_knee = knee_and_cutoff(sample, schedule)
        eps, cutoff = at_knee or (eps, rejection.cutoff(sample, replace(schedule, eps=eps)))
        lines = line_distribution(sample.engine, factors, side, seen)
        typical = np.ones(len(fixed))
        typical[free] = lines.mean
        limit = max(OUTLIER_SIGMAS * SIGMA_PER_MAD * median, sample.survey.rounding(size))
        measured = sample.measure(factors, side, limit)
        halvings = math.ceil(math.log2(eps / max(schedule.eps, 1e-3 * eps)))
        last_eps = (eps, eps) if at_knee else tuple(eps / 2**i for i in range(halvings + 1))
        sweep = sweep_options(sample, state, free, sweep_prior(sample, state, factors, side))
        coarse = _coarse_places(problem, fixed[free])
        ends_early = coarse is not None and not (at_knee or sample.ridge or sample.method.order)
        return cls(
            fixed=fixed,
            typical=typical,
            how=reweighting(sample, replace(schedule, eps=eps), side, factors, cutoff),
            last_eps=() if ends_early else last_eps,
            sweep=None if at_knee or ends_early else sweep,
            coarse=coarse,
            prior=lines.gaussian(int(seen.sum()), max(SIGMA_PER_MAD * median, eps)),
            noise=SIGMA_PER_MAD * median,
            scale=max(schedule.scale, size),
            rounding=ROUNDING * size,
            limit=limit,
            rejected_share=float(measured.beyond.sum()) / sample.survey.observed,
        )

    def solve(self, panel: Panel, start: np.ndarray | None, observed: np.ndarray) -> Solved:
        own = self._typical(panel) if start is None else start
        if start is None and (places := self.coarse) is not None:
            weights = None if panel.weights is None else panel.weights.take(places, axis=1)
            few = panel._replace(values=panel.values.take(places, axis=1), weights=weights)
            share = len(places) / self.fixed.shape[1]
            own = self._irls(few, own, self.fixed[:, places], observed * share).coefficients
        own, quartiles = solved = self._irls(panel, own, self.fixed, observed)
        is_thin = (observed > 0) & (observed <= _THIN * len(self.how.components))
        if len(thin := np.flatnonzero(is_thin)):  # They have few entries to spare for rejection.
            own[:, thin] = self._anneal(_lines(panel, thin), np.inf)
        self._reanneal_suspects(panel, solved, observed, is_thin)
        own = irls_steps(panel, own, self.fixed, map(self._at, self.last_eps))
        if self.sweep:
            own = tasks.weighted_medians(panel, own, self.fixed, *self.sweep).coefficients
        return Solved(coefficients=np.where(observed > 0, own, 0.0), quartiles=quartiles)

    def _at(self, eps: float) -> Reweighting:
        how, ratio = self.how, eps / self.how.eps
        return how._replace(eps=eps, ridge=how.ridge * ratio, precision=how.precision * ratio)

    def _irls(
        self, panel: Panel, own: np.ndarray, fixed: np.ndarray, observed: np.ndarray
    ) -> Solved:
        """IRLS steps in which eps follows each line's residuals, until the line converges."""
        eps, share = max(self.how.eps, KNEE * self.noise), fixed.shape[1] / self.fixed.shape[1]
        how = self._at(eps)._replace(
            cutoff=_ROBUST.headroom * eps,
            rescale_above=_RESCALE_SHARE * eps,
            norms=self.how.norms * math.sqrt(share),
            leverage_cap=np.inf,
            thin_below=self.how.thin_below * share,
            stride=_UNSAMPLED,
        )
        own, line_eps, moving = own.copy(), np.zeros(len(observed)), np.arange(len(observed))
        for _ in range(_MOST_STEPS):
            stepped = tasks.irls_step(_lines(panel, moving), own[:, moving], fixed, how)
            own[:, moving], line_eps[moving] = stepped.coefficients, stepped.line_eps
            # On exact data eps is at the level of rounding, so steps of that size count as
            # converged.
            still = np.maximum(_CONVERGED, (self.rounding / stepped.line_eps) ** 2)
            if not len(moving := moving[stepped.movement > still * observed[moving]]):
                break
        return Solved(
            coefficients=own, quartiles=rejection.quartiles(line_eps, eps, how.rescale_above)
        )

    def _reanneal_suspects(
        self, panel: Panel, solved: Solved, observed: np.ndarray, is_thin: np.ndarray
    ) -> None:
        """Anneal lines with unusually many rejections, and thin ones with any, if that helps.

        A line far from the mean line can reject its true entries on the way. If it stays mostly
        unexplained, it is annealed once more without rejection, which must explain clearly more.
        """
        own, quartiles = solved
        first = tasks.measure(panel, own, self.fixed, _UNSAMPLED, self.limit)
        objective, rejected = first.objective, first.beyond
        unusual = rejection.unusually_many(rejected, self.rejected_share * observed, _SIGMAS, 1)
        lines = np.flatnonzero(unusual | (is_thin & (rejected > 0)))
        for cutoff_in_eps in (_ROBUST.headroom, np.inf):
            if not len(lines):
                return
            piece = _lines(panel, lines)
            start = self._anneal(piece, cutoff_in_eps)
            second = self._irls(piece, start, self.fixed, observed[lines])
            now = tasks.measure(piece, second.coefficients, self.fixed, _UNSAMPLED, self.limit)
            fewer = np.where(is_thin[lines], 1, _ROBUST.clearly_fewer) * rejected[lines]
            is_lower = (now.beyond <= rejected[lines]) & (now.objective < objective[lines])
            better = (now.beyond < fewer) | (is_lower & (cutoff_in_eps < np.inf))
            changed = lines[better]
            own[:, changed] = second.coefficients[:, better]
            quartiles[changed] = second.quartiles[better]
            rejected[changed], objective[changed] = now.beyond[better], now.objective[better]
            lines = lines[(2 * rejected[lines] > observed[lines]) & ~is_thin[lines]]

    def _anneal(self, panel: Panel, cutoff_in_eps: float) -> np.ndarray:
        """Graduated non-convexity from the mean line. The prior has the weight max(eps, noise)."""
        path, eps = [], self.scale
        while eps > self.how.eps:
            how = self.how._replace(
                eps=eps,
                cutoff=cutoff_in_eps * eps,
                rescale_above=np.inf,
                precision=self.prior.step_precision(eps, self.noise, self.how.norms),
                leverage_cap=np.inf,
            )
            path.append(how)
            eps *= _SLOWLY if eps > _QUICK_BELOW * self.scale else _QUICKLY
        return irls_steps(panel, self._typical(panel), self.fixed, path)

    def _typical(self, panel: Panel) -> np.ndarray:
        return np.repeat(self.typical[:, None], len(panel.values), axis=1)


def _lines(panel: Panel, lines: np.ndarray) -> Panel:
    if len(lines) == len(panel.values):
        return panel
    weights = None if panel.weights is None else panel.weights[lines]
    return panel._replace(values=panel.values[lines], weights=weights)


def _coarse_places(problem: LongProblem, fixed: np.ndarray) -> np.ndarray | None:
    """The entries for a first solution, drawn by leverage so that every component is observed."""
    count = math.ceil(_PLACES_PER_UNKNOWN * len(fixed) / problem.census.density)
    if 3 * count > fixed.shape[1]:
        return None
    cumulative = np.cumsum(leverage_scores(problem.sample.engine, fixed))
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))
