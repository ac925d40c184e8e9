"""From a matrix to what fills it: choose which side gives the lines, sample them, and learn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import Geometry, TimeAxis
from distl1.core.panels import OTHER, Counted, Engine, Side, by_length
from distl1.core.records import Excerpt, Progress, Snapshot
from distl1.core.sampling import Sample, sample_lines, take_sample
from distl1.core.scaling import side_in_mixed_units
from distl1.impute.model import blocks
from distl1.impute.model.blocks import Filler
from distl1.impute.model.gaussian import BATCH_ENTRIES
from distl1.impute.model.learning import learn
from distl1.impute.model.options import ModelOptions
from distl1.impute.model.random_field import usual_step
from distl1.impute.model.variational import first_rank
from distl1.kernels import tasks

_OBSERVATIONS = 2**18  # in the sample
_MOST_SERIES = 1024  # up to which time steps are the lines, even as the short side,
_SERIES_PER_STEP = 8  # unless there are too few steps to learn the series' covariance from
# Up to either of these, lines in different units are the features, even as the long side.
_MOST_MIXED, _MOST_MIXED_ENTRIES = 4096, 2**20
_ENTRY_BYTES = 200  # of the temporaries for each entry of a sample or a block
_MOMENT_COPIES = 6  # of the lines' and the features' k x k matrices


@dataclass(frozen=True, kw_only=True)
class Preparation:
    filler: Filler
    facts: dict[str, Any]  # for the summary, as JSON
    excerpt: Excerpt  # the sample, as the model sees it

    def to_snapshot(self) -> Snapshot:
        notes, arrays = self.filler.stored()
        arrays |= {
            f"excerpt.{name}": array
            for name, array in self.excerpt._asdict().items()
            if array is not None
        }
        return Snapshot(FILLING, dict(arrays), {"filler": notes, "facts": self.facts})

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> "Preparation":
        arrays: Any = snapshot.arrays
        excerpt = {name: arrays.get(f"excerpt.{name}") for name in Excerpt._fields}
        filler = Filler.restored(snapshot.notes["filler"], arrays)
        return cls(filler=filler, facts=snapshot.notes["facts"], excerpt=Excerpt(**excerpt))


FILLING = Progress(phase="fill", iteration=0, objective=None)


def prepare(
    engine: Engine,
    geometry: Geometry,
    options: ModelOptions,
    *,
    report: Callable[[str], None],
    side: Side | None = None,
) -> Preparation:
    """`side` gives the lines, if that is not to be chosen."""
    time = geometry.time
    sample, counted, is_mixed = _sample(engine, time, side)
    side, shape = sample.side, engine.shape if sample.side == "rows" else engine.shape[::-1]
    step = time and usual_step(time.positions)
    places = blocks.places_of(geometry, side, sample.lines, step)
    learned = learn(
        sample.values, sample.weights, places, options, in_own_units=is_mixed, report=report
    )
    filler = Filler(
        model=learned.model,
        side=side,
        shape=shape,
        block_lines=blocks.lines_in_a_block(shape[1], places.time_axis == 0),
        time=time.side if time else None,
        step=step,
        repair=options.repair,
    )
    found, counts = filler.estimate(sample.values, sample.weights, places), counted.observed
    unseen = {side: int((counts == 0).sum()), OTHER[side]: int((~learned.model.known).sum())}
    if time:
        unseen[time.side] = 0
    is_whole = len(sample.lines) >= np.count_nonzero(counts)
    facts = {
        "gaps": shape[0] * shape[1] - int(counts.sum()),
        "rows_left_empty": unseen["rows"],
        "columns_left_empty": unseen["columns"],
        "outliers" if is_whole else "outliers_in_sample": int((found.scores > 1).sum()),
        "model": learned.model.describe(),
        "held_out": learned.held_out or None,
        "held_out_entries": learned.hidden,
        "error_units": OTHER[side] if is_mixed else None,
    }
    turn = np.asarray if side == "rows" else np.transpose
    rows, columns = (sample.lines, np.arange(shape[1]))[:: 1 if side == "rows" else -1]
    excerpt = Excerpt(
        rows=rows,
        columns=columns,
        observed=turn(sample.values),
        expected=turn(found.values),
        scores=turn(found.scores),
    )
    return Preparation(filler=filler, facts=facts, excerpt=excerpt)


def _sample(
    engine: Engine, time: TimeAxis | None, given: Side | None
) -> tuple[Sample, Counted, bool]:
    """A sample of the side that suits as lines, and whether its features are in mixed units."""

    def of(side: Side) -> tuple[Sample, Counted]:
        counted = engine.map(side, tasks.count, None, None)
        return take_sample(engine, side, counted, _OBSERVATIONS, time), counted

    side = given or by_length(engine.shape)[1]
    if time and time.side != side:
        steps, series = sorted(engine.shape)
        side = time.side if series <= min(_MOST_SERIES, _SERIES_PER_STEP * steps) else side
    sample, counted = of(side)
    if np.isnan(sample.values).all():
        raise InputError("nothing is observed: every entry is missing or has weight 0")
    mixed = side_in_mixed_units(sample.values)
    is_free = not given and not (time and time.side == side)
    if mixed == "rows" and is_free and _may_turn(engine.shape):
        return *of(OTHER[side]), True
    return sample, counted, mixed == "columns"


def _may_turn(shape: tuple[int, int]) -> bool:
    return max(shape) <= _MOST_MIXED or shape[0] * shape[1] <= _MOST_MIXED_ENTRIES


def fill_task_bytes(shape: tuple[int, int], has_time: bool) -> int:
    """A block's temporaries, and the margins of a panel."""
    features = max(shape) if _may_turn(shape) else min(shape)
    window = (
        has_time
        * max(min(shape), min(features, _MOST_SERIES))
        * (blocks.FEWEST_STEPS + 2 * blocks.OVERLAP)
    )
    entries = min(max(blocks.BLOCK_ENTRIES, window, features), shape[0] * shape[1])
    return _ENTRY_BYTES * entries + 8 * min(BATCH_ENTRIES, entries * min(shape))


def learning_bytes(shape: tuple[int, int]) -> int:
    features = min(shape)
    lines = min(max(shape), sample_lines(features, _OBSERVATIONS / features))
    moments = (lines + features) * (first_rank(lines, features) + 1) ** 2
    return _ENTRY_BYTES * lines * features + 8 * _MOMENT_COPIES * moments
