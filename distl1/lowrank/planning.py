"""What a fit needs of memory, put to the planner."""

import threading
from typing import Any

from distl1.core.options.model import Settings
from distl1.execution.plan import Plan
from distl1.execution.resources import Resources
from distl1.io.inputs.source import Source
from distl1.lowrank import methods


def plan_fit(
    resources: Resources,
    source: Source,
    settings: Settings,
    output: str | None = None,
    cancel: threading.Event | None = None,
) -> Plan:
    stored = int(source.values.counts("rows").sum()) if source.sparse else None

    def driver_bytes(shape: tuple[int, int], rank: int) -> int:
        checkpoint = 0 if output is None else 2 * 8 * (rank + 1) * sum(shape)
        return methods.driver_bytes(shape, rank, settings, stored) + checkpoint

    rank = methods.largest_rank(source.shape, settings)
    task_bytes: Any = methods.sparse_task_bytes if source.sparse else methods.task_bytes
    return resources.plan(source, rank, task_bytes, driver_bytes, output, cancel, source.sparse)
