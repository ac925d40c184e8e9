"""Hand a job's work to whichever workers there are, and again to others when one is lost."""

import asyncio
import contextlib
import itertools
import logging
import math
import random
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Any

import cloudpickle
import numpy as np
from distributed import Future

from distl1.errors import Cancelled, JobError
from distl1.execution import worker
from distl1.execution.connection import SchedulerConnection, usable_members
from distl1.execution.plan import Plan

Owners = list[str | None]  # the worker of each item

log = logging.getLogger("distl1")

_ROLL_CALL_SECONDS = 1.0
_BACKOFF_SECONDS = 0.25
_PAUSE_SECONDS = 30  # A worker that stays paused or retiring for longer counts as lost.
_PROBE_SECONDS = 2
_ATTEMPTS = 6


class Failure(Exception):
    """Carries an error of the job itself past the handling of lost workers."""


def started(awaitable: Awaitable[Any]) -> asyncio.Future:
    """A task whose failure asyncio does not log if nobody waits for it any more."""
    task = asyncio.ensure_future(awaitable)
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    return task


def balance(owners: Owners, slots: dict[str, int]) -> None:
    """Give each worker its share, in runs, moving as few items as possible: they may be cached."""
    counts, total = Counter(owners), sum(slots.values())
    exact = {name: len(owners) * each / total for name, each in slots.items()}
    quota = {name: math.floor(share) for name, share in exact.items()}
    keenest = sorted(slots, key=lambda name: (counts[name] <= quota[name], -(exact[name] % 1)))
    for name in keenest[: len(owners) - sum(quota.values())]:
        quota[name] += 1
    homeless = []
    for index, owner in enumerate(owners):
        if owner is not None and quota.get(owner):
            quota[owner] -= 1
        else:
            homeless.append(index)
    for index, name in zip(homeless, Counter(quota).elements(), strict=True):
        owners[index] = name


class Dispatcher:
    """The workers of one job. Its coroutines run on the client's event loop.

    Tasks are pinned, and repeated from here: Dask would keep a lost task waiting for its worker,
    and cannot bring back the factors that were sent there.
    """

    def __init__(self, connection: SchedulerConnection, plan: Plan, setup: worker.JobSetup) -> None:
        self.job, self.slots = setup.job, dict[str, int]()
        self.held: dict[str, dict[Any, Any]] = {}  # Callers' futures, which go with their worker.
        self._connection, self._client, self._plan = connection, connection.client, plan
        self._setup = cloudpickle.dumps(setup)
        self._places = ", ".join(setup.reader.source.locations[:2]) if setup.reader.source else ""
        self._leases: dict[str, Future] = {}
        self._last_running: dict[str, float] = {}
        self._called = -math.inf
        self._serial = itertools.count()
        self._direct = self._client.direct_to_workers

    async def assemble(self) -> None:
        """Wait for workers, and see that each of them can do the job."""
        await self._roll_call()
        if self._direct is None:  # Through the scheduler is the long way, but may be the only one.
            self._direct = False
            with contextlib.suppress(OSError):
                probes = (self._client.rpc(address).identity() for address in self.slots)
                await asyncio.wait_for(asyncio.gather(*probes), _PROBE_SECONDS)
                self._direct = True
        owners: Owners = [name for name, slots in self.slots.items() for _ in range(slots)]
        await self.run(owners, 1, lambda address, _: self.ask(address, worker.confirm, ()))

    async def run(
        self, owners: Owners, longest: int, work: Callable[[str, range], Awaitable[None]]
    ) -> None:
        """Await `work(worker, items)` until each item is done, at most `longest` at a time."""
        todo, attempts = set(range(len(owners))), Counter[int]()
        flying: dict[asyncio.Future, tuple[str, range]] = {}
        balanced_for = None
        try:
            while todo or flying:
                await self._roll_call()
                if balanced_for != self.slots:
                    balance(owners, balanced_for := dict(self.slots))
                for task, (address, _) in flying.items():
                    if address not in self.slots:
                        task.cancel()
                busy = Counter(address for address, _ in flying.values())
                for address, items in self._batches(owners, todo, busy, longest):
                    flying[started(work(address, items))] = address, items
                done, _ = await asyncio.wait(
                    flying, timeout=_ROLL_CALL_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                setbacks = 0
                for task in done:
                    address, items = flying.pop(task)
                    if not self._succeeded(task, address, attempts, items):
                        todo.update(items)
                        setbacks = max(setbacks, attempts[items.start])
                await asyncio.sleep(_BACKOFF_SECONDS * setbacks)  # Let the scheduler notice.
        finally:
            for task in flying:
                task.cancel()

    async def ask(self, address: str, task: Callable, message: tuple, *arrays: Any) -> Any:
        """Run one of the worker module's tasks there."""
        pickled = cloudpickle.dumps((self.job, *message))
        future = self._submit(address, self._key(), task, self._leases[address], pickled, *arrays)
        # Shielded, as the client merges the gathers of all jobs into one.
        gathering = started(self._client.gather(future, direct=self._direct))
        try:
            result = await asyncio.shield(gathering)
        except asyncio.CancelledError:
            await self._client.cancel(future)
            raise
        finally:
            future.release()
        if isinstance(result, Cancelled):  # The worker has lost the lease.
            raise result
        if isinstance(result, Exception):
            raise Failure(result)
        return result

    async def send(self, address: str, array: Any) -> Future:
        # A message's first array shares a buffer with its header, and so arrives unaligned.
        arrays = {self._key(): np.zeros(1), (key := self._key()): array}
        sent = await self._client.scatter(arrays, workers=[address], direct=self._direct)
        return sent[key]

    async def dismiss(self) -> None:
        addresses = list(self._leases)
        for address in addresses:
            self._forget(address)
        present = [address for address in await self._connection.members() if address in addresses]
        if present:
            await self._client.run(worker.dismiss, self.job, workers=present, on_error="ignore")

    def _batches(
        self, owners: Owners, todo: set[int], busy: Counter[str], longest: int
    ) -> list[tuple[str, range]]:
        """Take runs of items out of `todo`, one for each idle slot."""
        batches, shares = [], Counter(owners)
        for start in sorted(todo):
            address = owners[start]
            if start in todo and address and busy[address] < self.slots[address]:
                stop = start + 1
                limit = start + min(longest, math.ceil(shares[address] / self.slots[address]))
                while stop < limit and stop in todo and owners[stop] == address:
                    stop += 1
                todo.difference_update(range(start, stop))
                busy[address] += 1
                batches.append((address, range(start, stop)))
        return batches

    def _succeeded(
        self, task: asyncio.Future, address: str, attempts: Counter[int], items: range
    ) -> bool:
        error = None if task.cancelled() else task.exception()
        if error is None and not task.cancelled():
            return True
        if isinstance(error, Failure):
            if isinstance(error.args[0], MemoryError):
                raise JobError(f"worker {address} ran out of memory") from error.args[0]
            raise error.args[0]
        attempts.update(items)
        cause = f"{type(error).__name__}: {error}" if error else "the worker is gone"
        if max(attempts[item] for item in items) >= _ATTEMPTS:
            raise JobError(
                f"the same work failed {_ATTEMPTS} times, last on worker {address} ({cause}): "
                "see the workers' logs, and whether they ran out of memory"
            ) from error
        log.info("repeating work that was lost on %s (%s)", address, cause)
        self._forget(address)
        return False

    async def _roll_call(self) -> None:
        if time.monotonic() - self._called < _ROLL_CALL_SECONDS:
            return
        members, now = await self._connection.members(), time.monotonic()
        usable = usable_members(members, self._plan.least_limit)
        for address in list(self.slots):
            if address in usable:
                self._last_running[address] = now
            elif address not in members or now - self._last_running[address] > _PAUSE_SECONDS:
                self._forget(address)
        if not self.slots and not usable:
            usable = await self._connection.wait_for_workers(self._plan.least_limit)
        newcomers = [address for address in usable if address not in self.slots]
        random.Random().shuffle(newcomers)  # Jobs of one panel would all pick the same worker.
        for address in newcomers:
            key = self._key()
            message = cloudpickle.dumps((self._setup, key, self._places))
            self._leases[address] = self._submit(address, key, worker.join_job, None, message)
            self.slots[address] = min(usable[address].threads, self._plan.threads)
            self.held[address], self._last_running[address] = {}, time.monotonic()
        self._called = time.monotonic()

    def _forget(self, address: str) -> None:
        for table in (self.slots, self.held, self._leases, self._last_running):
            table.pop(address, None)
        self._called = -math.inf

    def _submit(self, address: str, key: Any, task: Callable, *arguments: Any) -> Future:
        return self._client.submit(task, *arguments, key=key, workers=[address])

    def _key(self) -> tuple[str, int]:
        """All in one task group, which the leases keep alive: the scheduler remembers each."""
        return f"distl1-{self.job}", next(self._serial)
