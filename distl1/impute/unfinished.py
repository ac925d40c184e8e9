"""The folder beside a fill's output that holds its model and its blocks until all are done."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

from distl1.core.errors import InputError, storage_errors
from distl1.core.records import Snapshot
from distl1.storage import locations
from distl1.storage.checkpoint import CHECKPOINT_FILE, read_checkpoint, write_checkpoint
from distl1.storage.filled_blocks import FilledBlocks
from distl1.storage.locations import holds_only
from distl1.storage.lock import LOCK_FOLDER, locked
from distl1.storage.staging import STAGING_FOLDER

_BLOCKS_FOLDER = "blocks"
_OURS = (CHECKPOINT_FILE, _BLOCKS_FOLDER, STAGING_FOLDER, LOCK_FOLDER)


class UnfinishedFill:
    def __init__(self, output: str, *, resume: bool, overwrite: bool) -> None:
        """Refuses what is plain without taking the lock."""
        self.folder, self._name = f"{output}.unfinished", locations.redact(output)
        self._resume, self._overwrite = resume, overwrite
        with storage_errors("read", self.folder):
            is_ours = holds_only(self.folder, _OURS, drafts_of=_OURS)
            has_model = is_ours and self._has_model()
        if not is_ours:
            raise InputError(f"{self._name}.unfinished is in the way: choose another output")
        if has_model and not (resume or overwrite):
            raise InputError(
                f"an earlier fill of {self._name} is unfinished: "
                "go on with --resume, or start again with --overwrite"
            )

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """The folder goes at the end, unless a failure leaves something in it to resume."""
        with locked(self.folder):
            try:
                yield
            except InputError:
                if not self._has_model():
                    locations.remove(self.folder)
                raise
        locations.remove(self.folder)

    def _has_model(self) -> bool:
        return locations.exists(locations.join(self.folder, CHECKPOINT_FILE))

    def blocks(self, result: int) -> FilledBlocks:
        """Those of a job's further results are in folders within the first's."""
        within = [f"result-{result}"] * bool(result)
        return FilledBlocks(locations.join(self.folder, _BLOCKS_FOLDER, *within))

    @cached_property
    def earlier_job(self) -> dict[str, Any]:
        """What the job was that is to be resumed, if there is one."""
        with storage_errors("read", self.folder):
            snapshot = read_checkpoint(self.folder) if self._resume else None
        return snapshot.notes["job"] if snapshot else {}

    def is_of_release_0_2(self, job: dict[str, Any]) -> bool:
        """Whether that release has left a job with the same options. Only it noted a rank."""
        return "rank" in self.earlier_job and _differences(job, self.earlier_job) == ["the data"]

    def start_again(self) -> None:
        self._resume = False

    def earlier_work(self, job: dict[str, Any]) -> Snapshot | None:
        """The model that the same `job` has left here. Without one, no block is kept either."""
        with storage_errors("read", self.folder):
            snapshot = read_checkpoint(self.folder) if self._resume else None
            changed = _differences(job, snapshot.notes["job"]) if snapshot else []
            if snapshot and not changed:
                return snapshot
            if snapshot and not self._overwrite:
                raise InputError(
                    f"cannot resume {self._name}, as this differs: {', '.join(changed)}. "
                    "Start again with --overwrite"
                )
            for name in (CHECKPOINT_FILE, _BLOCKS_FOLDER):
                locations.remove(locations.join(self.folder, name))
        return None

    def keep(self, job: dict[str, Any], snapshot: Snapshot) -> None:
        with storage_errors("write to", self.folder):
            write_checkpoint(self.folder, replace(snapshot, notes=snapshot.notes | {"job": job}))


def _differences(job: dict[str, Any], earlier: dict[str, Any]) -> list[str]:
    names = dict.fromkeys(name for name in (*job, *earlier) if name != "rank")
    return [name for name in names if job.get(name, ...) != earlier.get(name, ...)]
