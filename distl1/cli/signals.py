"""SIGINT and SIGTERM both unwind a command, so that it saves its work and stops its workers."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# For long jobs to poll: an exception from a handler is lost if it lands in a finalizer.
stop_requested = threading.Event()


@contextmanager
def stop_on_signals() -> Iterator[list[int]]:
    """Give the list of the signals received so far."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        stop_requested.set()
        logging.disable()  # Dask would log a traceback for each task that is dropped.
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        stop_requested.clear()
        for number, handler in previous.items():
            signal.signal(number, handler)
