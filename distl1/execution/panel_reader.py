"""Where a job's panels come from: its scratch copy, or the source itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous, copy_into
from distl1.core.panels import Panel, Side
from distl1.io.inputs.source import Block, Source
from distl1.storage.grid import Edges, Grid, overlapping
from distl1.storage.staging import Cell, Stage


@dataclass(frozen=True)
class PanelReader:
    """Small and picklable, so that any worker can read any panel again."""

    edges: dict[Side, Edges]
    grid: Grid  # blocks that are safe to read from the source at once
    source: Source | None
    stage: Stage | None

    def read(self, side: Side, index: int, margin: int = 0, sparse: bool = False) -> Panel:
        first, last = self.edges[side][index : index + 2]
        start, stop = max(first - margin, 0), min(last + margin, self.edges[side][-1])
        staged = self.stage if self.stage and side in self.stage.sides else None
        read: Callable[[Side, int, int], Any] = staged.read if staged else self._assemble
        if sparse and self.source and self.source.sparse:
            read = self.source.read_lines
        values, weights = read(side, start, stop)
        panel = Panel(
            side=side,
            start=start,
            values=values,
            weights=weights,
            margins=(first - start, stop - last),
        )
        return panel.compressed() if sparse else panel

    def stage_block(self, cell: Cell) -> None:
        assert self.source is not None and self.stage is not None
        self.stage.write(cell, *self.source.read(*self.stage.bounds(cell)))

    def _assemble(self, side: Side, start: int, stop: int) -> Block:
        assert self.source is not None
        if self.source.access == "memory" and side == _contiguous_side(self.source):
            lines, every = slice(start, stop), slice(None)  # No copy, unless it must be decoded.
            if side == "rows":
                return self.source.read(lines, every)
            return self.source.read(every, lines, transpose=True)
        along, across = self.grid if side == "rows" else self.grid[::-1]
        parts = [
            (slice(a, b), slice(u, v))
            for _, a, b in overlapping(along, start, stop)
            for _, u, v in overlapping(across, 0, across[-1])
        ]
        if len(parts) == 1:
            values, weights = self._block(side, *parts[0])
            return contiguous(values), None if weights is None else contiguous(weights)
        values, weights = np.empty((stop - start, across[-1]), self.source.dtype), None
        for lines, entries in parts:
            block, block_weights = self._block(side, lines, entries)
            place = slice(lines.start - start, lines.stop - start), entries
            copy_into(values[place], block)
            if block_weights is not None:
                weights = np.ones_like(values) if weights is None else weights
                copy_into(weights[place], block_weights)
            del block, block_weights
        return values, weights

    def _block(self, side: Side, lines: slice, entries: slice) -> Block:
        assert self.source is not None
        if side == "rows":
            return self.source.read(lines, entries)
        values, weights = self.source.read(entries, lines)
        return values.T, None if weights is None else weights.T


def _contiguous_side(source: Source) -> Side:
    """The side whose lines lie unbroken in the user's array."""
    strides = [abs(stride) for stride in getattr(source.values.array, "strides", ())]
    axis = 1 if source.values.flat else source.layout.sample_axis
    return "columns" if strides and strides[axis] > min(strides) else "rows"
