from itertools import product

import numpy as np
import pytest

from distl1.kernels import patches


@pytest.mark.parametrize("seed", range(20))
def test_a_chain_gets_the_labels_of_least_cost(seed):
    evidence = np.random.default_rng(seed).normal(0, 2, (10, 1)).astype(np.float32)
    labels = np.array(list(product([0, 1], repeat=10)))
    best = labels[np.argmin(1.5 * abs(np.diff(labels)).sum(axis=1) - labels @ evidence[:, 0])]
    border = np.float32(1.5)
    np.testing.assert_array_equal(
        (evidence + patches.along_columns(evidence, border) > 0)[:, 0], best
    )
    for shape in ((1, 10, 1), (1, 1, 10)):
        picture = evidence.reshape(shape)
        found, cost = patches.in_pictures(picture, 0 * picture, border, np.float32(1), 2)
        np.testing.assert_array_equal(found.ravel(), best)
        assert cost[0] == pytest.approx(
            1.5 * abs(np.diff(best)).sum() + (1 - best) @ evidence[:, 0], abs=1e-4
        )
