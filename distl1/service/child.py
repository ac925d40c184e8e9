"""A long-lived process that runs functions for the service, and never outlives it.

Everything heavy happens in one of these, so it can neither slow the HTTP server nor take it down.
"""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from distl1.core.errors import Cancelled, InputError, JobError, MissingExtra
from distl1.execution.limits import format_bytes

SECONDS_TO_STOP = 10.0
_SECONDS_BETWEEN_CHECKS = 0.05
_PR_SET_PDEATHSIG = 1

log = logging.getLogger("distl1.service")


class Crashed(JobError):
    """The process died under a call."""


class Caller(NamedTuple):
    """The first argument of a function that runs in a child: its way back to the service."""

    tell: Callable[[Any], None]
    cancel: threading.Event


class Child:
    """Starts on the first call, and again after a death. Use it from one thread that lasts."""

    def __init__(self, memory_limit: int | None = None) -> None:
        self._memory_limit = memory_limit
        self._process: BaseProcess | None = None
        self._lean = 0

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.is_alive()

    def call(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        should_stop: Callable[[], bool],
        listen: Callable[[Any], None] = lambda news: None,
        grace: float = SECONDS_TO_STOP,
    ) -> Any:
        """Run `function(caller, *arguments)` there. Raises only InputError or a JobError."""
        process = self._process if self._process and self.alive else self._start()
        deadline = None
        try:
            self._pipe.send((function, arguments))
            while True:
                if self._pipe.poll(_SECONDS_BETWEEN_CHECKS):
                    kind, content = self._pipe.recv()
                    if kind != "news":
                        break
                    listen(content)
                if self._memory_limit and _memory(process) > self._memory_limit:
                    limit = format_bytes(self._memory_limit)
                    raise JobError(f"its process needed more than the {limit} of --job-memory")
                if deadline is None and should_stop():
                    deadline = time.monotonic() + grace
                    self._pipe.send("cancel")
                if deadline is not None and time.monotonic() >= deadline:
                    raise Cancelled("the process was killed, as it did not stop when asked")
            if kind == "fault" or self._is_bloated(process):
                self.kill()  # The next call is not to suffer for this one.
        except (EOFError, OSError, psutil.NoSuchProcess):
            self.kill()
            code = process.exitcode or 0
            cause = signal.Signals(-code).name if code < 0 else f"exit status {code}"
            raise Crashed(f"its process died ({cause})") from None
        except BaseException:
            self.kill()
            raise
        if kind != "result":
            raise content
        return content

    def kill(self) -> None:
        process, self._process = self._process, None
        if process is not None and process.pid is not None:
            process.kill()
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.join()
            self._pipe.close()

    def _start(self) -> BaseProcess:
        self.kill()
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        process = context.Process(target=_serve_calls, args=(far_end,))
        process.start()
        far_end.close()
        self._process, self._lean = process, 0
        return process

    def _is_bloated(self, process: BaseProcess) -> bool:
        """Whether it has kept much memory since its first call."""
        self._lean = self._lean or _memory(process)
        return bool(self._memory_limit and _memory(process) - self._lean > self._memory_limit / 4)


def _memory(process: BaseProcess) -> int:
    """Without the pages of mapped files, which the kernel can drop at any time."""
    usage = psutil.Process(process.pid).memory_info()
    return usage.rss - getattr(usage, "shared", 0)


def _serve_calls(pipe: Connection) -> None:
    _bind_to_service()
    calls: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, calls), daemon=True).start()
    sending = threading.Lock()

    def send(kind: str, content: Any) -> None:
        with sending:
            pipe.send((kind, content))

    while True:
        function, arguments, cancel = calls.get()
        try:
            send("result", function(Caller(lambda news: send("news", news), cancel), *arguments))
        except (InputError, MissingExtra) as error:
            send("error", InputError(str(error)))
        except JobError as error:
            send("error", (Cancelled if isinstance(error, Cancelled) else JobError)(str(error)))
        except Exception as error:
            log.exception("%s failed", function.__name__)
            send("fault", JobError(f"{type(error).__name__}: {error}"))


def _bind_to_service() -> None:
    os.setsid()  # Ctrl-C is for the service, which then stops its children in order.
    signal.signal(signal.SIGTERM, lambda *_: None)  # So is a SIGTERM sent to all of a container.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # Works even if Python is stuck.
        with contextlib.suppress(OSError):  # When memory runs out, spare the service.
            Path("/proc/self/oom_score_adj").write_text("1000")


def _listen(pipe: Connection, calls: queue.SimpleQueue) -> None:
    cancel = threading.Event()
    try:
        while True:
            message = pipe.recv()
            if message == "cancel":
                cancel.set()
            else:
                cancel = threading.Event()
                calls.put((*message, cancel))
    finally:
        os.killpg(0, signal.SIGKILL)  # The service is gone. `setsid` made this group our own.
