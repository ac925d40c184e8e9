"""Apply the model to a whole matrix, in blocks that depend on neither its chunks nor the plan.

The model sees one tile at a time: a run of steps or a rectangle of pixels, with some context.
Neighbouring tiles overlap and are cross-faded, so a gap that crosses an edge takes no step. A block
is a few tiles in a row, and is what one task fills.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from distl1.core.geometry import Geometry, Picture
from distl1.core.interpolation import nearest_observed
from distl1.core.panels import Panel, Side
from distl1.impute.model.model import Estimate, GapModel
from distl1.impute.model.stage import Places
from distl1.impute.model.storing import Stored

BLOCK_ENTRIES = 2**18  # of a tile
FEWEST_STEPS = 1024  # of a tile along time
OVERLAP = 256  # steps over which such tiles are cross-faded, and that each sees beyond that
_FEWEST_PIXELS = 24  # along the side of a tile in a picture
_WHOLE_STACK = 4  # tiles' worth of entries, up to which a stack of pictures is not cut
_TILES_IN_A_BLOCK = 4


class Span(NamedTuple):
    """A block's lines, and the wider run of lines that it is filled from."""

    lines: slice
    window: slice


class Sink(Protocol):
    """Keeps filled blocks, each under the number of its first line."""

    def has(self, start: int) -> bool: ...

    def put(self, start: int, values: np.ndarray) -> None: ...


class FilledLines(NamedTuple):
    values: np.ndarray  # features x lines, and none of them if they went to a sink


@dataclass(frozen=True, eq=False)
class Tiling(Stored, kind="tiling"):
    """Along one axis, tile i fades in from i * size on, while tile i - 1 fades out."""

    size: int
    fade: int = 0
    context: int = 0  # on each side of a tile, seen but not filled

    @property
    def window(self) -> int:
        return self.size + 2 * (self.fade + self.context)

    def tiles(self, start: int, stop: int, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Each tile with a share in start:stop of `count` places: its window, and its shares."""
        last = max((count - self.fade - 1) // self.size, 0)
        first = min(max(start - self.fade, 0) // self.size, last)
        for tile in range(first, min((stop - 1) // self.size, last) + 1):
            low, high = tile * self.size, (tile + 1) * self.size if tile < last else count
            places = np.arange(
                max(low - self.context, 0), min(high + self.fade + self.context, count)
            )
            rising, falling = (
                ((places - it + 1) / (self.fade + 1)).clip(0, 1) for it in (low, high)
            )
            yield slice(int(places[0]), int(places[-1]) + 1), (rising if tile else 1.0) - falling


class Cuts(NamedTuple):
    block_lines: int
    along: Tiling  # the lines
    across: Tiling | None = None  # the pixels of a scanline


def cuts_of(shape: tuple[int, int], are_steps: bool, picture: Picture | None) -> Cuts:
    """For lines x features, whose lines are time steps, or pixels, or neither."""
    lines = max(BLOCK_ENTRIES // shape[1], 1)
    if are_steps:
        size = max(lines, FEWEST_STEPS)
        along = Tiling(size, min(OVERLAP, size // 4), OVERLAP)
        return Cuts(size * (_TILES_IN_A_BLOCK if shape[0] > 16 * size else 1), along)
    if picture is None:
        return Cuts(lines, Tiling(lines))
    if shape[0] <= _WHOLE_STACK * lines:
        return Cuts(shape[0], Tiling(shape[0]))
    side = max(math.isqrt(lines // picture.channels), _FEWEST_PIXELS)
    across = Tiling(side, side // 6, side // 8)
    # A wide picture gets low tiles, as a block holds whole scanlines.
    height = int(np.clip(8 * lines // picture.scanline, 6, side))
    along = Tiling(*(it * picture.scanline for it in (height, height // 6, max(height // 8, 1))))
    return Cuts(
        int(np.clip(16 * lines // along.size, 1, _TILES_IN_A_BLOCK)) * along.size, along, across
    )


def places_of(geometry: Geometry, side: Side, lines: np.ndarray, step: float | None) -> Places:
    """Where these lines of one side lie."""
    places = Places(lines)
    if side == "rows":
        groups = None if geometry.groups is None else geometry.groups[lines]
        places = Places(lines, groups=groups, picture=geometry.picture)
    if (time := geometry.time) is None:
        return places
    times = time.positions[lines] if time.side == side else time.positions
    step = step or time.usual_step()
    return places._replace(
        time_axis=int(time.side != side),
        times=times / step,
        step_seconds=step if time.dated else None,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Filler(Stored, kind="filler"):
    model: GapModel
    side: Side  # the model's lines
    shape: tuple[int, int]  # lines x features
    block_lines: int
    along: Tiling
    across: Tiling | None = None
    time: Side | None
    step: float | None = None  # the usual one, in the time's own unit; None for the data's own
    usual_weight: float = 1.0
    max_gap: float | None = None  # in steps
    repair: bool
    fills_empty_lines: bool = False  # with the typical line
    quantile: float | None = None  # to give in place of the estimate
    draw: int | None = None  # the seed of a draw, likewise

    def for_lines(self, count: int) -> "Filler":
        """For other data with the same features."""
        return replace(self, shape=(count, self.shape[1]))

    @property
    def margin(self) -> int:
        """How far the blocks that start in a panel can reach beyond it."""
        return self.block_lines + self.along.fade + self.along.context + self._gap_reach

    @property
    def _gap_reach(self) -> int:
        """Lines that tell whether a gap is too long. Steps may be shorter than the usual one."""
        return 2 * math.ceil(self.max_gap + 1) if self.max_gap and self.time == self.side else 0

    def spans(self, first: int = 0, last: int | None = None) -> Iterator[Span]:
        """The blocks that start among these lines."""
        size, count, reach = self.block_lines, self.shape[0], self._gap_reach
        for start in range(-(-first // size) * size, count if last is None else last, size):
            stop = min(start + size, count)
            windows = [window for window, _ in self.along.tiles(start, stop, count)]
            window = slice(max(windows[0].start - reach, 0), min(windows[-1].stop + reach, count))
            yield Span(lines=slice(start, stop), window=window)

    def estimate(
        self,
        values: np.ndarray,
        weights: np.ndarray | None,
        places: Places,
        quantiles: tuple[float, ...] = (),
    ) -> Estimate:
        """A line of which nothing was ever seen stays NaN, unless it is a time step."""
        found = self.model.estimate(values, weights, places, quantiles, self.draw)
        if self.time != self.side and not self.fills_empty_lines:
            for each in (found.values, *found.quantiles):
                each[np.isnan(values).all(axis=1)] = np.nan
        return found

    def fill(
        self, span: Span, values: np.ndarray, weights: np.ndarray | None, geometry: Geometry
    ) -> np.ndarray:
        """The block's lines, given those of its window."""
        start, stop, first = span.lines.start, span.lines.stop, span.window.start
        given = values[start - first : stop - first]
        wanted = np.isnan(given)
        if self.max_gap is not None and self.time:
            places = places_of(geometry, self.side, np.arange(first, span.window.stop), self.step)
            wanted &= ~_in_long_gaps(values, places, self.max_gap)[start - first : stop - first]
        if not (self.repair or wanted.any()):
            return given.copy()
        blend, shares = np.zeros(given.shape), np.zeros((len(given), 1))
        outliers, blends = np.zeros(given.shape, bool), self.model.continuous
        if self.draw is not None:  # The mean of two draws would be too narrow.
            blends = np.zeros_like(blends)
        for lines, share in self._tiles(span.lines, geometry.picture):
            part = (
                None if weights is None else weights[lines - first] / np.float64(self.usual_weight)
            )
            places = places_of(geometry, self.side, lines, self.step)
            quantiles = () if self.quantile is None else (self.quantile,)
            found = self.estimate(values[lines - first], part, places, quantiles)
            own = (start <= lines) & (lines < stop) & (share > 0)
            at, share, new = (
                lines[own] - start,
                share[own, None],
                (found.values, *found.quantiles)[-1][own],
            )
            # What cannot be averaged comes from the tile with the larger share.
            leads, before = share > shares[at], blend[at]
            shares[at] += share
            faded = np.where(share == shares[at], new, before + share / shares[at] * (new - before))
            blend[at] = np.where(blends, faded, np.where(leads, new, before))
            outliers[at] = np.where(leads, found.scores[own] > 1, outliers[at])
        return np.where(wanted | (outliers & self.repair), blend, given).astype(values.dtype)

    def _tiles(
        self, block: slice, picture: Picture | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The lines of each tile that has a share in the block, and the share of each line."""
        along = self.along.tiles(block.start, block.stop, self.shape[0])
        if self.across is None or picture is None:
            yield from ((np.arange(it.start, it.stop), shares) for it, shares in along)
            return
        across = self.across.tiles(0, picture.width, picture.width)
        for (rows, down), (columns, right) in itertools.product(along, across):
            lines = np.arange(rows.start, rows.stop)
            x = lines % picture.scanline // picture.channels
            inside = (columns.start <= x) & (x < columns.stop)
            yield lines[inside], down[inside] * right[x[inside] - columns.start]


def _in_long_gaps(values: np.ndarray, places: Places, longest: float) -> np.ndarray:
    """A gap's length is the time between the observations around it, less one step."""
    turn = np.transpose if places.time_axis else np.asarray
    clock = places.clock
    groups = np.zeros(len(clock)) if places.groups is None or places.time_axis else places.groups
    first = clock[np.searchsorted(groups, groups), None] - 1
    last = clock[np.searchsorted(groups, groups, "right") - 1, None] + 1
    before, after = nearest_observed(turn(~np.isnan(values)))
    since, until = np.append(clock, -np.inf)[before], np.append(clock, np.inf)[after]
    return turn(np.minimum(until, last) - np.maximum(since, first) - 1 > longest + 0.1)


def fill_panel(
    panel: Panel, _own: None, _fixed: None, filler: Filler, geometry: Geometry, sink: Sink | None
) -> FilledLines:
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
    return FilledLines(values=np.concatenate(blocks).T)
