import numpy as np
import pytest

from distl1.core.panels import Panel
from distl1.core.sampling import lines_in, stratified


@pytest.mark.parametrize(("size", "count"), [(10, 10), (1000, 7), (10**9, 64)])
def test_a_stratified_sample_has_one_index_from_each_stratum(size, count):
    edges = [i * size // count for i in range(count + 1)]
    assert np.searchsorted(edges, stratified(size, count), "right").tolist() == [
        *range(1, count + 1)
    ]


def test_a_stratified_sample_does_not_follow_the_width_of_a_picture():
    assert len(set(stratified(100 * 100, 100) % 100)) > 50


def test_a_panel_finds_its_own_lines():
    panel = Panel(side="rows", start=4, values=np.ones((3, 2)), weights=None)
    assert lines_in(panel, np.array([3, 4, 6, 7])).tolist() == [0, 2]
