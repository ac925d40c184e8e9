"""This process's threads, and how anything that waits notices a cancel."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import islice

import numpy as np

from distl1.core.errors import Cancelled
from distl1.core.panels import Item, Named, Result, join, named_like

POLL_SECONDS = 0.05
_PARALLEL_JOIN_BYTES = 2**21
_AHEAD = 4  # results for each thread that may wait for their turn


def check_cancel(cancel: threading.Event | None) -> None:
    if cancel is not None and cancel.is_set():
        raise Cancelled("the job was cancelled")


class Threads:
    """A pool that answers to `cancel`, and stays out of the way when it has one thread."""

    def __init__(self, count: int, cancel: threading.Event | None) -> None:
        self._pool = ThreadPoolExecutor(count, "distl1") if count > 1 else None
        self._cancel, self._window = cancel, _AHEAD * count

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        if self._pool is None:
            for item in items:
                check_cancel(self._cancel)
                yield function(item)
            return
        submitted = (self._pool.submit(function, item) for item in items)
        futures = deque(islice(submitted, self._window))
        try:
            while futures:
                check_cancel(self._cancel)
                if wait([futures[0]], POLL_SECONDS).done:
                    futures.extend(islice(submitted, 1))
                    yield futures.popleft().result()
        finally:
            for future in futures:
                future.cancel()

    def join(self, parts: list[Named]) -> Named:
        """`panels.join`, with the copying shared out where there is much of it."""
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

        list(self.map(place, range(len(parts))))
        return named_like(parts[0], joined)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
