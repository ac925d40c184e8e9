"""A bounded sample of one side's lines, on which a model can be chosen or learned."""

from typing import Any, NamedTuple

import numpy as np

from distl1.core.geometry import Picture, TimeAxis
from distl1.core.panels import OTHER, Counted, Engine, Panel, Side
from distl1.core.sparse_lines import SparseLines

_USUAL_LINES = (2**10, 2**15)
_MOST_ENTRIES = 2**22
_FEWEST_LINES = 128  # even if they hold more than that
_COVER = 32  # observations that the sample should have of each line of the other side
_SPARSE_COVER = 64  # the same on average, where a line costs only its observations
_PATCHES = 16
_RUNS = 8  # of consecutive steps, where the lines are time steps


class Sample(NamedTuple):
    side: Side  # as a rule the long one
    lines: np.ndarray  # the indices of those that were taken
    values: Any  # lines x length, float64: an array, or `SparseLines` if the panels are
    weights: Any  # None, or like values, with a mean of 1 over the observed entries
    precision: float  # the relative precision in which X is held


class _Observed(NamedTuple):
    places: np.ndarray  # some observed entries from all along each line, or -1


class _Taken(NamedTuple):
    values: np.ndarray  # length x lines
    weights: np.ndarray


class _TakenEntries(NamedTuple):
    counts: np.ndarray
    places: np.ndarray
    values: np.ndarray
    weights: np.ndarray


def sparse_sample_entries(length: int, observations: int) -> int:
    return max(observations, _SPARSE_COVER * length)


def sample_lines(length: int, wanted: float) -> int:
    return max(min(int(np.clip(wanted, *_USUAL_LINES)), _MOST_ENTRIES // length), _FEWEST_LINES)


def stratified(size: int, count: int) -> np.ndarray:
    """One random index from each of `count` equal strata of range(size).

    Unlike an even step, this cannot fall in with a period of the data, such as a picture's width.
    """
    edges = np.arange(count + 1) * size // count
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def take_sample(
    engine: Engine,
    side: Side,
    counted: Counted,
    observations: int,
    time: TimeAxis | None,
    picture: Picture | None = None,
) -> Sample:
    """A sample of lines with about this many observations, or all lines if there are fewer.

    Time steps are taken in runs, and the pixels of a `picture` in patches.
    """
    length = engine.shape[side == "rows"]
    in_runs = time is not None and time.side == side
    pool = np.flatnonzero((counted.observed > 0) | in_runs)
    per_line = max(counted.observed.sum() / max(len(pool), 1), 1)
    count = sample_lines(length, observations / per_line)
    if engine.sparse:
        count = max(int(sparse_sample_entries(length, observations) / per_line), _FEWEST_LINES)
    if count * (2 if picture else 1) >= len(pool):
        lines = pool
    elif in_runs:
        starts = np.linspace(0, len(pool) - count // _RUNS, _RUNS).astype(int)
        lines = np.unique(starts[:, None] + np.arange(count // _RUNS))
    elif picture:
        lines = _patches(pool, count, picture)
    else:
        lines = pool[stratified(len(pool), count)]
    if engine.sparse:
        values, weights = _sparse_sample(engine, side, lines)
    else:
        lines, values, weights = _dense_sample(engine, side, lines, len(pool), 2 * count)
    precision = float(counted.precision.max())
    return Sample(side=side, lines=lines, values=values, weights=weights, precision=precision)


def _patches(pool: np.ndarray, count: int, picture: Picture) -> np.ndarray:
    """About `count` of the pixels in `pool`, in squares from all over the picture."""
    side = max(int((count / picture.channels / _PATCHES) ** 0.5), 2)
    y, x = np.divmod(pool // picture.channels, picture.width)
    squares = np.unique(y // side * picture.width + x // side, return_inverse=True)[1]
    total = int(squares.max()) + 1
    return pool[np.isin(squares, stratified(total, -(-total * count // len(pool))))]


def _dense_sample(
    engine: Engine, side: Side, lines: np.ndarray, pool: int, most: int
) -> tuple[np.ndarray, Any, Any]:
    """Take the lines, and up to about `most` to cover rarely observed lines of the other side."""
    taken = engine.map(side, _take, None, None, lines)
    rare = (~np.isnan(taken.values)).sum(axis=1) < _COVER
    if len(lines) < pool and rare.any():
        places = engine.map(OTHER[side], _some_observed, None, None).places[:, rare]
        for row in places:  # One more line for each.
            lines = lines if len(lines) > most else np.union1d(lines, row[row >= 0])
        taken = engine.map(side, _take, None, None, lines)
    values, weights = (np.array(array.T, float, order="C") for array in taken)
    seen = ~np.isnan(values)
    return lines, values, None if (weights == 1)[seen].all() else weights / weights[seen].mean()


def _sparse_sample(engine: Engine, side: Side, lines: np.ndarray) -> tuple[Any, Any]:
    counts, places, data, weights = engine.map(side, _take_entries, None, None, lines)
    values = SparseLines.counted(counts, places, data.astype(float), engine.shape[side == "rows"])
    weights = weights.astype(float)
    return values, None if (weights == 1).all() else values.with_data(weights / weights.mean())


def _some_observed(panel: Panel, _own: None, _fixed: None) -> _Observed:
    places = np.full((_COVER, len(panel.values)), -1)
    for line, values in enumerate(panel.values):
        if len(seen := np.flatnonzero(~np.isnan(values))):
            places[:, line] = seen[np.arange(_COVER) * len(seen) // _COVER]
    return _Observed(places=places)


def lines_in(panel: Panel, lines: np.ndarray) -> np.ndarray:
    """Those of `lines` that the panel holds, as indices into it."""
    return lines[(lines >= panel.start) & (lines < panel.start + len(panel.values))] - panel.start


def _take(panel: Panel, _own: None, _fixed: None, lines: np.ndarray) -> _Taken:
    values = panel.values[here := lines_in(panel, lines)]
    weights = np.ones_like(values) if panel.weights is None else panel.weights[here]
    return _Taken(values=values.T, weights=weights.T)


def _take_entries(panel: Panel, _own: None, _fixed: None, lines: np.ndarray) -> _TakenEntries:
    taken = panel.values[here := lines_in(panel, lines)]
    weights = np.ones_like(taken.data) if panel.weights is None else panel.weights[here].data
    return _TakenEntries(taken.counts, taken.places, taken.data, weights)
