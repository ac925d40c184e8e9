"""Non-negative factors from signed ones: the NMF of a matrix that is given by its factors.

    minimise |A' B - U' V|^2  over U >= 0 and V >= 0

Alternating L1 steps under the bound converge slowly and stop in poor minima. So a fit finds the
outliers and the subspace A' B without the bound, and this module then meets it, at a cost that does
not depend on d x n. It starts by successive projection, changes the basis by Gauss-Newton steps,
and ends with hierarchical alternating least squares (HALS).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distl1.core.panels import SIDES, Engine
from distl1.core.scaling import SIGMA_PER_MAD
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.annealing import EXACT
from distl1.lowrank.methods.linalg import balance, balancing_ratios, each_block, lengths, product
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.start import given_start
from distl1.lowrank.methods.state import State

Pair = tuple[np.ndarray, np.ndarray]  # two factors, components x lines

_LEAST_GAIN = 0.003  # as a share of the squared distance plus the squared noise
_ROUNDING = 1e-30

# This share of the mean sum is added to each line's, so that no faint, noisy line looks pure.
_SUM_FLOOR = 0.5
_LARGEST_NEWTON_RANK = 32  # The Gauss-Newton system has k^4 entries.
ROUNDS = 300  # of the final HALS

_WINDOW = 20  # rounds over which progress is judged
_PASSES = 6  # over the components of a block, while it is in cache
_LEAST_SQUARED_NORM = 1e-60  # the floor of a component's squared length, which is a divisor

_NEWTON_ROUNDS = 250
_CHEAP_RANK = 20  # above it, solving for the k x k unknowns takes most of a round
_DAMPING = 3e-4  # of the mean curvature
_STEP_LENGTHS = 0.5 ** np.arange(12)
_LEAST_NEWTON_GAIN = 1e-3  # the least gain of a full step, as a share of the squares below zero


class Target(NamedTuple):
    """The matrix A' B to approximate. Its components are orthogonal, and its spectral norm is 1."""

    A: np.ndarray
    B: np.ndarray
    squared_noise: float  # the squared Frobenius norm of its own error

    @property
    def T(self) -> "Target":
        return self._replace(A=self.B, B=self.A)

    @property
    def negligible(self) -> float:
        """A squared distance that is not worth closing."""
        return _LEAST_GAIN * self.squared_noise + _ROUNDING

    def least_squares(self, V: np.ndarray) -> np.ndarray:
        """The unconstrained U that minimises |A' B - U' V|."""
        return np.linalg.pinv(V @ V.T, hermitian=True) @ (V @ self.B.T) @ self.A

    def squared_distance(self, U: np.ndarray, V: np.ndarray) -> float:
        """|A' B - U' V|^2, summed inside and outside the span of B to avoid cancellation."""
        sizes = lengths(self.B)[:, None]
        along = self.B @ V.T / sizes
        across = V - (along / sizes).T @ self.B
        inside = along @ U - sizes * self.A
        return float(np.vdot(inside, inside) + np.vdot(U @ U.T, across @ across.T))


def leading_components(problem: Problem, state: State, count: int, rounds: int = ROUNDS) -> Factors:
    """The non-negative factors nearest to the first `count` components of a signed fit."""
    factors, schedule = state.factors, state.schedule
    freedom = problem.exact_share * math.prod(problem.survey.lines)
    noise = SIGMA_PER_MAD * schedule.residuals.noise * math.sqrt(freedom)
    leading = factors.with_components(factors.rows[:count], factors.columns[:count])
    uncertainty = math.hypot(noise, *schedule.singular[count:])
    return nearest_nonnegative(
        problem.engine, leading, uncertainty, given_start(problem, factors), rounds
    )


def impose_bound(problem: Problem, state: State) -> State:
    """Make the factors non-negative, and restart the annealing at the size of their residuals."""
    factors = leading_components(problem, state, problem.rank)
    residuals = problem.residuals(problem.measure(factors).sample)
    schedule = replace(
        state.schedule,
        bounded=True,
        eps=max(residuals.corrected, EXACT * state.schedule.scale),
        weak_penalty=0.0,
        strong_penalty=0.0,
        residuals=residuals,
        singular=tuple(problem.balance(factors).singular.tolist()),
        streak=0,
        first_round=len(state.history),
    )
    return replace(state, phase="anneal", factors=factors, schedule=schedule, previous=None)


def nearest_nonnegative(
    engine: Engine,
    factors: Factors,
    noise: float = 0.0,
    like: Factors | None = None,
    rounds: int = ROUNDS,
) -> Factors:
    """The non-negative factors whose product is nearest to that of `factors`.

    `noise` is the Frobenius norm of that product's own error. If `like` is non-negative, it is the
    start and its order is kept. Otherwise the strongest component comes first.
    """
    if _is_nonnegative(factors):
        return factors
    basis = balance(engine, factors)
    unit = np.sqrt(basis.singular[0])
    A, B = (product(engine, basis.change[side] / unit, factors[side]) for side in SIDES)
    target = Target(A=A, B=B, squared_noise=(noise / unit**2) ** 2)

    like = like if like and _is_nonnegative(like) and _has_no_zero_component(like) else None
    U, V = _equal_norms(
        *((like.rows / unit, like.columns / unit) if like else _purest_lines(target))
    )
    U, V = _hals(engine, target, U, V, _WINDOW)
    # If the error is already within the noise, keep the components of the start.
    if len(U) <= _LARGEST_NEWTON_RANK and target.squared_distance(U, V) > target.squared_noise:
        U, V = _rotated_if_nearer(target, U, V)
    U, V = _equal_norms(*_hals(engine, target, U, V, rounds))
    order = slice(None) if like else np.argsort(-lengths(U) * lengths(V), kind="stable")
    return Factors(rows=U[order] * unit, columns=V[order] * unit)


def _is_nonnegative(factors: Factors) -> bool:
    return all(factors[side].min() >= 0 for side in SIDES)


def _has_no_zero_component(factors: Factors) -> bool:
    return all(factors[side].any(axis=1).all() for side in SIDES)


def _equal_norms(U: np.ndarray, V: np.ndarray) -> Pair:
    ratios = balancing_ratios(*(np.einsum("ij,ij->i", each, each) for each in (U, V)))[:, None]
    return U * ratios, V / ratios


def _purest_lines(target: Target) -> Pair:
    """A start from the vertices of the convex hull of the long side's lines, scaled to equal sums.

    NMF is not unique. This prefers components that occur in the data, as pure pixels do in a scene.
    Successive projection (Gillis and Vavasis) finds them.
    """
    A, B, _ = target
    if A.shape[1] < B.shape[1]:
        return _purest_lines(target.T)[::-1]
    sums = abs(B.sum(axis=1) @ A)
    left, purest = A * lengths(B)[:, None] / (sums + (_SUM_FLOOR * sums.mean() or 1.0)), []
    for _ in range(len(A)):
        distances = lengths(left.T)
        purest.append(line := np.argmax(distances))
        direction = left[:, line] / distances[line]
        left -= np.outer(direction, direction @ left)
    lines = A[:, purest].T @ B
    parts = np.where(lines.max(axis=1, keepdims=True) > 0, np.maximum(lines, 0), -lines)
    return np.maximum(target.least_squares(parts), 0), parts


def _rotated_if_nearer(target: Target, U: np.ndarray, V: np.ndarray) -> Pair:
    """Factor the target near U and V, change the basis and clip at zero. Keep that if nearer."""
    exact = target.least_squares(V)
    pair = _rotated(*_equal_norms(exact, target.T.least_squares(exact)), target.negligible)
    clipped = np.maximum(pair[0], 0), np.maximum(pair[1], 0)
    return min((U, V), clipped, key=lambda each: target.squared_distance(*each))


def _hals(engine: Engine, target: Target, U: np.ndarray, V: np.ndarray, rounds: int) -> Pair:
    """HALS (Cichocki and Phan), with momentum that is reset whenever the error rises."""
    ahead_u, ahead_v, distances, streak = U, V, [np.inf], 0
    while len(distances) <= rounds and _is_improving(target, distances):
        new_u = _hals_update(engine, target, ahead_u, ahead_v)
        new_v = _hals_update(engine, target.T, ahead_v, new_u)
        distance = target.squared_distance(new_u, new_v)
        if streak and distance > distances[-1]:
            ahead_u, ahead_v, streak, distance = U, V, 0, distances[-1]
        else:
            streak += 1
            weight = streak / (streak + 3)
            ahead_u, ahead_v = new_u + weight * (new_u - U), new_v + weight * (new_v - V)
            U, V = new_u, new_v
        distances.append(distance)
    return U, V


def _is_improving(target: Target, distances: list[float]) -> bool:
    now, before = distances[-1], distances[max(len(distances) - 1 - _WINDOW, 0)]
    return now > target.negligible and before >= now + _LEAST_GAIN * now + target.negligible


def _hals_update(engine: Engine, target: Target, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """u_j = max(0, (v_j T' - sum over i != j of (v_j v_i') u_i) / |v_j|^2), for the target T.

    U may start below zero. A component that is zero in V keeps its value in U, so it can recover.
    """
    gram = V @ V.T
    energy = np.maximum(gram.diagonal(), _LEAST_SQUARED_NORM)[:, None]
    crossing, others = V @ target.B.T / energy, np.eye(len(U)) - gram / energy
    out = np.empty_like(U)

    def improve(at: slice) -> None:
        block, aim = U[:, at].copy(), crossing @ target.A[:, at]
        for j in list(range(len(block))) * _PASSES:
            np.maximum(aim[j] + np.dot(others[j], block), 0, out=block[j])
        out[:, at] = block

    each_block(engine, improve, U)
    return out


def _rotated(U: np.ndarray, V: np.ndarray, negligible: float) -> Pair:
    """G U and G^-T V, for the k x k matrix G that minimises their squared negative entries.

    The product stays the same. If non-negative factors exist, Gauss-Newton steps on G find them in
    tens of rounds, where alternating least squares takes thousands. Each component should have
    equal norms in U and V. `negligible` is the sum of squares at which to stop.
    """
    left = _negative_squares(U, V)
    for _ in range(_NEWTON_ROUNDS if len(U) <= _CHEAP_RANK else _NEWTON_ROUNDS // 5):
        if left <= negligible:
            break
        step = _newton_step(U, V)
        for length in _STEP_LENGTHS:
            change = np.eye(len(U)) + length * step
            tried = change @ U, np.linalg.pinv(change).T @ V
            if (less := _negative_squares(*tried)) < (1 - _LEAST_NEWTON_GAIN * length) * left:
                break
        else:
            break
        (U, V), left = tried, less
    return U, V


def _negative_squares(*factors: np.ndarray) -> float:
    return sum(float(np.sum(factor[factor < 0] ** 2)) for factor in factors)


def _newton_step(U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The D for which the negative entries of U + D U and V - D' V have the least squares."""
    k = len(U)
    curvature, descent = np.zeros((k, k, k, k)), np.zeros((k, k))
    for j in range(k):
        in_u, in_v = (lines @ lines.T for lines in (U[:, U[j] < 0], V[:, V[j] < 0]))
        curvature[j, :, j, :] += in_u
        curvature[:, j, :, j] += in_v
        descent[j] -= in_u[j]
        descent[:, j] += in_v[j]
    # Leave out the diagonal, which only rescales the components.
    mixing = ~np.eye(k, dtype=bool)
    system, step = curvature[mixing][:, mixing], np.zeros((k, k))
    system.flat[:: len(system) + 1] += _DAMPING * np.trace(curvature.reshape(k * k, -1)) / k**2
    step[mixing] = np.linalg.solve(system, descent[mixing])
    return step
