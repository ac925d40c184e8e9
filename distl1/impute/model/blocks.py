"""Apply the model to a whole matrix, in blocks that depend on neither its chunks nor the plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from distl1.core.panels import Panel, Side
from distl1.impute.model.model import Estimate, GapModel, Times

BLOCK_ENTRIES = 2**18
FEWEST_STEPS = 1024  # of a block along time
OVERLAP = 256  # steps on each side that such a block sees of its neighbours


class Span(NamedTuple):
    """A block's lines, and the wider run of lines that it is filled from."""

    lines: slice
    window: slice


class Sink(Protocol):
    """Keeps filled blocks, each under the number of its first line."""

    def has(self, start: int) -> bool: ...

    def put(self, start: int, values: np.ndarray) -> None: ...


class Filled(NamedTuple):
    values: np.ndarray  # features x lines, and none of them if they went to a sink


def lines_in_a_block(features: int, are_steps: bool) -> int:
    return max(BLOCK_ENTRIES // features, FEWEST_STEPS if are_steps else 1)


@dataclass(frozen=True, kw_only=True)
class Filler:
    model: GapModel
    side: Side  # the model's lines
    shape: tuple[int, int]  # lines x features
    block_lines: int
    time: Side | None
    repair: bool
    fills_empty_lines: bool = False  # with the typical line

    @property
    def margin(self) -> int:
        """How far the blocks that start in a panel can reach beyond it."""
        return self.block_lines + self._overlap

    @property
    def _overlap(self) -> int:
        return OVERLAP if self.time == self.side else 0

    def spans(self, first: int = 0, last: int | None = None) -> Iterator[Span]:
        """The blocks that start among these lines."""
        size, count = self.block_lines, self.shape[0]
        for start in range(-(-first // size) * size, count if last is None else last, size):
            stop = min(start + size, count)
            window = slice(max(start - self._overlap, 0), min(stop + self._overlap, count))
            yield Span(lines=slice(start, stop), window=window)

    def times(self, positions: np.ndarray | None, lines: slice | np.ndarray) -> Times | None:
        if positions is None:
            return None
        return Times(of_lines=self.time == self.side, positions=positions).of_block(lines)

    def estimate(
        self, values: np.ndarray, weights: np.ndarray | None, times: Times | None
    ) -> Estimate:
        """A line of which nothing was ever seen stays NaN, unless it is a time step."""
        found = self.model.estimate(values, weights, times)
        if self.time != self.side and not self.fills_empty_lines:
            found.values[np.isnan(values).all(axis=1)] = np.nan
        return found

    def fill(
        self, span: Span, values: np.ndarray, weights: np.ndarray | None, times: Times | None
    ) -> np.ndarray:
        """The block's lines, given those of its window."""
        wanted = np.isnan(values)
        core = slice(span.lines.start - span.window.start, span.lines.stop - span.window.start)
        if not (self.repair or wanted[core].any()):
            return values[core].copy()
        found = self.estimate(values, weights, times)
        if self.repair:
            wanted |= found.scores > 1
        return np.where(wanted, found.values, values)[core].astype(values.dtype)


def fill_panel(
    panel: Panel, _own: None, positions: np.ndarray | None, filler: Filler, sink: Sink | None
) -> Filled:
    """Fill the blocks that start in a panel, but for those that the sink has already."""
    before, after = panel.margins
    blocks = [panel.values[:0]]
    for span in filler.spans(panel.start + before, panel.start + len(panel.values) - after):
        if sink and sink.has(span.lines.start):
            continue
        here = slice(span.window.start - panel.start, span.window.stop - panel.start)
        weights = None if panel.weights is None else panel.weights[here]
        block = filler.fill(span, panel.values[here], weights, filler.times(positions, span.window))
        if sink:
            sink.put(span.lines.start, block)
        else:
            blocks.append(block)
    return Filled(values=np.concatenate(blocks).T)
