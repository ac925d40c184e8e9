"""Where a job runs, and the plan for running it there."""

import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distl1.core.errors import InputError
from distl1.core.options.checks import conform
from distl1.execution.cluster import current_client
from distl1.execution.panel_plan import make_plan
from distl1.execution.plan import Plan
from distl1.io.inputs.source import Source
from distl1.storage import locations
from distl1.storage.staging import STAGING_FOLDER


@dataclass(frozen=True)
class Resources:
    client: Any  # None for this process's threads
    memory_limit: int | str | None
    scratch: str | None
    min_workers: int | None = None

    @classmethod
    def checked(
        cls,
        client: Any,
        memory_limit: int | str | None,
        scratch: locations.Location | None,
        min_workers: int | None = None,
    ) -> "Resources":
        if client is None:
            client = current_client()
        elif client is False:
            client = None
        elif not hasattr(client, "submit") or not hasattr(client, "scheduler_info"):
            raise InputError(f"client must be a distributed.Client, None or False, not {client!r}")
        scratch = None if scratch is None else locations.normalise(scratch)
        min_workers = conform("min_workers", min_workers, int | None, least=1)
        if min_workers and client is None:
            raise InputError("min_workers needs a cluster, and this job would run on threads")
        return cls(client, memory_limit, scratch, min_workers)

    def staging_for(self, output: str | None) -> str | None:
        """Where a staged copy is kept for a resume.

        A job on threads keeps none in a remote output, as that would upload the whole input.
        """
        if output is None:
            return None
        if self.scratch is None:
            local_job = self.client is None and locations.is_url(output)
            return None if local_job else locations.join(output, STAGING_FOLDER)
        digest = hashlib.sha256(locations.redact(output).encode()).hexdigest()
        place = locations.join(self.scratch, f"distl1-{digest[:32]}")
        if locations.overlaps(place, output):
            raise InputError("the scratch folder lies inside the output: choose another")
        return place

    def plan(
        self,
        source: Source,
        rank: int,
        task_bytes: Callable[..., int],
        driver_bytes: Callable[[tuple[int, int], int], int],
        output: str | None,
        cancel: threading.Event | None,
        sparse: bool = False,
    ) -> Plan:
        return make_plan(
            source,
            rank,
            client=self.client,
            min_workers=self.min_workers,
            memory_limit=self.memory_limit,
            scratch=self.scratch,
            task_bytes=task_bytes,
            driver_bytes=driver_bytes,
            keep_as=self.staging_for(output),
            cancel=cancel,
            sparse=sparse,
        )
