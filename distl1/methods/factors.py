"""Small linear algebra on the factors, done on the driver."""

import numpy as np

from distl1.methods.problem import OTHER, Factors
from distl1.panels import SIDES, Engine, Side

_TINY = 1e-300
_BLOCK_LINES = 2**13  # Fixed, so that a sum does not depend on the number of threads.


def _blocks(factor: np.ndarray) -> list[slice]:
    return [slice(at, at + _BLOCK_LINES) for at in range(0, factor.shape[1], _BLOCK_LINES)]


def gram_matrix(engine: Engine, factor: np.ndarray) -> np.ndarray:
    def of_block(at: slice) -> np.ndarray:
        block = np.ascontiguousarray(factor[:, at])
        return np.dot(block, block.T)  # For a result this small, `@` would keep the GIL.

    if factor.shape[1] <= _BLOCK_LINES:
        return factor @ factor.T
    return np.sum(engine.each(of_block, _blocks(factor)), axis=0)


def product(
    engine: Engine, matrix: np.ndarray, factor: np.ndarray, *, in_place: bool = False
) -> np.ndarray:
    """A square matrix times a factor."""
    out = factor if in_place else np.empty(factor.shape)

    def fill(at: slice) -> None:
        out[:, at] = matrix @ factor[:, at]

    if factor.shape[1] <= _BLOCK_LINES:
        fill(slice(None))
    else:
        engine.each(fill, _blocks(factor))
    return out


def whitening(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the Gram matrix of a factor A: T that makes T @ A orthonormal, and T's inverse."""
    # Equal lengths first: a Gram matrix squares the ratio between its components.
    lengths = np.sqrt(np.maximum(gram.diagonal(), _TINY))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    roots = np.sqrt(np.maximum(values, 1e-14))
    return (vectors / roots).T / lengths, vectors * roots * lengths[:, None]


def balancing(engine: Engine, factors: Factors, center: Side | None) -> tuple[Factors, np.ndarray]:
    """Matrices that make the components orthogonal and as long in U as in V; the singular values.

    The product stays as it is. With an offset, the components' means move into it.
    """
    k = len(factors["rows"]) - (center is not None)
    parts = {side: factors[side][:k] if side == center else factors[side] for side in SIDES}
    gram = {side: gram_matrix(engine, part) for side, part in parts.items()}
    if center:
        full = gram[OTHER[center]]
        means = full[:k, k] / full[k, k]
        gram[OTHER[center]] = full[:k, :k] - np.outer(means, full[:k, k])
    whiten_u, restore_u = whitening(gram["rows"])
    whiten_v, restore_v = whitening(gram["columns"])
    left, singular, right = np.linalg.svd(restore_u.T @ restore_v)
    singular = np.maximum(singular, max(1e-17 * singular[0], _TINY))
    roots = np.sqrt(singular)[:, None]
    change: Factors = {"rows": roots * left.T @ whiten_u, "columns": roots * right @ whiten_v}
    if center:
        ones, offset = np.eye(k + 1), np.eye(k + 1)
        ones[:k, :k], offset[:k, :k] = change[OTHER[center]], change[center]
        ones[:k, k], offset[k, :k] = -ones[:k, :k] @ means, means
        change = {OTHER[center]: ones, center: offset}
    return change, singular


def transformed(
    engine: Engine, change: Factors, factors: Factors, spent: Side | None = None
) -> Factors:
    """The factor of the side `spent` is overwritten: no engine or snapshot may have seen it."""
    return {s: product(engine, change[s], factors[s], in_place=s == spent) for s in SIDES}


def lengths(factor: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", factor, factor), _TINY))


def stacked(top: Factors, bottom: Factors) -> Factors:
    if not len(bottom["rows"]):
        return top
    return {side: np.vstack([top[side], bottom[side]]) for side in SIDES}
