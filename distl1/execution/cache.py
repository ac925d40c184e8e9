"""Decoded panels that stay in memory from one step to the next."""

import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from distl1.panels import Panel, Side


def _size(panel: Panel) -> int:
    return panel.values.nbytes * (1 if panel.weights is None else 2)


@dataclass
class _JobCache:
    room: int
    reserved: int
    used: int = 0
    panels: dict[tuple[Side, int], Panel] = field(default_factory=dict)

    def drop(self, key: tuple[Side, int]) -> None:
        self.used -= _size(self.panels.pop(key))


class PanelCache:
    """One budget, shared evenly by the jobs that want more than their share.

    A job keeps the panels that it read first and streams the rest. Every step scans all panels, so
    evicting the least recently used would evict each one just before it is needed.
    """

    def __init__(self, has_headroom: Callable[[], bool] = lambda: True) -> None:
        self._jobs: dict[str, _JobCache] = {}
        self._lock = threading.Lock()
        self._has_headroom = has_headroom

    def open(self, job: str, room: int, reserved: int = 0) -> None:
        """`room` is what the job could cache alone; `reserved` is what its factors take."""
        with self._lock:
            self._jobs.setdefault(job, _JobCache(room=room, reserved=reserved))
            while self._free() < 0 and (largest := self._largest()).panels:
                largest.drop(next(reversed(largest.panels)))

    def close(self, job: str) -> None:
        with self._lock:
            self._jobs.pop(job, None)

    def usage(self) -> dict[str, int]:
        with self._lock:
            return {job: cache.used for job, cache in self._jobs.items()}

    def get(self, job: str, side: Side, index: int, read: Callable[[Side, int], Panel]) -> Panel:
        cache = self._jobs.get(job)
        if cache and (kept := cache.panels.get((side, index))):
            return kept
        panel = read(side, index)
        with self._lock:
            cache = self._jobs.get(job)
            if cache and (side, index) not in cache.panels and self._admit(cache, _size(panel)):
                cache.panels[side, index] = panel
                cache.used += _size(panel)
        return panel

    def retain(self, job: str, side: Side, indices: Collection[int]) -> None:
        """Drop the panels of this side that have moved to another worker."""
        with self._lock:
            if cache := self._jobs.get(job):
                for key in [k for k in cache.panels if k[0] == side and k[1] not in indices]:
                    cache.drop(key)

    def _admit(self, cache: _JobCache, size: int) -> bool:
        while self._free() < size:
            largest = self._largest()
            last = next(reversed(largest.panels), None)
            if last is None or largest.used - _size(largest.panels[last]) < cache.used + size:
                return False
            largest.drop(last)
        return self._has_headroom()

    def _free(self) -> int:
        caches = self._jobs.values()
        taken = sum(cache.used + cache.reserved for cache in caches)
        return min(cache.room + cache.reserved for cache in caches) - taken

    def _largest(self) -> _JobCache:
        return max(self._jobs.values(), key=lambda cache: cache.used)
