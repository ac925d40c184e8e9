"""Apply the model to a whole matrix, in blocks that depend on neither its chunks nor the plan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from distl1.core.geometry import Geometry
from distl1.core.panels import Panel, Side
from distl1.impute.model.model import Estimate, GapModel
from distl1.impute.model.random_field import usual_step
from distl1.impute.model.stage import Places, Stored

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


def places_of(geometry: Geometry, side: Side, lines: np.ndarray, step: float | None) -> Places:
    """Where these lines of one side lie."""
    places = Places(lines)
    if side == "rows":
        groups = None if geometry.groups is None else geometry.groups[lines]
        places = Places(lines, groups=groups, picture=geometry.picture)
    if (time := geometry.time) is None:
        return places
    times = time.positions[lines] if time.side == side else time.positions
    step = step or usual_step(time.positions)
    return places._replace(time_axis=int(time.side != side), times=times / step)


def lines_in_a_block(features: int, are_steps: bool) -> int:
    return max(BLOCK_ENTRIES // features, FEWEST_STEPS if are_steps else 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Filler(Stored, kind="filler"):
    model: GapModel
    side: Side  # the model's lines
    shape: tuple[int, int]  # lines x features
    block_lines: int
    time: Side | None
    step: float | None = None  # the usual one, in the time's own unit; None for the data's own
    repair: bool
    fills_empty_lines: bool = False  # with the typical line

    def for_lines(self, count: int) -> "Filler":
        """For other data with the same features."""
        return replace(self, shape=(count, self.shape[1]))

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

    def estimate(self, values: np.ndarray, weights: np.ndarray | None, places: Places) -> Estimate:
        """A line of which nothing was ever seen stays NaN, unless it is a time step."""
        found = self.model.estimate(values, weights, places)
        if self.time != self.side and not self.fills_empty_lines:
            found.values[np.isnan(values).all(axis=1)] = np.nan
        return found

    def fill(
        self, span: Span, values: np.ndarray, weights: np.ndarray | None, geometry: Geometry
    ) -> np.ndarray:
        """The block's lines, given those of its window."""
        wanted = np.isnan(values)
        core = slice(span.lines.start - span.window.start, span.lines.stop - span.window.start)
        if not (self.repair or wanted[core].any()):
            return values[core].copy()
        lines = np.arange(span.window.start, span.window.stop)
        found = self.estimate(values, weights, places_of(geometry, self.side, lines, self.step))
        if self.repair:
            wanted |= found.scores > 1
        return np.where(wanted, found.values, values)[core].astype(values.dtype)


def fill_panel(
    panel: Panel, _own: None, _fixed: None, filler: Filler, geometry: Geometry, sink: Sink | None
) -> Filled:
    """Fill the blocks that start in a panel, but for those that the sink has already."""
    before, after = panel.margins
    blocks = [panel.values[:0]]
    for span in filler.spans(panel.start + before, panel.start + len(panel.values) - after):
        if sink and sink.has(span.lines.start):
            continue
        here = slice(span.window.start - panel.start, span.window.stop - panel.start)
        weights = None if panel.weights is None else panel.weights[here]
        block = filler.fill(span, panel.values[here], weights, geometry)
        if sink:
            sink.put(span.lines.start, block)
        else:
            blocks.append(block)
    return Filled(values=np.concatenate(blocks).T)
