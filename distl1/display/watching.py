"""The arguments `progress` and `cancel`, by which a caller follows a job and stops it."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from distl1.core.errors import InputError
from distl1.core.records import Progress

Report = Callable[[Progress], object]


def progress_reporter(progress: Report | bool | None) -> AbstractContextManager[Any]:
    if progress is True:
        from distl1.display.progress import reporter  # rich is slow to import.

        return reporter()
    if progress not in (None, False) and not callable(progress):
        raise InputError(f"progress must be True, False, None or a function, not {progress!r}")
    return nullcontext(progress if callable(progress) else None)


def check_event(cancel: threading.Event | None) -> None:
    if cancel is not None and not hasattr(cancel, "is_set"):
        raise InputError(f"cancel must be a threading.Event, not {cancel!r}")
