"""The life of an output: who may write to it, when it is replaced, and what may resume it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict

from distl1.core.blocks import LazyLines
from distl1.core.errors import InputError, storage_errors
from distl1.core.records import Snapshot
from distl1.io.inputs.layout import Layout
from distl1.lowrank.result_store import (
    METADATA_FILE,
    Header,
    Job,
    read_header,
    read_result,
    write_header,
    write_result,
)
from distl1.lowrank.solution import Solution
from distl1.storage import locations
from distl1.storage.checkpoint import CHECKPOINT_FILE, read_checkpoint, write_checkpoint
from distl1.storage.line_blocks import LINES_FOLDER
from distl1.storage.locations import holds_only
from distl1.storage.lock import LOCK_FOLDER, Lock, locked
from distl1.storage.staging import STAGING_FOLDER

SECONDS_BETWEEN_CHECKPOINTS = 2.0


def inspect_output(
    location: str, inputs: Iterable[str], *, resume: bool, overwrite: bool
) -> Header | None:
    """The result that is at `location` now. Makes the checks that need no lock."""
    locations.refuse_overlap(location, inputs)
    name = locations.redact(location)
    with storage_errors("read", location):
        header = read_header(location)
        # A job that was killed before it wrote its header leaves no more than this.
        if header is None and not holds_only(location, [LOCK_FOLDER], drafts_of=[METADATA_FILE]):
            raise InputError(
                f"{name} exists and is no distl1 result, so it is never replaced: "
                "choose another output"
            )
    if header and header.complete and not (resume or overwrite):
        raise InputError(f"{name} already holds a result: replace it with --overwrite")
    return header


def differences(stored: Job, job: Job) -> list[str]:
    old, new = (asdict(each.settings) | {"shape": each.shape} for each in (stored, job))
    found = [f"{key} was {old[key]!r}, not {new[key]!r}" for key in new if old[key] != new[key]]
    if stored.init_fingerprint != job.init_fingerprint:
        found.append("init differs")
    if len({stored.data_fingerprint, job.data_fingerprint} - {None}) > 1:
        found.append("the data (X or its mask) differs")
    return found


@contextlib.contextmanager
def claim(
    location: str, job: Job, inputs: Iterable[str], *, resume: bool = False, overwrite: bool = False
) -> Iterator["Output"]:
    """Lock an output for `job`. Bad input inside the block leaves the location as it was found."""
    inspect_output(location, inputs, resume=resume, overwrite=overwrite)
    with locked(location) as lock:
        header = inspect_output(location, (), resume=resume, overwrite=overwrite)
        if header and not (resume or overwrite):
            raise InputError(
                f"{locations.redact(location)} holds an unfinished fit: "
                "go on with --resume, or start again with --overwrite"
            )
        output = Output(location, lock, job, header, resume=resume, overwrite=overwrite)
        try:
            yield output
        except BaseException as error:
            with contextlib.suppress(Exception):  # The first failure is the one to report.
                output.abandon(bad_input=isinstance(error, InputError))
            raise


class Output:
    """A locked result store. What it held stays until the new job has something to put there."""

    def __init__(
        self,
        location: str,
        lock: Lock,
        job: Job,
        found: Header | None,
        *,
        resume: bool,
        overwrite: bool,
    ) -> None:
        self.location, self._lock, self._found = location, lock, found
        self._overwrite = overwrite
        self.resuming = resume and found is not None
        self._begun = False
        self._unsaved: Snapshot | None = None
        self._saved_at = -math.inf
        self.identify(job)
        if found is None:
            with self._writing():
                write_header(location, job)

    @property
    def earlier_fingerprint(self) -> str | None:
        """Of the data of the job that is being resumed."""
        return self._found.job.data_fingerprint if self.resuming and self._found else None

    def identify(self, job: Job) -> None:
        """Record the job, which gains its fingerprint later. Refuse to resume a different one."""
        self._job = job
        if not (self.resuming and self._found):
            return
        found = differences(self._found.job, job)
        if self._found.complete and self._found.job.data_fingerprint is None:
            found.append("it was written by save(), which keeps no fingerprint of the data")
        if found and not self._overwrite:
            name = locations.redact(self.location)
            raise InputError(
                f"cannot resume {name}: {'; '.join(found)}. Start again with --overwrite"
            )
        self.resuming = not found

    def earlier_work(self) -> Solution | Snapshot | None:
        """What the same job has left here. Call once its data has been identified."""
        if not (self.resuming and self._found):
            return None
        with storage_errors("read", self.location):
            if self._found.complete:
                self._remove(CHECKPOINT_FILE, LINES_FOLDER)
                return read_result(self.location)[0]
            return read_checkpoint(self.location)

    def checkpoint(self, snapshot: Snapshot) -> None:
        """Save the first snapshot, and then one every few seconds.

        One that refers to a long factor is saved at once, so that its earlier versions can go.
        """
        self._unsaved = snapshot
        refers = any(isinstance(array, LazyLines) for array in snapshot.arrays.values())
        if refers or time.monotonic() - self._saved_at >= SECONDS_BETWEEN_CHECKPOINTS:
            self._flush()

    def finish(
        self, solution: Solution, layout: Layout, each: Callable[..., Iterable] = map
    ) -> None:
        with self._writing():
            self._begin()
            write_result(self.location, self._job, solution, layout, each)
            self._unsaved = None
            self._remove(CHECKPOINT_FILE, LINES_FOLDER)

    def abandon(self, *, bad_input: bool) -> None:
        if bad_input and self._found is None and not self._begun:
            self._lock.confirm()
            self._remove(STAGING_FOLDER, LINES_FOLDER, METADATA_FILE)
        else:
            self._flush()

    def _flush(self) -> None:
        if self._unsaved is not None:
            with self._writing():
                self._begin()
                write_checkpoint(self.location, self._unsaved)
            self._unsaved, self._saved_at = None, time.monotonic()

    def _begin(self) -> None:
        """Take the store over. After a kill at any step, no checkpoint is under a wrong header."""
        if self._begun:
            return
        if not self.resuming:
            self._remove(CHECKPOINT_FILE)
        write_header(self.location, self._job)
        keep = {METADATA_FILE, LOCK_FOLDER, STAGING_FOLDER, LINES_FOLDER, CHECKPOINT_FILE}
        self._remove(*set(locations.names(self.location)) - keep)
        self._begun = True

    def _remove(self, *names: str) -> None:
        for name in names:
            locations.remove(locations.join(self.location, name))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with storage_errors("write to", self.location):
            self._lock.confirm()
            yield
