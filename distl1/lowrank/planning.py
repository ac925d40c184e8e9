"""What a fit needs of memory, put to the planner."""

import threading
from typing import Any

from distl1.core.options.model import Settings
from distl1.execution.plan import Plan
from distl1.execution.resources import Resources
from distl1.io.inputs.source import Source
from distl1.lowrank import methods
from distl1.lowrank.methods import outliers
from distl1.lowrank.noise import Neighbours


def plan_fit(
    resources: Resources,
    source: Source,
    settings: Settings,
    neighbours: Neighbours | None = None,
    output: str | None = None,
    cancel: threading.Event | None = None,
) -> Plan:
    stored = int(source.values.counts("rows").sum()) if source.sparse else None

    def driver_bytes(shape: tuple[int, int], rank: int) -> int:
        checkpoint = 0 if output is None else 2 * 8 * (rank + 1) * sum(shape)
        rounds = outliers.driver_bytes(shape, rank, neighbours) if settings.learns_mixture else 0
        return methods.driver_bytes(shape, rank, settings, stored) + checkpoint + rounds

    rank = methods.largest_rank(source.shape, settings)
    plain: Any = methods.sparse_task_bytes if source.sparse else methods.task_bytes
    block = outliers.task_bytes(source.shape, rank, neighbours) if settings.learns_mixture else 0

    def task_bytes(*sizes: Any) -> Any:
        return plain(*sizes) + block

    return resources.plan(source, rank, task_bytes, driver_bytes, output, cancel, source.sparse)
