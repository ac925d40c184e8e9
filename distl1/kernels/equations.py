"""The normal equations of an IRLS step for a batch of lines, and their solution.

For a line with coefficients c, residuals r and entry weights w, and the fixed factor F, the step is

    (F diag(w) F' + ridge + precision)^-1 (F diag(w) r - ridge c - precision (c - mean))

The matrix is called `gram`, and the vector `gradient`, though it points downhill. Components are
divided by their `norms` and residuals by eps, so that sums stay within the range of float32.
"""

from typing import NamedTuple, Self

import numpy as np

from distl1.kernels.gram import LANES, solve
from distl1.kernels.jit import compiled, inner

_CHANCES = 3  # full exchanges that may fail to reduce the number of violations


class Reweighting(NamedTuple):
    """Entry weights are W / weight_unit / max(|r| / eps, 1) / (1 + (r / cutoff)^2)."""

    eps: float
    cutoff: float
    rescale_above: float  # eps and cutoff grow for a line whose residuals exceed this
    weight_unit: float
    components: np.ndarray  # those that are fitted; the others stay as they are
    norms: np.ndarray  # of each in the fixed factor, which enters the sums divided by them
    ridge: np.ndarray  # on each, towards zero, in those units
    precision: np.ndarray  # of their prior, likewise
    mean: np.ndarray  # of their prior, in their own units
    stride: int  # one residual in this many is sampled
    leverage_cap: float = np.inf  # an entry of higher `leverage` loses weight in proportion
    rank: int = 0  # the components that count towards leverage
    thin_below: float = 0.0  # with fewer observations, a line's ridge shrinks in proportion
    lowest: float = -np.inf  # no fitted coefficient ends below this


class Equations(NamedTuple):
    """Lines lie side by side in groups of `LANES`. Unknowns are padded to a multiple of 4."""

    gram: np.ndarray  # groups x unknowns x unknowns x LANES, the lower triangle
    gradient: np.ndarray  # groups x unknowns x LANES, in units of each line's eps
    line_eps: np.ndarray  # groups x LANES
    ridge_shares: np.ndarray  # likewise

    @classmethod
    def empty(cls, lines: int, unknowns: int) -> Self:
        groups, padded = -(-lines // LANES), (unknowns + 3) // 4 * 4
        return cls(
            gram=np.empty((groups, padded, padded, LANES)),
            gradient=np.empty((groups, padded, LANES)),
            line_eps=np.empty((groups, LANES)),
            ridge_shares=np.empty((groups, LANES)),
        )

    def add(self, weights: np.ndarray, gram: np.ndarray, gradients: np.ndarray) -> None:
        """Give the first lines `gram` and their own gradient (unknowns x lines), so weighted."""
        size, spare = len(gram), -len(weights) % LANES
        lanes = np.pad(weights, (0, spare)).reshape(-1, 1, LANES)
        gradients = np.pad(gradients, ((0, 0), (0, spare))).reshape(size, -1, LANES)
        self.gradient[: len(lanes), :size] += lanes * gradients.swapaxes(0, 1)
        for i in range(size):
            self.gram[: len(lanes), i, : i + 1] += lanes * gram[i, : i + 1, None]


@inner
def clear(
    gram: np.ndarray, gradient: np.ndarray, line_eps: np.ndarray, ridge_shares: np.ndarray
) -> None:
    """One group's equations, before any entry is added."""
    for j in range(len(gram)):
        gram[j, : j + 1] = 0.0
    gradient[:] = 0.0
    line_eps[:] = 1.0
    ridge_shares[:] = 1.0


def move(
    equations: Equations, lines: range, how: Reweighting, own: np.ndarray, movement: np.ndarray
) -> None:
    """Add the penalties, solve, and update these lines of `own`. This overwrites the equations."""
    penalties = how.components, how.norms, how.ridge, how.precision, how.mean
    if how.lowest == -np.inf:
        _move(*equations, lines.start, lines.stop, *penalties, own, movement)
    else:
        move_above(*equations, lines.start, lines.stop, *penalties, own, movement, how.lowest)


@compiled
def _move(
    grams: np.ndarray,
    gradients: np.ndarray,
    line_eps: np.ndarray,
    ridge_shares: np.ndarray,
    start: int,
    stop: int,
    components: np.ndarray,
    norms: np.ndarray,
    ridge: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    own: np.ndarray,
    movement: np.ndarray,
) -> None:
    """Idle lanes are computed too: a shorter loop would round its last lanes differently, and the
    result would depend on where the panel ends.
    """
    free, lanes = len(components), gradients.shape[2]
    c, change, work = np.zeros((free, lanes)), np.empty((free, lanes)), np.empty((2, lanes))
    for group, first in enumerate(range(start, stop, lanes)):
        gram, gradient, eps = grams[group], gradients[group], line_eps[group]
        width = min(lanes, stop - first)
        for j in range(free):
            for lane in range(width):
                c[j, lane] = own[components[j], first + lane]
        add_prior(gram, gradient, c, eps, norms, precision, mean, change)
        add_ridge(gram, gradient, c, eps, norms, ridge, ridge_shares[group])
        for j in range(free):
            for lane in range(lanes):
                change[j, lane] = gradient[j, lane]
        solve(gram, change, free, work)
        take_step(c, change, gradient, eps, norms, work[0])
        for lane in range(width):
            movement[first + lane] = work[0, lane]
        for j in range(free):
            for lane in range(width):
                own[components[j], first + lane] = c[j, lane]


@compiled
def move_above(
    grams: np.ndarray,
    gradients: np.ndarray,
    line_eps: np.ndarray,
    ridge_shares: np.ndarray,
    start: int,
    stop: int,
    components: np.ndarray,
    norms: np.ndarray,
    ridge: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    own: np.ndarray,
    movement: np.ndarray,
    lowest: float,
) -> None:
    """`_move` under c >= lowest, by block principal pivoting (Kim and Park, SISC 2011).

    The unknowns of the active set are held at the bound, and the others are solved for. Those that
    violate the KKT conditions then change sets. Unlike coordinate descent, this is exact however
    correlated the components are. A line may start below `lowest`.

    A lane that has converged repeats its solution, so that no line depends on another.
    """
    free, lanes = len(components), gradients.shape[2]
    c, change, work = np.zeros((free, lanes)), np.empty((free, lanes)), np.empty((2, lanes))
    to_bound, dual = np.empty((free, lanes)), np.empty((free, lanes))
    active, reduced = np.empty((free, lanes), np.bool_), np.empty((free, free, lanes))
    fewest, chances = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    for group, first in enumerate(range(start, stop, lanes)):
        gram, gradient, eps = grams[group], gradients[group], line_eps[group]
        width = min(lanes, stop - first)
        for j in range(free):
            for lane in range(width):
                c[j, lane] = own[components[j], first + lane]
        add_prior(gram, gradient, c, eps, norms, precision, mean, change)
        add_ridge(gram, gradient, c, eps, norms, ridge, ridge_shares[group])
        for j in range(free):
            for lane in range(lanes):
                to_bound[j, lane] = (lowest - c[j, lane]) * (norms[j] / eps[lane])
                active[j, lane] = c[j, lane] <= lowest
        for lane in range(lanes):
            fewest[lane] = free + 1
        for _ in range(4 * free + 8):  # Bounded, as rounding can cause a cycle.
            _solve_inactive(gram, gradient, active, to_bound, reduced, change, dual, work)
            if not _exchange(active, to_bound, change, dual, fewest, chances, width):
                break
        take_step(c, change, gradient, eps, norms, work[0])
        for lane in range(width):
            movement[first + lane] = work[0, lane]
        for j in range(free):
            for lane in range(width):
                above = change[j, lane] > to_bound[j, lane] and c[j, lane] > lowest
                own[components[j], first + lane] = c[j, lane] if above else lowest


@inner
def _solve_inactive(
    gram: np.ndarray,
    gradient: np.ndarray,
    active: np.ndarray,
    to_bound: np.ndarray,
    reduced: np.ndarray,
    change: np.ndarray,
    dual: np.ndarray,
    work: np.ndarray,
) -> None:
    """The best `change` with the `active` unknowns at the bound, and the `dual` gradient there."""
    free, lanes = change.shape
    for i in range(free):
        for lane in range(lanes):
            dual[i, lane] = to_bound[i, lane] if active[i, lane] else 0.0
            reduced[i, i, lane] = gram[i, i, lane]
        for j in range(i):
            for lane in range(lanes):
                apart = active[i, lane] | active[j, lane]
                reduced[i, j, lane] = 0.0 if apart else gram[i, j, lane]
    _gradient_after(change, gram, gradient, dual)
    solve(reduced, change, free, work)
    for i in range(free):
        for lane in range(lanes):
            change[i, lane] = to_bound[i, lane] if active[i, lane] else change[i, lane]
    _gradient_after(dual, gram, gradient, change)


@inner
def _gradient_after(
    out: np.ndarray, gram: np.ndarray, gradient: np.ndarray, change: np.ndarray
) -> None:
    free, lanes = change.shape
    for i in range(free):
        for lane in range(lanes):
            out[i, lane] = gradient[i, lane]
        for j in range(free):
            row, column = max(i, j), min(i, j)
            for lane in range(lanes):
                out[i, lane] -= gram[row, column, lane] * change[j, lane]


@inner
def _exchange(
    active: np.ndarray,
    to_bound: np.ndarray,
    change: np.ndarray,
    dual: np.ndarray,
    fewest: np.ndarray,
    chances: np.ndarray,
    width: int,
) -> bool:
    """Move the violating unknowns to the other set, and return whether there were any.

    Once a lane has used up its chances, only its last one moves, which cannot cycle (Murty's rule).
    """
    any_violation = False
    for lane in range(width):
        count = last = 0
        for j in range(len(change)):
            if _violates(active[j, lane], dual[j, lane], change[j, lane], to_bound[j, lane]):
                count, last = count + 1, j
        if not count:
            continue
        any_violation = True
        chances[lane] = _CHANCES if count < fewest[lane] else chances[lane] - 1
        fewest[lane] = min(fewest[lane], count)
        for j in range(0 if chances[lane] >= 0 else last, last + 1):
            if _violates(active[j, lane], dual[j, lane], change[j, lane], to_bound[j, lane]):
                active[j, lane] = not active[j, lane]
    return any_violation


@inner
def _violates(is_active: bool, dual: float, change: float, to_bound: float) -> bool:
    return dual > 0 if is_active else change < to_bound


@inner
def add_prior(
    gram: np.ndarray,
    gradient: np.ndarray,
    c: np.ndarray,
    line_eps: np.ndarray,
    norms: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    away: np.ndarray,
) -> None:
    """`c` is unknowns x lanes, and `away` workspace like it, for the distances from the mean."""
    free, lanes = c.shape
    for j in range(free):
        for lane in range(lanes):
            away[j, lane] = (c[j, lane] - mean[j]) * (norms[j] / line_eps[lane])
    for i in range(free):
        for j in range(free):
            entry = precision[i, j]
            for lane in range(lanes):
                gradient[i, lane] -= entry * away[j, lane]
            if j <= i:
                for lane in range(lanes):
                    gram[i, j, lane] += entry


@inner
def add_ridge(
    gram: np.ndarray,
    gradient: np.ndarray,
    c: np.ndarray,
    line_eps: np.ndarray,
    norms: np.ndarray,
    ridge: np.ndarray,
    shares: np.ndarray,
) -> None:
    free, lanes = c.shape
    for j in range(free):
        for lane in range(lanes):
            weight = ridge[j] * shares[lane]
            gram[j, j, lane] += weight
            gradient[j, lane] -= weight * (c[j, lane] * (norms[j] / line_eps[lane]))


@inner
def take_step(
    c: np.ndarray,
    change: np.ndarray,
    gradient: np.ndarray,
    line_eps: np.ndarray,
    norms: np.ndarray,
    movement: np.ndarray,
) -> None:
    """Add `change` to `c`. `movement` gets change' gradient, the step's weighted sum of squares."""
    free, lanes = c.shape
    for lane in range(lanes):
        movement[lane] = 0.0
    for j in range(free):
        for lane in range(lanes):
            c[j, lane] += change[j, lane] * (line_eps[lane] / norms[j])
            movement[lane] += change[j, lane] * gradient[j, lane]
