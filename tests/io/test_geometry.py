"""What the models are told of an input: its real times, and its picture's shape and spacing."""

import numpy as np
import pytest

from distl1.io.inputs.geometry import geometry_of
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout


def test_cf_times_become_seconds_and_longitudes_shrink_with_the_latitude():
    coords = {
        "time": Coordinate(("time",), np.array([0, 6]), {"units": "hours since 1970-01-02 01:00"}),
        "lat": Coordinate(("lat",), np.array([59.9, 60.0, 60.1])),
        "lon": Coordinate(("lon",), 0.1 * np.arange(5)),
    }
    found = geometry_of(Layout((2, 3, 5), 0, tuple(coords), coords), "time")
    assert found.time.dated and found.time.positions.tolist() == [25 * 3600, 31 * 3600]
    assert found.picture.spacing == pytest.approx((0.1, 0.05), rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "picture"),
    [((9, 6, 8), (1, 6, 8, 1)), ((9, 6, 8, 3), (1, 6, 8, 3)), ((9, 2, 6, 8), (2, 6, 8, 1))],
)
def test_a_picture_has_its_planes_before_it_and_its_colours_after(shape, picture):
    assert geometry_of(Layout(shape, 0), None).picture.shape == picture
