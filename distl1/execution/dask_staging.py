"""Stage a lazy Dask array in one pass over its graph, so that no chunk is computed twice."""

import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from dask.callbacks import Callback
from dask.delayed import delayed

from distl1.execution.pool import check_cancel
from distl1.io.inputs.source import Source
from distl1.storage.grid import Grid
from distl1.storage.staging import Cell, Stage

if TYPE_CHECKING:
    from distl1.execution.cluster_engine import ClusterEngine


class LazyBlocks:
    """The source's own chunks, merged with their neighbours up to the plan's block."""

    def __init__(self, source: Source, block: tuple[int, int]) -> None:
        values, weights = source.lazy()
        chunks = tuple(_merged(*pair) for pair in zip(values.chunks, block, strict=True))
        rows, columns = (tuple(accumulate(sizes, initial=0)) for sizes in chunks)
        self.grid: Grid = rows, columns
        # Optimised apart, the values and the weights would each compute the source.
        self._arrays = [
            array.rechunk(chunks, method="tasks").to_delayed(optimize_graph=False)
            for array in (values, weights)
            if array is not None
        ]

    def _writes(self, write: Callable[..., None], cells: list[Cell], *first: Any) -> list[Any]:
        shared = [delayed(argument, traverse=False) for argument in first]
        task, name = delayed(write), f"distl1-stage-{uuid.uuid4().hex}"
        return [
            task(*shared, cell, *blocks, dask_key_name=(name, *cell))
            for cell in cells
            for blocks in [[array[cell] for array in self._arrays]]
        ]

    def stage_on_threads(
        self,
        stage: Stage,
        cells: list[Cell],
        threads: int,
        report: Callable[[int], None],
        cancel: threading.Event | None,
    ) -> None:
        writes = self._writes(partial(_write, stage), cells)
        pending = {write.key for write in writes}

        def after_task(key: Any, *_: Any) -> None:
            pending.discard(key)
            report(len(writes) - len(pending))
            check_cancel(cancel)

        callbacks = [Callback(posttask=after_task)._callback]
        with ThreadPoolExecutor(threads, "distl1") as pool:  # Waits for tasks that still write.
            dask.compute(*writes, scheduler="threads", pool=pool, callbacks=callbacks)

    def stage_on_cluster(
        self,
        stage: Stage,
        cells: list[Cell],
        cluster: "ClusterEngine",
        report: Callable[[int], None],
    ) -> None:
        from distl1.execution import worker

        call = pickle.dumps(partial(worker.apply, partial(_write, stage)))
        writes = self._writes(worker.gateway(worker.run), cells, cluster.setup, call)
        cluster.compute(lambda _: cluster.client.compute(writes), report)


def _merged(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    merged = [0]
    for size in sizes:
        if merged[-1] and merged[-1] + size > most:
            merged.append(0)
        merged[-1] += size
    return tuple(merged)


def _write(stage: Stage, cell: Cell, values: np.ndarray, weights: np.ndarray | None = None) -> None:
    plain = weights is None or ((weights == 1) | np.isnan(values)).all()
    stage.write(cell, values, None if plain else weights)
