"""Passes over the fixed blocks of a long side, on threads or on Dask."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from distl1.core.blocks import LazyLines, PerLine, Summarised, block_lines
from distl1.core.errors import JobError, storage_errors
from distl1.core.panels import Item, Panel, Result, Side, fold_pairwise
from distl1.core.records import Snapshot
from distl1.execution.block_plan import BlockPlan
from distl1.execution.engine import PanelEngine
from distl1.execution.panel_reader import PanelReader
from distl1.storage import locations
from distl1.storage.grid import even_edges, overlapping
from distl1.storage.line_blocks import BlockFiles

_FINER = 4  # a power of two, so that a task stays one branch of the merging tree


class _Pass(NamedTuple):
    side: Side
    block_lines: int
    kernel: Callable[..., Any]
    options: tuple[Any, ...]
    updates: bool = False
    sink: BlockFiles | None = None  # for the new long factor; without it, that goes to the driver
    among: np.ndarray | None = None
    stored: LazyLines | None = None  # the old long factor, unless each task brings its part


class _Outcome(NamedTuple):
    summary: Any  # None for blocks that were left out
    own: list[np.ndarray]

    def merged(self, later: "_Outcome") -> "_Outcome":
        if self.summary is None or later.summary is None:
            return later if self.summary is None else self
        return _Outcome(self.summary.merged(later.summary), self.own + later.own)


class BlockRunner:
    """A `blocks.BlockEngine`. The long factor is kept in `folder`, or else in this process."""

    def __init__(
        self, engine: PanelEngine, plan: BlockPlan, folder: str | None, keeper: Any = None
    ) -> None:
        self.shape, self.side = plan.shape, plan.side
        self._engine, self._task_lines = engine, plan.task_lines
        self._size = block_lines(plan.shape)
        self._folder, self._keeper = folder, keeper
        self._kept: list[PerLine] = []
        self.holds_result = False  # whether the solution goes on reading from the folder

    def keep(self, snapshot: Snapshot | None) -> None:
        """Spare the version of the long factor that this checkpoint refers to."""
        arrays = snapshot.arrays.values() if snapshot else ()
        self._kept = [it for it in arrays if isinstance(it, LazyLines)] or self._kept

    def reduce(
        self,
        kernel: Callable[..., Summarised],
        own: PerLine,
        *options: Any,
        among: np.ndarray | None = None,
    ) -> Summarised:
        return self._run(_Pass(self.side, self._size, kernel, options, among=among), own).summary

    def update(
        self, kernel: Callable[..., tuple[Summarised, np.ndarray]], own: PerLine, *options: Any
    ) -> tuple[Summarised, PerLine]:
        self._drop_all_but(own)
        sink = BlockFiles.new(self._folder, self._keeper) if self._folder else None
        job = _Pass(self.side, self._size, kernel, options, updates=True, sink=sink)
        summary, blocks = self._run(job, own)
        if sink is None:
            return summary, np.hstack(blocks)
        return summary, LazyLines((len(blocks[0]), max(self.shape)), self._size, sink)

    def _drop_all_but(self, own: PerLine) -> None:
        if self._folder is None:
            return
        kept = [it.read_block for it in (own, *self._kept) if isinstance(it, LazyLines)]
        with storage_errors("list the long factor in", self._folder, JobError):
            names = locations.names(self._folder)
        for name in names:
            folder = locations.join(self._folder, name)
            if not name.startswith(".") and BlockFiles(folder) not in kept:
                with contextlib.suppress(OSError):  # A lost task may still be writing there.
                    locations.remove(folder)

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """On the driver's threads."""
        return self._engine.each(function, items)

    def on_workers(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self._engine.gather(partial(_without_reader, function), items)

    def _run(self, job: _Pass, own: PerLine) -> _Outcome:
        job = job._replace(stored=own if isinstance(own, LazyLines) else None)
        lines = self._task_lines
        if job.among is not None:  # Those blocks would fall unevenly into whole tasks.
            lines = max(lines // _FINER, self._size)
        tasks = [
            (start, stop, own[:, start:stop] if isinstance(own, np.ndarray) else None)
            for start, stop in pairwise(even_edges(max(self.shape), lines))
        ]
        return self._engine.fold(partial(_task, job), _Outcome.merged, tasks)


def _without_reader(function: Callable[[Item], Result], _reader: PanelReader, item: Item) -> Result:
    return function(item)


def _task(job: _Pass, reader: PanelReader, task: tuple[int, int, np.ndarray | None]) -> _Outcome:
    start, stop, given = task

    def of_block(panel: Panel) -> _Outcome:
        index, at = panel.start // job.block_lines, panel.start - start
        own = None if given is None else given[:, at : at + len(panel.values)]
        own = own if job.stored is None else job.stored.read_block(index)
        found = job.kernel(panel, own, *job.options)
        if not job.updates:
            return _Outcome(found, [])
        summary, own = found
        if job.sink is None:
            return _Outcome(summary, [own])
        job.sink.write(index, own)
        # The driver needs only the number of rows, which an empty piece of one block tells it.
        return _Outcome(summary, [np.empty((len(own), 0))] if index == 0 else [])

    def outcomes() -> Iterator[_Outcome]:
        size = job.block_lines
        indices = range(start // size, -(-stop // size))
        for is_wanted, group in groupby(indices, lambda i: job.among is None or job.among[i]):
            run = list(group)
            lines = run[0] * size, min((run[-1] + 1) * size, stop)
            if is_wanted:
                yield from map(of_block, _blocks(reader, job.side, *lines, size))
            else:
                yield from [_Outcome(None, [])] * len(run)

    return fold_pairwise(_Outcome.merged, outcomes())


def _blocks(reader: PanelReader, side: Side, start: int, stop: int, size: int) -> Iterator[Panel]:
    """Each strip is read once. Only a block that lies across two of them is copied."""
    begun: list[Panel] = []
    for _, first, last in overlapping(reader.edges[side], start, stop):
        strip = replace(reader, edges={side: (first, last)}).read(side, 0)
        for top in range(first - first % size, last, size):
            part = _part(strip, slice(max(top - first, 0), top + size - first))
            if min(top + size, stop) > last:
                begun.append(_joined([part]))
            else:
                yield _joined([*begun, part]) if begun else part
                begun = []
        del strip, part


def _part(strip: Panel, lines: slice) -> Panel:
    values, weights = strip.values[lines], None if strip.weights is None else strip.weights[lines]
    if weights is not None and ((weights == 1) | np.isnan(values)).all():
        weights = None  # Kernels round differently with weights, so a neighbour's must not count.
    return Panel(side=strip.side, start=strip.start + lines.start, values=values, weights=weights)


def _joined(parts: list[Panel]) -> Panel:
    weights = None
    if any(part.weights is not None for part in parts):
        given = [np.ones_like(it.values) if it.weights is None else it.weights for it in parts]
        weights = np.vstack(given)
    return parts[0]._replace(values=np.vstack([part.values for part in parts]), weights=weights)
