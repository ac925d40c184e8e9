"""Never edit a stored listing: what a release has offered keeps working."""

from pathlib import Path

from tests.legacy.public_surface import listing


def test_nothing_that_release_0_1_offered_is_lost():
    released = Path(__file__).with_name("public-0.1.txt").read_text().splitlines()
    assert sorted(set(released) - listing()) == []
