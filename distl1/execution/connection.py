"""Use a Dask client without ever blocking beyond a cancel or the loss of the cluster."""

import asyncio
import contextlib
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import Client, rejoin, secede

from distl1.core.errors import InputError, JobError
from distl1.core.panels import Result
from distl1.execution import worker
from distl1.execution.budget import RUNTIME_BYTES, Budget, Shares
from distl1.execution.limits import machine_memory
from distl1.execution.pool import POLL_SECONDS, check_cancel

log = logging.getLogger("distl1")

_SECONDS_BEFORE_NOTICE = 10
_SECONDS_BETWEEN_POLLS = 1
_TRIES = 2


class WorkerInfo(NamedTuple):
    threads: int
    memory: int  # 0 for no limit
    running: bool


def connect_timeout() -> float:
    return _seconds("distributed.comm.timeouts.connect")


def worker_timeout() -> float:
    text = os.environ.get("DISTL1_WORKER_TIMEOUT") or "10 minutes"
    try:
        return parse_timedelta(text)
    except (ValueError, KeyError, IndexError):
        message = f"DISTL1_WORKER_TIMEOUT must be a time such as '90s' or '2h', not {text!r}"
        raise InputError(message) from None


class Demand:
    """Tasks that never run: an adaptive cluster grows only for a backlog."""

    def __init__(self, client: Client) -> None:
        self._client, self._name = client, f"distl1-wait-{uuid.uuid4().hex}"
        self._futures: list[Any] = []

    def at_least(self, threads: int) -> None:
        a_thread = _seconds("distributed.adaptive.target-duration")
        a_task = _seconds("distributed.scheduler.unknown-task-duration")
        self._futures += [
            self._client.submit(int, key=(self._name, index), resources={self._name: 1})
            for index in range(len(self._futures), max(int(threads * a_thread / a_task), threads))
        ]

    def close(self) -> None:
        self._futures.clear()


class Connection:
    """A call that blocks runs in a thread of its own, while the caller's thread keeps watch."""

    def __init__(self, client: Client, cancel: threading.Event | None) -> None:
        if client.asynchronous:
            raise InputError("an asynchronous Dask client is not supported: pass a plain one")
        if client.status != "running":
            raise JobError("the Dask client is closed, or has lost its scheduler")
        self.client, self._cancel = client, cancel
        self._address = client.scheduler.address

    def call(self, function: Callable[[], Result], poll: Callable[[], Any] = int) -> Result:
        """`poll` is called now and then, and may end the wait by raising."""
        outcome, polled = in_background(function), time.monotonic()
        while True:
            finished = wait([outcome], POLL_SECONDS).done
            check_cancel(self._cancel)
            if self.client.status != "running":
                raise self._lost()
            if finished:
                return outcome.result()
            if time.monotonic() > polled + _SECONDS_BETWEEN_POLLS:
                poll()
                polled = time.monotonic()

    def members(self) -> dict[str, WorkerInfo]:
        deadline = time.monotonic() + connect_timeout()

        def poll() -> None:
            if time.monotonic() > deadline:
                raise self._lost()

        info = self.call(partial(self.client.scheduler_info, n_workers=-1), poll)
        return {
            address: WorkerInfo(it["nthreads"], it["memory_limit"] or 0, it["status"] == "running")
            for address, it in info.get("workers", {}).items()
        }

    def wait_for_workers(self, count: int = 1, least_memory: int = 0) -> dict[str, WorkerInfo]:
        """All workers, as soon as `count` of them are running and large enough."""
        began, timeout, warned = time.monotonic(), worker_timeout(), False
        with contextlib.closing(Demand(self.client)) as demand:
            while True:
                members = self.members()
                ready = sum(it.running and is_large(it, least_memory) for it in members.values())
                if ready >= count:
                    return members
                demand.at_least(count * min((it.threads for it in members.values()), default=1))
                waited = time.monotonic() - began
                if waited > timeout:
                    raise self._too_few(ready, count, len(members) - ready)
                if waited > _SECONDS_BEFORE_NOTICE and not warned:
                    log.warning("waiting for workers on %s: %d of %d", self._address, ready, count)
                    warned = True
                time.sleep(2 * POLL_SECONDS)

    def ask(self, workers: list[str], function: Callable, *arguments: Any) -> dict[str, Any]:
        """The answers of the workers that are still there, however busy their threads are."""
        answers = self.call(partial(self.run_on, workers, function, *arguments))
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise JobError(str(answer)) from answer
        return {address: it for address, it in answers.items() if not isinstance(it, OSError)}

    def run_on(self, workers: list[str] | None, function: Callable, *arguments: Any) -> Any:
        call = worker.gateway(function)

        async def beside_the_event_loop(dask_worker: Any) -> Any:
            return await asyncio.to_thread(call, *arguments, dask_worker=dask_worker)

        return self.client.run(beside_the_event_loop, workers=workers, on_error="return")

    def _too_few(self, ready: int, count: int, unfit: int) -> JobError:
        had = f"only {ready} of {count} workers" if ready else "no worker"
        cause = f" ({unfit} are paused or have too little memory)" * bool(unfit)
        return JobError(
            f"the cluster at {self._address} has had {had} for {worker_timeout():g} s{cause}: "
            "start some, or raise DISTL1_WORKER_TIMEOUT"
        )

    def _lost(self) -> JobError:
        return JobError(f"lost the connection to the Dask scheduler at {self._address}")


def worker_budgets(
    client: Client, min_workers: int, memory_limit: int | None, cancel: threading.Event | None
) -> list[Budget]:
    """A budget that all workers can keep to, then one without the smallest, and so on."""
    connection = Connection(client, cancel)
    for _ in range(_TRIES):  # They may leave before they answer.
        members = connection.wait_for_workers(min_workers)
        if shares := connection.ask(list(members), worker.shares):
            break
    else:
        raise JobError(f"the scheduler cannot reach its workers, such as {min(members)}")
    limits = {
        address: min(filter(None, [members[address].memory, memory_limit]), default=0)
        or machine_memory() // len(shares)
        for address in shares
    }
    budgets = []
    for limit in sorted(set(limits.values())):
        large = [address for address in limits if limits[address] >= limit]
        share = Shares(*map(min, zip(*(shares[address] for address in large), strict=True)))
        with_cache = min(share.cache * limit - RUNTIME_BYTES, share.panels * limit)
        budgets.append(
            Budget(
                holder="each worker",
                limit=limit,
                share=share.work,
                taken=RUNTIME_BYTES,
                resident=RUNTIME_BYTES,
                room_with_cache=int(with_cache),
                threads=tuple(members[address].threads for address in large),
            )
        )
    return budgets


def is_large(member: WorkerInfo, least_memory: int) -> bool:
    return not 0 < member.memory < least_memory


def in_background(function: Callable[[], Result]) -> "Future[Result]":
    """In a thread that may be left waiting, as it does not keep Python from exiting."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="distl1-wait", daemon=True).start()
    return outcome


@contextlib.contextmanager
def seceded() -> Iterator[None]:
    """Inside a task, give its thread back to the worker, which may need it for our tasks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ValueError, KeyError, AttributeError):  # No task, or it has left.
            secede()
            stack.callback(rejoin)
        yield


def _seconds(setting: str) -> float:
    return parse_timedelta(dask.config.get(setting))
