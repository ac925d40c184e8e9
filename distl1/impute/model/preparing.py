"""From a matrix to what fills it: choose which side gives the lines, sample them, and learn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import Geometry, Picture
from distl1.core.panels import OTHER, Counted, Engine, Side, by_length
from distl1.core.records import Excerpt, Progress, Snapshot
from distl1.core.sampling import Sample, sample_lines, take_sample
from distl1.core.scaling import side_in_mixed_units
from distl1.impute.model import blocks
from distl1.impute.model.blocks import Filler
from distl1.impute.model.doubts import doubts_of
from distl1.impute.model.gaussian import BATCH_ENTRIES
from distl1.impute.model.learning import learn
from distl1.impute.model.options import ModelOptions
from distl1.impute.model.outliers import sentinels_of
from distl1.impute.model.random_field import RandomField
from distl1.impute.model.variational import first_rank
from distl1.kernels import tasks

_OBSERVATIONS = 2**18  # in the sample
_MOST_SERIES = 1024  # up to which time steps are the lines, even as the short side,
_SERIES_PER_STEP = 8  # unless there are too few steps to learn the series' covariance from
# Up to either of these, lines in different units are the features, even as the long side.
_MOST_MIXED, _MOST_MIXED_ENTRIES = 4096, 2**20
_ENTRY_BYTES = 200  # of the temporaries for each entry of a sample or a block
_WINDOW_BYTES = 32  # for each entry of a block of several tiles: its margins, blend and result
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
    sample, counted, is_mixed = _sample(engine, geometry, "rows" if options.circular else side)
    side, shape = sample.side, engine.shape if sample.side == "rows" else engine.shape[::-1]
    step = time and time.usual_step()
    places = blocks.places_of(geometry, side, sample.lines, step)
    max_gap = options.max_gap and options.max_gap.in_steps(places.step_seconds)
    kinds = geometry.kinds if side == "rows" else None
    learned = learn(
        sample.values, sample.weights, places, kinds, options, in_own_units=is_mixed, report=report
    )
    in_space = any(
        isinstance(it, RandomField) and it.over == "space" for it in learned.model.stages
    )
    cuts = blocks.cuts_of(shape, places.time_axis == 0, places.picture if in_space else None)
    filler = Filler(
        model=learned.model,
        side=side,
        shape=shape,
        **cuts._asdict(),
        time=time.side if time else None,
        step=step,
        usual_weight=float(counted.weight.sum() / counted.observed.sum()),
        max_gap=max_gap,
        repair=options.repair,
    )
    found, counts = (
        filler.estimate(sample.values, sample.weights, places, (0.05, 0.95)),
        counted.observed,
    )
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
        "held_out_wrong_categories": learned.wrong_categories,
        "coverage": learned.coverage,
        "warnings": [
            (column if side == "rows" else None, text)
            for column, text in doubts_of(
                learned.model, sample.values, found, places.picture is None
            )
        ],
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
        low=turn(found.quantiles[0]),
        high=turn(found.quantiles[1]),
    )
    return Preparation(filler=filler, facts=facts, excerpt=excerpt)


def _sample(engine: Engine, geometry: Geometry, given: Side | None) -> tuple[Sample, Counted, bool]:
    """A sample of the side that suits as lines, and whether its features are in mixed units."""
    time = geometry.time

    def of(side: Side) -> tuple[Sample, Counted]:
        counted = engine.map(side, tasks.count, None, None)
        picture = geometry.picture if side == "rows" else None
        return take_sample(engine, side, counted, _OBSERVATIONS, time, picture), counted

    if geometry.groups is not None or {"category", "boolean"} & set(geometry.kinds or ()):
        given = given or "rows"
    side = given or by_length(engine.shape)[1]
    if time and time.side != side and not given:
        steps, series = sorted(engine.shape)
        side = time.side if series <= min(_MOST_SERIES, _SERIES_PER_STEP * steps) else side
    sample, counted = of(side)
    if np.isnan(sample.values).all():
        raise InputError("nothing is observed: every entry is missing or has weight 0")
    is_code = sample.values == sentinels_of(sample.values)
    mixed = side_in_mixed_units(np.where(is_code, np.nan, sample.values))
    is_free = not given and not (time and time.side == side)
    if mixed == "rows" and is_free and _may_turn(engine.shape):
        return *of(OTHER[side]), True
    return sample, counted, mixed == "columns"


def _may_turn(shape: tuple[int, int]) -> bool:
    return max(shape) <= _MOST_MIXED or shape[0] * shape[1] <= _MOST_MIXED_ENTRIES


def fill_task_bytes(shape: tuple[int, int], geometry: Geometry) -> int:
    """A tile's temporaries, and a block with its margins, for whichever side becomes the lines."""
    short, long = sorted(shape)
    needs = [_block_bytes((long, short), False, None)]
    if time := geometry.time:
        steps, series = shape if time.side == "rows" else shape[::-1]
        if series <= max(steps, _MOST_SERIES):
            needs.append(_block_bytes((steps, series), True, None))
    if geometry.picture:
        needs.append(_block_bytes(shape, False, geometry.picture))
    return max(needs) + 8 * min(BATCH_ENTRIES, short * short * long)


def _block_bytes(shape: tuple[int, int], are_steps: bool, picture: Picture | None) -> int:
    (lines, features), (block_lines, along, across) = (
        shape,
        blocks.cuts_of(shape, are_steps, picture),
    )
    tile = min(along.window, lines) * features
    if picture and across:
        tile = tile * min(across.window, picture.width) // picture.width
    window = min(block_lines + along.window, lines) * features
    return _ENTRY_BYTES * tile + _WINDOW_BYTES * window * (window > 2 * tile)


def learning_bytes(shape: tuple[int, int]) -> int:
    features = min(shape)
    lines = min(max(shape), sample_lines(features, _OBSERVATIONS / features))
    moments = (lines + features) * (first_rank(lines, features) + 1) ** 2
    return _ENTRY_BYTES * lines * features + 8 * _MOMENT_COPIES * moments
