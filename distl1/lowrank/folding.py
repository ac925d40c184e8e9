"""Passes over blocks of lines whose edges a method chooses, on threads or on Dask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from distl1.core.panels import Panel, Side, fold_pairwise
from distl1.execution.engine import PanelEngine
from distl1.execution.panel_reader import PanelReader
from distl1.execution.plan import Plan
from distl1.lowrank.methods.outliers import Lines


class _Strip(NamedTuple):
    """The blocks of one task."""

    edges: Sequence[int]
    start: int  # of the lines that it reads, margins included
    stop: int
    own: Lines


@dataclass(frozen=True)
class Folding:
    """An `outliers.Blocks`. A task reads a power of two of blocks, about as much as a panel of the
    plan, so it is one branch of the merging tree, and the result does not depend on the plan.
    """

    engine: PanelEngine
    plan: Plan

    def fold(
        self,
        side: Side,
        edges: Sequence[int],
        margin: int,
        kernel: Callable[..., Any],
        own: Lines,
        *options: Any,
    ) -> Any:
        blocks_in_a_panel = (len(edges) - 1) // (len(self.plan.edges[side]) - 1)
        step, strips = 1 << max(blocks_in_a_panel.bit_length() - 1, 0), []
        for first in range(0, len(edges) - 1, step):
            inner = edges[first : first + step + 1]
            start, stop = max(inner[0] - margin, 0), min(inner[-1] + margin, edges[-1])
            strips.append(_Strip(inner, start, stop, own.part(slice(start, stop))))
        task = partial(_task, side, margin, self.engine.sparse, kernel, options)
        return self.engine.fold(task, _merged, strips)


def read_lines(side: Side, reader: PanelReader, lines: slice) -> Any:
    """A task for `PanelEngine.gather`."""
    return replace(reader, edges={side: (lines.start, lines.stop)}).read(side, 0).values


def _merged(earlier: Any, later: Any) -> Any:
    return earlier.merged(later)


def _task(
    side: Side,
    margin: int,
    sparse: bool,
    kernel: Callable[..., Any],
    options: tuple[Any, ...],
    reader: PanelReader,
    strip: _Strip,
) -> Any:
    whole = replace(reader, edges={side: (strip.start, strip.stop)}).read(side, 0, sparse=sparse)

    def of_block(edges: tuple[int, int]) -> Any:
        start, stop = max(edges[0] - margin, strip.start), min(edges[1] + margin, strip.stop)
        lines = slice(start - strip.start, stop - strip.start)
        weights = None if whole.weights is None else whole.weights[lines]
        panel = Panel(
            side, start, whole.values[lines], weights, (edges[0] - start, stop - edges[1])
        )
        return kernel(panel, strip.own.part(lines), *options)

    return fold_pairwise(_merged, map(of_block, pairwise(strip.edges)))
