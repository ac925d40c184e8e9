"""Run kernels on this process's threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from distl1.execution.cache import PanelCache
from distl1.execution.engine import POLL_SECONDS, PanelEngine, check_cancel, for_kernel, lines_of
from distl1.execution.feed import Feed
from distl1.execution.plan import Plan
from distl1.panels import Kernel, Outputs, Side, join

Item = TypeVar("Item")
Result = TypeVar("Result")

_JOB = "job"
_PARALLEL_JOIN_BYTES = 2**21


class Threads:
    """A pool that answers to `cancel`, and stays out of the way when it has one thread."""

    def __init__(self, count: int, cancel: threading.Event | None) -> None:
        self._pool = ThreadPoolExecutor(count, "distl1") if count > 1 else None
        self._cancel = cancel

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        if self._pool is None:
            for item in items:
                check_cancel(self._cancel)
                yield function(item)
            return
        futures = [self._pool.submit(function, item) for item in items]
        try:
            for future in futures:
                check_cancel(self._cancel)
                while not wait([future], POLL_SECONDS).done:
                    check_cancel(self._cancel)
                yield future.result()
        finally:
            for future in futures:
                future.cancel()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


class ThreadEngine(PanelEngine):
    def __init__(self, feed: Feed, plan: Plan, cancel: threading.Event | None) -> None:
        self.shape = plan.shape
        self._feed = feed
        self._threads = Threads(plan.threads, cancel)
        self._cache = PanelCache()
        self._cache.open(_JOB, plan.cache)

    def map(
        self,
        side: Side,
        kernel: Kernel,
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Outputs:
        cuts, fixed = self._feed.cuts[side], for_kernel(fixed)

        def run(index: int) -> Outputs:
            panel = self._cache.get(_JOB, side, index, self._feed.read)
            return kernel(panel, lines_of(own, cuts[index], cuts[index + 1]), fixed, *options)

        return self._join(list(self._threads.map(run, range(len(cuts) - 1))))

    def _join(self, parts: list[Outputs]) -> Outputs:
        if len(parts) == 1 or len(parts) * sum(a.nbytes for a in parts[0]) < _PARALLEL_JOIN_BYTES:
            return join(parts)
        edges = np.cumsum([[0] * len(parts[0])] + [[a.shape[-1] for a in p] for p in parts], axis=0)
        joined = tuple(
            np.empty((*first.shape[:-1], total), first.dtype)
            for first, total in zip(parts[0], edges[-1], strict=True)
        )

        def place(index: int) -> None:
            for whole, part, a, b in zip(joined, parts[index], *edges[index:][:2], strict=True):
                whole[..., a:b] = part

        list(self._threads.map(place, range(len(parts))))
        return joined

    def close(self) -> None:
        self._threads.close()
        self._cache.close(_JOB)
