"""The product that non-negative factors are to match."""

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

_LEAST_GAIN = 0.003  # the least gain, as a share of the squared distance plus the doubt
_ROUNDING = 1e-30

_SUM_FLOOR = 0.5  # of the mean line's sum: added to each, so that no faint, noisy line looks pure
_LARGEST_NEWTON_RANK = (
    32  # the highest rank k that is _rotated: a turn's equations have k^4 entries
)
ROUNDS = 300  # of the last descent

_WINDOW = 20  # rounds over which progress is judged
_PASSES = 6  # over the components of a block, while it is in cache
_LEAST_SQUARED_NORM = 1e-60  # the floor of a component's squared length, which is a divisor

_NEWTON_ROUNDS = 250
_CHEAP_RANK = 20  # above it, solving for the k x k unknowns takes most of a round
_DAMPING = 3e-4  # of the mean curvature
_STEP_LENGTHS = 0.5 ** np.arange(12)
_LEAST_NEWTON_GAIN = 1e-3  # the least gain of a full step, as a share of the squares below zero


class Target(NamedTuple):
    """A' B. Its components are orthogonal, and its largest singular value is 1."""

    A: np.ndarray
    B: np.ndarray
    squared_noise: float  # the squared distance by which it may itself be off

    @property
    def T(self) -> "Target":
        return self._replace(A=self.B, B=self.A)

    @property
    def negligible(self) -> float:
        """A squared distance that is not worth closing."""
        return _LEAST_GAIN * self.squared_noise + _ROUNDING

    def least_squares(self, V: np.ndarray) -> np.ndarray:
        """The U, of any sign, for which U' V is nearest."""
        return np.linalg.pinv(V @ V.T, hermitian=True) @ (V @ self.B.T) @ self.A

    def squared_distance(self, U: np.ndarray, V: np.ndarray) -> float:
        """Of U' V, along the components of B and across them, so that nothing large cancels."""
        sizes = lengths(self.B)[:, None]
        along = self.B @ V.T / sizes
        across = V - (along / sizes).T @ self.B
        inside = along @ U - sizes * self.A
        return float(np.vdot(inside, inside) + np.vdot(U @ U.T, across @ across.T))


def leading_components(problem: Problem, state: State, count: int, rounds: int = ROUNDS) -> Factors:
    """The strongest of an unbounded fit, _rotated into as many non-negative ones."""
    factors, schedule = state.factors, state.schedule
    freedom = problem.exact_share * math.prod(problem.survey.lines)
    noise = SIGMA_PER_MAD * schedule.residuals.noise * math.sqrt(freedom)
    leading = factors.with_components(factors.rows[:count], factors.columns[:count])
    uncertainty = math.hypot(noise, *schedule.singular[count:])
    return nearest_nonnegative(
        problem.engine, leading, uncertainty, given_start(problem, factors), rounds
    )


def impose_bound(problem: Problem, state: State) -> State:
    """The annealing goes on from the size of the residuals that the bound leaves."""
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
    """`noise` is the norm by which the product of `factors` is itself in doubt.

    If `like` has non-negative parts, they are the start and keep their order. Otherwise the
    strongest comes first.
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
    # Within the noise, a turn would give up the parts of the start for nothing.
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
    """A start whose parts are lines of the long side: the corners of their hull, at equal sums.

    Many parts fit equally well. These are the ones that occur, as pure pixels do in a scene.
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
    """The target itself, in a basis near that of U and V, _rotated and then clipped."""
    exact = target.least_squares(V)
    pair = _rotated(*_equal_norms(exact, target.T.least_squares(exact)), target.negligible)
    clipped = np.maximum(pair[0], 0), np.maximum(pair[1], 0)
    return min((U, V), clipped, key=lambda each: target.squared_distance(*each))


def _hals(engine: Engine, target: Target, U: np.ndarray, V: np.ndarray, rounds: int) -> Pair:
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
    """U may start below zero. A component that is zero in V stays in U, and so can come back."""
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
    """Each component should be as long in U as in V. `negligible` is a sum of squares."""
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
    # The diagonal would only shrink one factor at the other's cost.
    mixing = ~np.eye(k, dtype=bool)
    system, step = curvature[mixing][:, mixing], np.zeros((k, k))
    system.flat[:: len(system) + 1] += _DAMPING * np.trace(curvature.reshape(k * k, -1)) / k**2
    step[mixing] = np.linalg.solve(system, descent[mixing])
    return step
