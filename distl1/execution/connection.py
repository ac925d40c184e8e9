"""Talk to a scheduler without ever blocking beyond a cancel or the scheduler's death."""

import asyncio
import contextlib
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Coroutine
from concurrent.futures import wait
from typing import Any, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import Client

from distl1.errors import InputError, JobError
from distl1.execution.pool import POLL_SECONDS, check_cancel
from distl1.panels import Result

log = logging.getLogger("distl1")

_SECONDS_BEFORE_NOTICE = 10


class WorkerInfo(NamedTuple):
    threads: int
    memory: int  # 0 for no limit
    running: bool


def connect_timeout() -> float:
    return parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))


def worker_timeout() -> float:
    text = os.environ.get("DISTL1_WORKER_TIMEOUT") or "10 minutes"
    try:
        return parse_timedelta(text)
    except (ValueError, KeyError, IndexError):
        message = f"DISTL1_WORKER_TIMEOUT must be a time such as '90s' or '2h', not {text!r}"
        raise InputError(message) from None


class SchedulerConnection:
    """Coroutines run on the client's event loop while the caller's thread keeps watch."""

    def __init__(self, client: Client, cancel: threading.Event | None) -> None:
        if client.asynchronous:
            raise InputError("an asynchronous Dask client is not supported: pass a plain one")
        if client.status != "running":
            raise JobError("the Dask client is closed, or has lost its scheduler")
        self.client, self._cancel = client, cancel
        self._address = client.scheduler.address

    def call(
        self, coroutine: Coroutine[Any, Any, Result], tick: Callable[[], None] = lambda: None
    ) -> Result:
        future = self._start(coroutine)
        try:
            while True:
                finished = wait([future], POLL_SECONDS).done
                check_cancel(self._cancel)
                tick()
                self._check_scheduler()
                if finished:
                    return future.result()
        finally:
            future.cancel()

    def attempt(self, coroutine: Coroutine[Any, Any, Any], seconds: float) -> None:
        """For clean-up, which goes on after a cancel and must not hide the first failure."""
        with contextlib.suppress(Exception):
            future = self._start(coroutine)
            wait([future], seconds)
            future.cancel()

    async def members(self) -> dict[str, WorkerInfo]:
        try:
            identity = await asyncio.wait_for(self.client.scheduler.identity(), connect_timeout())
        except (OSError, RuntimeError, AttributeError) as error:
            raise self._lost() from error
        return {
            address: WorkerInfo(
                threads=it["nthreads"],
                memory=it["memory_limit"] or 0,
                running=it["status"] == "running",
            )
            for address, it in identity["workers"].items()
        }

    async def wait_for_workers(self, least_memory: int = 0) -> dict[str, WorkerInfo]:
        """The running workers that are large enough, as soon as there are any."""
        began, patience, demand, told = time.monotonic(), worker_timeout(), None, False
        while not (usable := usable_members(members := await self.members(), least_memory)):
            # An adaptive cluster starts workers only for a waiting task.
            demand = demand or self.client.submit(int, key=f"distl1-wait-{uuid.uuid4().hex}")
            waited = time.monotonic() - began
            if waited > patience:
                cause = f" ({len(members)} are paused or have too little memory)" * bool(members)
                raise JobError(
                    f"the cluster at {self._address} has had no worker for {patience:g} s{cause}: "
                    "start some, or raise DISTL1_WORKER_TIMEOUT"
                )
            if waited > _SECONDS_BEFORE_NOTICE and not told:
                log.warning("waiting for a worker to join %s", self._address)
                told = True
            await asyncio.sleep(2 * POLL_SECONDS)
        return usable

    def _start(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        try:
            self._check_scheduler()
            loop: Any = self.client.loop
            return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)
        except BaseException:
            coroutine.close()
            raise

    def _check_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._lost()

    def _lost(self) -> JobError:
        return JobError(f"lost the connection to the Dask scheduler at {self._address}")


def usable_members(members: dict[str, WorkerInfo], least_memory: int) -> dict[str, WorkerInfo]:
    return {
        address: member
        for address, member in members.items()
        if member.running and not 0 < member.memory < least_memory
    }
