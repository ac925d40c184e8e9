"""One writer for each output, on local disks, shared file systems and object stores alike.

A lock is a folder of numbered leases, and the highest number holds it. A lease can be created
only once, so of two jobs that find the holder dead just one takes over. A holder on this machine
is judged by its process, any other by whether it still renews its lease: no clocks are compared.
"""

import contextlib
import itertools
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import psutil

from distl1.core.errors import InputError, JobError, storage_errors
from distl1.storage import locations

LOCK_FOLDER = ".lock"
SECONDS_BETWEEN_RENEWALS = 2.0
SECONDS_UNTIL_STALE = 20.0

_held_here: set[str] = set()


class Lock:
    """Holds `output` for the length of a `with` block, or refuses if another job does."""

    def __init__(self, output: str) -> None:
        self._name = locations.redact(output)
        self._folder = locations.join(output, LOCK_FOLDER)
        self._token = uuid.uuid4().hex
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="distl1-lock", daemon=True)

    def __enter__(self) -> Self:
        _held_here.add(self._token)
        try:
            self._acquire()
            self._renewer.start()
        except BaseException:
            _held_here.discard(self._token)
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        _held_here.discard(self._token)
        self._renewer.join()
        with contextlib.suppress(Exception):  # A lease that stays behind merely goes stale.
            if self._is_ours():
                locations.remove(self._lease(self._number))
            if not locations.is_url(self._folder):
                Path(self._folder).rmdir()

    def confirm(self) -> None:
        """Call before each write: a job that was frozen for long may have been replaced."""
        if not self._is_ours():
            raise JobError(f"{self._name} was removed, or taken over by another job")

    def _acquire(self) -> None:
        while True:
            number, lease = self._newest()
            if lease is not None and not self._is_abandoned(number, lease):
                continue
            self._number = number + 1
            if _create(self._lease(self._number), self._content(0)) and self._is_ours():
                break
        for name in locations.names(self._folder):
            if name.lstrip(".").partition(".")[0] in map(str, range(self._number)):
                locations.remove(locations.join(self._folder, name))

    def _is_abandoned(self, number: int, lease: bytes) -> bool:
        """True if the holder is dead, False if the lock changed hands. Raises if it is alive."""
        holder = _parse(lease)
        alive = _is_alive_here(holder)
        if alive is None:
            logging.getLogger("distl1").warning(
                "%s is locked from elsewhere: waiting up to %g s for a sign of life",
                self._name,
                SECONDS_UNTIL_STALE,
            )
            deadline = time.monotonic() + SECONDS_UNTIL_STALE
            while (newest := self._newest()) == (number, lease):
                if time.monotonic() > deadline:
                    return True
                time.sleep(SECONDS_BETWEEN_RENEWALS / 4)
            if not holder or _parse(newest[1]).get("token") != holder.get("token"):
                return False
        elif not alive:
            return True
        raise InputError(
            f"another job is writing to {self._name} (process {holder['pid']} on {holder['host']})"
        )

    def _renew(self) -> None:
        for renewal in itertools.count(1):
            if self._released.wait(SECONDS_BETWEEN_RENEWALS):
                return
            with contextlib.suppress(Exception):  # The job's own next write reports any fault.
                if self._is_ours():
                    locations.write_bytes(self._lease(self._number), self._content(renewal))

    def _lease(self, number: int) -> str:
        return locations.join(self._folder, str(number))

    def _newest(self) -> tuple[int, bytes | None]:
        try:
            number = max(map(int, filter(str.isdecimal, locations.names(self._folder))), default=-1)
        except FileNotFoundError:  # Released during the listing.
            number = -1
        return number, locations.read_bytes(self._lease(number)) if number >= 0 else None

    def _is_ours(self) -> bool:
        return _parse(self._newest()[1]).get("token") == self._token

    def _content(self, renewal: int) -> bytes:
        holder = {
            "token": self._token,
            "renewal": renewal,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        return json.dumps(holder).encode()


def _create(location: str, content: bytes) -> bool:
    """Write a file unless it exists."""
    if locations.is_url(location):
        fs, path = locations.filesystem(location)
        try:
            fs.pipe_file(path, content, mode="create")
        except FileExistsError:
            return False
        return True
    lease = Path(location)
    lease.parent.mkdir(parents=True, exist_ok=True)
    try:
        with lease.open("xb") as file:
            file.write(content)
    except (FileExistsError, FileNotFoundError):  # Another job came, or took the folder with it.
        return False
    except OSError:
        lease.unlink(missing_ok=True)
        raise
    return True


def _parse(lease: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(lease or b""))
    except (ValueError, TypeError):
        return {}


def _machine() -> str:
    """Equal for two processes only if they mean the same by a process id."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _is_alive_here(holder: dict[str, Any]) -> bool | None:
    """None if this machine cannot tell."""
    if holder.get("machine") != _machine():
        return None
    if holder["pid"] == os.getpid():
        return holder["token"] in _held_here
    try:
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return True if process.create_time() == holder["started"] else None
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None


@contextlib.contextmanager
def locked(folder: str) -> Iterator[Lock]:
    """A folder that was made for the lock alone goes with it."""
    with contextlib.ExitStack() as stack:
        with storage_errors("write to", folder):
            if not locations.is_url(folder) and not locations.exists(folder):
                stack.callback(_remove_if_empty, folder)
            lock = stack.enter_context(Lock(folder))
        yield lock


def _remove_if_empty(folder: str) -> None:
    with contextlib.suppress(OSError):
        Path(folder).rmdir()
