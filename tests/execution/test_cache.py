"""Jobs that share a worker share one budget."""

import numpy as np

from distl1.execution.cache import PanelCache
from distl1.execution.dispatcher import balance
from distl1.panels import Panel


def scan(cache, job, count=10):
    """Go through panels of 100 bytes, and return those that had to be read."""
    missed = []

    def read(side, index):
        missed.append(index)
        return Panel(side, index, np.zeros((1, 25), "f4"), None)

    for index in range(count):
        assert cache.get(job, "rows", index, read).start == index
    return missed


def test_two_jobs_settle_on_even_shares_and_the_survivor_gets_all():
    cache = PanelCache()
    cache.open("a", 600)
    scan(cache, "a")
    assert scan(cache, "a") == [6, 7, 8, 9]
    cache.open("b", 600)
    scan(cache, "b")
    assert scan(cache, "a") == scan(cache, "b") == list(range(3, 10))
    cache.close("a")
    scan(cache, "b")
    assert cache.usage() == {"b": 600}


def test_a_job_with_large_factors_or_tasks_gets_its_room_at_once():
    cache = PanelCache()
    cache.open("a", 900, reserved=100)
    scan(cache, "a")
    cache.open("b", 300, reserved=200)
    assert cache.usage() == {"a": 200, "b": 0}


def test_nothing_is_kept_without_headroom_or_for_a_job_that_has_ended():
    cache = PanelCache(has_headroom=lambda: False)
    cache.open("a", 600)
    scan(cache, "a"), scan(cache, "b")
    assert cache.usage() == {"a": 0}


def test_panels_that_moved_away_are_dropped():
    cache = PanelCache()
    cache.open("a", 1000)
    scan(cache, "a", 4)
    cache.retain("a", "rows", {0, 1})
    assert scan(cache, "a", 4) == [2, 3]


def test_panels_move_as_little_as_possible():
    owners = [None] * 6
    balance(owners, {"a": 1, "b": 1})
    assert "".join(owners) == "aaabbb"
    balance(owners, {"a": 1, "b": 1, "c": 1})
    assert "".join(owners) == "aacbbc"
    balance(owners, {"b": 2, "c": 1})
    assert "".join(owners) == "bbcbbc"
