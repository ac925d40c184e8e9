"""Decoded panels that stay in memory from one step to the next."""

import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from distl1.panels import Panel, Side


def _size(panel: Panel) -> int:
    return panel.values.nbytes * (1 if panel.weights is None else 2)


@dataclass
class _Shelf:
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
        self._shelves: dict[str, _Shelf] = {}
        self._lock = threading.Lock()
        self._has_headroom = has_headroom

    def open(self, job: str, room: int, reserved: int = 0) -> None:
        """`room` is what the job could cache alone; `reserved` is what its factors take."""
        with self._lock:
            self._shelves.setdefault(job, _Shelf(room, reserved))
            while self._free() < 0 and (largest := self._largest()).panels:
                largest.drop(next(reversed(largest.panels)))

    def close(self, job: str) -> None:
        with self._lock:
            self._shelves.pop(job, None)

    def usage(self) -> dict[str, int]:
        with self._lock:
            return {job: shelf.used for job, shelf in self._shelves.items()}

    def get(self, job: str, side: Side, index: int, read: Callable[[Side, int], Panel]) -> Panel:
        shelf = self._shelves.get(job)
        if shelf and (kept := shelf.panels.get((side, index))):
            return kept
        panel = read(side, index)
        with self._lock:
            shelf = self._shelves.get(job)
            if shelf and (side, index) not in shelf.panels and self._admit(shelf, _size(panel)):
                shelf.panels[side, index] = panel
                shelf.used += _size(panel)
        return panel

    def retain(self, job: str, side: Side, indices: Collection[int]) -> None:
        """Drop the panels of this side that have moved to another worker."""
        with self._lock:
            if shelf := self._shelves.get(job):
                for key in [k for k in shelf.panels if k[0] == side and k[1] not in indices]:
                    shelf.drop(key)

    def _admit(self, shelf: _Shelf, size: int) -> bool:
        while self._free() < size:
            largest = self._largest()
            last = next(reversed(largest.panels), None)
            if last is None or largest.used - _size(largest.panels[last]) < shelf.used + size:
                return False
            largest.drop(last)
        return self._has_headroom()

    def _free(self) -> int:
        shelves = self._shelves.values()
        taken = sum(shelf.used + shelf.reserved for shelf in shelves)
        return min(shelf.room + shelf.reserved for shelf in shelves) - taken

    def _largest(self) -> _Shelf:
        return max(self._shelves.values(), key=lambda shelf: shelf.used)
