"""Non-negative factors whose product is nearest to that of given ones, by least squares."""

import numpy as np

from distl1.core.panels import SIDES, Engine
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.balancing import balance, evening_ratios, lengths, product
from distl1.lowrank.methods.nonnegative.alternating import PATIENCE, descend
from distl1.lowrank.methods.nonnegative.target import Pair, Target
from distl1.lowrank.methods.nonnegative.turning import turned

_FAINT = 0.5  # of the mean line's sum: added to each, so that no faint, noisy line looks pure
_LARGEST_TURN = 32  # the highest rank k that is turned: a turn's equations have k^4 entries
ROUNDS = 300  # of the last descent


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
    target = Target(A=A, B=B, doubt=(noise / unit**2) ** 2)

    like = like if like and _is_nonnegative(like) and _is_alive(like) else None
    U, V = _evened(*((like.rows / unit, like.columns / unit) if like else _purest_lines(target)))
    U, V = descend(engine, target, U, V, PATIENCE)
    # Within the noise, a turn would give up the parts of the start for nothing.
    if len(U) <= _LARGEST_TURN and target.squared_distance(U, V) > target.doubt:
        U, V = _turned_if_nearer(target, U, V)
    U, V = _evened(*descend(engine, target, U, V, rounds))
    order = slice(None) if like else np.argsort(-lengths(U) * lengths(V), kind="stable")
    return Factors(rows=U[order] * unit, columns=V[order] * unit)


def _is_nonnegative(factors: Factors) -> bool:
    return all(factors[side].min() >= 0 for side in SIDES)


def _is_alive(factors: Factors) -> bool:
    return all(factors[side].any(axis=1).all() for side in SIDES)


def _evened(U: np.ndarray, V: np.ndarray) -> Pair:
    ratios = evening_ratios(*(np.einsum("ij,ij->i", each, each) for each in (U, V)))[:, None]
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
    left, purest = A * lengths(B)[:, None] / (sums + (_FAINT * sums.mean() or 1.0)), []
    for _ in range(len(A)):
        distances = lengths(left.T)
        purest.append(line := np.argmax(distances))
        direction = left[:, line] / distances[line]
        left -= np.outer(direction, direction @ left)
    lines = A[:, purest].T @ B
    parts = np.where(lines.max(axis=1, keepdims=True) > 0, np.maximum(lines, 0), -lines)
    return np.maximum(target.least_squares(parts), 0), parts


def _turned_if_nearer(target: Target, U: np.ndarray, V: np.ndarray) -> Pair:
    """The target itself, in a basis near that of U and V, turned and then clipped."""
    exact = target.least_squares(V)
    pair = turned(*_evened(exact, target.T.least_squares(exact)), target.negligible)
    clipped = np.maximum(pair[0], 0), np.maximum(pair[1], 0)
    return min((U, V), clipped, key=lambda each: target.squared_distance(*each))
