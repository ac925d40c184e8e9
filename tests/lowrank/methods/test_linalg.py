import numpy as np
import pytest

import distl1
from distl1.lowrank.methods.linalg import gram_matrix, order_statistics, product
from tests.execution.tools import engine_for
from tests.problems import corrupted, error


@pytest.mark.parametrize("lines", [1, 8192, 20001])
def test_work_in_blocks_equals_numpy(lines):
    rng = np.random.default_rng(lines)
    factor, matrix = rng.standard_normal((4, lines)), rng.standard_normal((4, 4))
    expected = matrix @ factor
    with engine_for(np.ones((600, 600))) as engine:
        np.testing.assert_allclose(gram_matrix(engine, factor), factor @ factor.T, atol=1e-9)
        np.testing.assert_allclose(product(engine, matrix, factor), expected, atol=1e-12)
        assert product(engine, matrix, factor, in_place=True) is factor
    np.testing.assert_allclose(factor, expected, atol=1e-12)


def test_a_long_factor_does_not_depend_on_the_threads(monkeypatch):
    X, truth = corrupted((20001, 40), 2, missing=0.1, noise=0.01)
    W, fits = np.random.default_rng(0).uniform(0.5, 2, X.shape), []
    for threads in "13":
        monkeypatch.setenv("DISTL1_THREADS", threads)
        fits.append(distl1.factorize(X, 2, mask=W))
    np.testing.assert_array_equal(fits[0].U, fits[1].U)
    assert error(fits[0].U @ fits[0].V.T, truth) < 1e-4
    residual = np.abs(W * (X - fits[0].U @ fits[0].V.T))
    np.testing.assert_allclose(
        fits[0].column_scores, np.nansum(residual, 0) / (W * (X == X)).sum(0)
    )


@pytest.mark.parametrize("count", [9, 30_000])
def test_order_statistics_equal_those_of_the_sorted_sample(count):
    sizes = abs(np.random.default_rng(0).standard_cauchy(count)).round(2)
    sizes[:3] = np.inf, 1e-310, 0
    ranks = [0, count - 1, *range(1, count, count // 7)]
    assert order_statistics(sizes, ranks) == np.sort(sizes)[ranks].tolist()
