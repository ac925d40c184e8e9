import numpy as np
import pytest

import distl1
from tests.problems import corrupted

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.ConvergenceWarning")


def lemma_1(e, u):
    labels = sorted(range(len(e)), key=lambda i: e[i] / u[i])
    gamma = [u[labels[:i]].sum() - u[labels[i:]].sum() for i in range(len(e) + 1)]
    best = labels[next(i for i, a in enumerate(gamma) if a >= 0) - 1]
    return e[best] / u[best]


def theorem_2(e, u):
    nonzero = u != 0
    sign = np.sign(u[nonzero])
    return lemma_1(sign * e[nonzero], sign * u[nonzero])


def algorithm_2(X, W, U, V, sweeps):
    U, V = U.copy(), V.copy()
    for _ in range(sweeps):
        for i in range(U.shape[1]):
            E = X - np.delete(U, i, 1) @ np.delete(V, i, 1).T
            V[:, i] = [theorem_2(w * e, w * U[:, i]) for w, e in zip(W.T, E.T, strict=True)]
            U[:, i] = [theorem_2(w * e, w * V[:, i]) for w, e in zip(W, E, strict=True)]
    return U, V


@pytest.mark.parametrize("mask", ["none", "binary", "weights"])
@pytest.mark.parametrize("seed", range(5))
def test_dc_is_the_papers_algorithm(seed, mask):
    rng = np.random.default_rng(seed)
    d, n = rng.integers(12, 25, 2)
    X, _ = corrupted((d, n), 3, noise=0.1, seed=seed)
    W = np.ones((d, n)) if mask == "none" else 1.0 * (rng.random((d, n)) < 0.8)
    if mask == "weights":
        W *= rng.uniform(0.1, 3, W.shape)
    start = rng.standard_normal((d, 3)), rng.standard_normal((n, 3))

    given = None if mask == "none" else W
    fit = distl1.factorize(X, 3, mask=given, method="dc", init=start, max_iter=4, tol=0)
    U, V = algorithm_2(X, W, *start, sweeps=4)
    np.testing.assert_allclose(fit.U, U, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(fit.V, V, rtol=1e-8, atol=1e-10)
    assert fit.objective == pytest.approx(np.abs(W * (X - U @ V.T)).sum())


@pytest.mark.parametrize("center", [None, "rows", "columns"])
@pytest.mark.parametrize("seed", range(8))
def test_objective_never_rises(seed, center):
    X, _ = corrupted((40, 30), 3, missing=0.2, noise=0.05 * (seed % 2), seed=seed)
    history = distl1.factorize(X, 3, method="dc", center=center, seed=seed, max_iter=40).history
    assert len(history) > 3
    assert (np.diff(history) <= 1e-12 * history[0]).all()
