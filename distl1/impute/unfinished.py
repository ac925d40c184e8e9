"""The folder beside a fill's output that holds its model and its blocks until all are done."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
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
        self.blocks = FilledBlocks(locations.join(self.folder, _BLOCKS_FOLDER))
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

    def earlier_work(self, job: dict[str, Any]) -> Snapshot | None:
        """The model that the same `job` has left here. Without one, no block is kept either."""
        with storage_errors("read", self.folder):
            snapshot = read_checkpoint(self.folder) if self._resume else None
            if snapshot and snapshot.notes["job"] == job:
                return snapshot
            if snapshot and not self._overwrite:
                changed = [name for name in job if job[name] != snapshot.notes["job"].get(name)]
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
