"""Never edit a stored listing: what a release has offered keeps working."""

from pathlib import Path

import pytest

from tests.legacy.public_surface import listing


@pytest.fixture(scope="module")
def offered():
    return listing()


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_nothing_that_a_release_offered_is_lost(offered, release):
    released = Path(__file__).with_name(f"public-{release}.txt").read_text().splitlines()
    assert sorted(set(released) - offered) == []
