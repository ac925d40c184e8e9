"""Small linear algebra on the factors, and order statistics. All of it runs on the driver."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.panels import OTHER, SIDES, Engine, Result, Side
from distl1.lowrank.factors import Factors

_TINY = 1e-300
_BLOCK_LINES = 2**13  # Fixed, so that a sum does not depend on the number of threads.

_SORTED_UP_TO = 2**12
_DROPPED_BITS = 48  # The exponent and four more bits remain, which sort as the numbers do.


def each_block(
    engine: Engine, function: Callable[[slice], Result], factor: np.ndarray
) -> list[Result]:
    """Apply `function` to slices of a factor's lines, on the engine's threads."""
    if (lines := factor.shape[1]) <= _BLOCK_LINES:
        return [function(slice(None))]
    blocks = [slice(at, at + _BLOCK_LINES) for at in range(0, lines, _BLOCK_LINES)]
    return engine.each(function, blocks)


def gram_matrix(
    engine: Engine, factor: np.ndarray, about: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """A A', or with `about` = (m, sqrt(w)) the weighted scatter sum_j w_j (a_j - m)(a_j - m)'."""

    def of_block(at: slice) -> np.ndarray:
        block = (
            factor[:, at] if about is None else (factor[:, at] - about[0][:, None]) * about[1][at]
        )
        block = contiguous(block)
        return np.dot(block, block.T)  # For a result this small, `@` would keep the GIL.

    return reduce(np.add, each_block(engine, of_block, factor))


def product(
    engine: Engine, matrix: np.ndarray, factor: np.ndarray, *, in_place: bool = False
) -> np.ndarray:
    """A square matrix times a factor."""
    out = factor if in_place else np.empty(factor.shape)

    def fill(at: slice) -> None:
        out[:, at] = matrix @ factor[:, at]

    each_block(engine, fill, factor)
    return out


def whitening(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From A A', the T that makes the rows of T A orthonormal, and the inverse of T.

    It also takes a stack of Gram matrices, which saves calls.
    """
    # Normalise the diagonal first, since a Gram matrix squares the condition number.
    lengths = np.sqrt(np.maximum(gram.diagonal(0, -2, -1), _TINY))[..., None]
    values, vectors = np.linalg.eigh(gram / lengths.mT / lengths)
    roots = np.sqrt(np.maximum(values, 1e-14))[..., None, :]
    return (vectors / roots / lengths).mT, vectors * roots * lengths


def leverage_scores(engine: Engine, factor: np.ndarray) -> np.ndarray:
    """The diagonal of the hat matrix A' (A A')^-1 A, for A = `factor`."""
    whiten, _ = whitening(gram_matrix(engine, factor))
    return np.square(whiten @ factor).sum(axis=0)


class Balance(NamedTuple):
    """A change of basis for each factor that leaves their product as it is."""

    change: dict[Side, np.ndarray]
    singular: np.ndarray  # the singular values of U V'

    def applied(self, engine: Engine, factors: Factors, overwrite: Side | None = None) -> Factors:
        """The side `overwrite` is changed in place, so no engine or snapshot may have seen it."""
        for side, change in self.change.items():
            changed = product(engine, change, factors[side], in_place=side == overwrite)
            factors = factors.with_side(side, changed)
        return factors


def balance(engine: Engine, factors: Factors) -> Balance:
    """The basis in which U = P sqrt(S) and V = Q sqrt(S), for the SVD U V' = P S Q'.

    If there are offsets, they absorb the means of the components.
    """
    k = factors.rank
    gram = {side: gram_matrix(engine, factors[side]) for side in SIDES}
    change = {side: np.eye(len(gram[side])) for side in SIDES}
    inner = {side: gram[side][:k, :k] for side in SIDES}
    for side in factors.centered:
        other, ones = OTHER[side], factors.offset_index(side)
        means = gram[other][:k, ones] / gram[other][ones, ones]
        inner[other] = inner[other] - np.outer(means, gram[other][:k, ones])
        remove, absorb = np.eye(len(gram[side])), np.eye(len(gram[side]))
        remove[:k, ones], absorb[ones, :k] = -means, means
        change[other], change[side] = remove @ change[other], absorb @ change[side]
    whiten, restore = whitening(np.array([inner[side] for side in SIDES]))
    left, singular, right = np.linalg.svd(restore[0].T @ restore[1])
    singular = _positive(singular)
    roots = np.sqrt(singular)[:, None]
    change["rows"][:k] = roots * left.T @ whiten[0] @ change["rows"][:k]
    change["columns"][:k] = roots * right @ whiten[1] @ change["columns"][:k]
    return Balance(change=change, singular=singular)


def rescaling(engine: Engine, factors: Factors) -> Balance:
    """Give each component equal norms in U and V. Unlike `balance`, this keeps every sign."""
    grams = [gram_matrix(engine, factors[side]) for side in SIDES]
    ratios = balancing_ratios(*(gram.diagonal() for gram in grams))
    restore_u, restore_v = whitening(np.array(grams))[1]
    singular = _positive(np.linalg.svd(restore_u.T @ restore_v, compute_uv=False))
    change: dict[Side, np.ndarray] = {"rows": np.diag(ratios), "columns": np.diag(1 / ratios)}
    return Balance(change=change, singular=singular)


def balancing_ratios(in_u: np.ndarray, in_v: np.ndarray) -> np.ndarray:
    """sqrt(|v| / |u|) from the squared norms: multiply u and divide v by it. 1 if either is 0."""
    both = (in_u > 0) & (in_v > 0)
    return np.divide(in_v**0.25, in_u**0.25, out=np.ones(len(both)), where=both)


def _positive(singular: np.ndarray) -> np.ndarray:
    return np.maximum(singular, max(1e-17 * singular[0], _TINY))


def lengths(factor: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each component, floored above zero."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", factor, factor), _TINY))


def order_statistics(sizes: np.ndarray, ranks: list[int]) -> list[float]:
    """np.sort(sizes)[ranks], for float64 that are not negative. Only each one's bin is sorted."""
    if len(sizes) <= _SORTED_UP_TO:
        return np.sort(sizes)[ranks].tolist()
    bins = sizes.view(np.int64) >> _DROPPED_BITS
    bins -= bins.min()
    ends = np.bincount(bins).cumsum()
    return [
        float(np.sort(sizes[bins == found])[rank - ends[found]])
        for rank, found in zip(ranks, ends.searchsorted(ranks, side="right"), strict=True)
    ]
