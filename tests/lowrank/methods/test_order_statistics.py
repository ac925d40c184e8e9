import numpy as np
import pytest

from distl1.lowrank.methods.order_statistics import ranked


@pytest.mark.parametrize("count", [9, 30_000])
def test_ranked_is_a_look_into_the_sorted_sample(count):
    sizes = abs(np.random.default_rng(0).standard_cauchy(count)).round(2)
    sizes[:3] = np.inf, 1e-310, 0
    ranks = [0, count - 1, *range(1, count, count // 7)]
    assert ranked(sizes, ranks) == np.sort(sizes)[ranks].tolist()
