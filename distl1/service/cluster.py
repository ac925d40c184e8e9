"""The service's view of its Dask cluster. A cluster of its own lives in a child process."""

import contextlib
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from distl1.core.errors import InputError, JobError
from distl1.service import tasks
from distl1.service.child import Child
from distl1.service.config import Config

SECONDS_BETWEEN_CHECKS = 1.0

log = logging.getLogger("distl1.service")


class Cluster:
    """Keeps `state` fresh, reconnects to a scheduler that went away, and restarts a local one."""

    def __init__(
        self, config: Config, stopping: threading.Event, has_queue: Callable[[], bool]
    ) -> None:
        self.state: tasks.ClusterState | None = None
        self._config, self._stopping, self._has_queue = config, stopping, has_queue
        self._child, self._thread = Child(), ThreadPoolExecutor(1)
        self.bad_setup: InputError | None = None  # what no amount of waiting will mend
        self._news = ""
        self._has_connected = False

    @property
    def workers(self) -> int:
        state = self.state
        return state.workers if state else 0

    def watch(self) -> None:
        while not self._stopping.is_set():
            self.refresh()
            self._stopping.wait(SECONDS_BETWEEN_CHECKS)

    def refresh(self) -> tasks.ClusterState | None:
        self._thread.submit(self._check).result()
        return self.state

    def close(self) -> None:
        self._thread.submit(self._leave).result()
        self._thread.shutdown()

    def _check(self) -> None:
        try:
            self.state = self._child.call(
                tasks.watch_cluster,
                self._config,
                self._has_queue(),
                should_stop=self._stopping.is_set,
                listen=self._forget,
                grace=2,
            )
            self._has_connected = True
            self._log(logging.INFO, f"cluster at {self.state.address}, workers: {self.workers}")
        except (InputError, JobError) as error:
            self.state = None
            if isinstance(error, InputError) and not self._has_connected:
                self.bad_setup = error
            elif not self._stopping.is_set():
                self._log(logging.WARNING, f"no cluster, so jobs wait: {error}")

    def _log(self, level: int, news: str) -> None:
        if news != self._news:
            log.log(level, news)
        self._news = news

    def _forget(self, news: object) -> None:
        self.state = None

    def _leave(self) -> None:
        if self._child.alive:
            with contextlib.suppress(JobError):
                self._child.call(tasks.leave_cluster, should_stop=lambda: True)
        self._child.kill()
