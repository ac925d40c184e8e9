"""Small linear algebra on the factors, done on the driver."""

import numpy as np

from distl1.methods.problem import OTHER, Factors
from distl1.panels import SIDES, Side

_TINY = 1e-300


def whitening(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the Gram matrix of a factor A: T that makes T @ A orthonormal, and T's inverse."""
    # Equal lengths first: a Gram matrix squares the ratio between its components.
    lengths = np.sqrt(np.maximum(gram.diagonal(), _TINY))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    roots = np.sqrt(np.maximum(values, 1e-14))
    return (vectors / roots).T / lengths, vectors * roots * lengths[:, None]


def balancing(factors: Factors, center: Side | None) -> tuple[Factors, np.ndarray]:
    """Matrices that make the components orthogonal and as long in U as in V; the singular values.

    The product stays as it is. With an offset, the components' means move into it.
    """
    k = len(factors["rows"]) - (center is not None)
    parts = {side: factors[side][:k] if side == center else factors[side] for side in SIDES}
    gram = {side: part @ part.T for side, part in parts.items()}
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


def transformed(change: Factors, factors: Factors) -> Factors:
    return {side: change[side] @ factors[side] for side in SIDES}


def lengths(factor: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", factor, factor), _TINY))


def stacked(top: Factors, bottom: Factors) -> Factors:
    if not len(bottom["rows"]):
        return top
    return {side: np.vstack([top[side], bottom[side]]) for side in SIDES}
