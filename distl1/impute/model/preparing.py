"""From a matrix to what fills it: choose which side gives the lines, sample them, and learn."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError
from distl1.core.geometry import TimeAxis
from distl1.core.panels import OTHER, Engine, Side, by_length
from distl1.core.records import Excerpt, Progress, Snapshot
from distl1.core.sampling import Sample, sample_lines, take_sample
from distl1.core.scaling import side_in_mixed_units
from distl1.impute.model import blocks
from distl1.impute.model.blocks import Filler
from distl1.impute.model.gaussian import BATCH_ENTRIES, Gaussian
from distl1.impute.model.learning import learn
from distl1.impute.model.model import GapModel, Times
from distl1.impute.model.standardizing import Standardizer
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
        filler, arrays = self.filler, _named("excerpt", self.excerpt)
        model: dict[str, Any] = {}
        for field in fields(GapModel):
            value = getattr(filler.model, field.name)
            if isinstance(value, Gaussian | Standardizer):
                arrays |= _named(field.name, value)
            elif isinstance(value, np.ndarray):
                arrays[field.name] = value
            else:
                model[field.name] = value
        how = {
            name: getattr(filler, name)
            for name in ("side", "shape", "block_lines", "time", "repair")
        }
        notes = {"gap_model": model, "filler": how, "facts": self.facts}
        return Snapshot(progress=FILLING, arrays=arrays, notes=notes)

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> "Preparation":
        arrays, notes = snapshot.arrays, snapshot.notes

        def record(name: str, kind: Any) -> Any:
            return kind(**{field: arrays[f"{name}.{field}"] for field in kind._fields})

        model = dict(notes["gap_model"])
        for name in (field.name for field in fields(GapModel) if field.name not in model):
            kind = Standardizer if name == "standardizer" else Gaussian
            model[name] = arrays[name] if name in arrays else record(name, kind)
        filler = Filler(model=GapModel(**model), **notes["filler"])
        return cls(filler=filler, facts=notes["facts"], excerpt=record("excerpt", Excerpt))


FILLING = Progress(phase="fill", iteration=0, objective=None)


def _named(name: str, record: Any) -> dict[str, np.ndarray]:
    return {f"{name}.{field}": array for field, array in record._asdict().items()}


def prepare(
    engine: Engine,
    time: TimeAxis | None,
    *,
    bounds: Bounds | None,
    repair: bool,
    seed: int,
    report: Callable[[str], None],
    side: Side | None = None,
) -> Preparation:
    """`time` is in units of its usual step. `side` gives the lines, if that is not to be chosen."""
    sample, is_mixed = _sample(engine, time, side)
    side, shape = sample.side, engine.shape if sample.side == "rows" else engine.shape[::-1]
    times = time and Times(of_lines=time.side == side, positions=time.positions)
    times = times and times.of_block(sample.lines)
    learned = learn(
        sample.values,
        sample.weights,
        times,
        bounds=bounds,
        in_own_units=is_mixed,
        seed=seed,
        report=report,
    )
    filler = Filler(
        model=learned.model,
        side=side,
        shape=shape,
        block_lines=blocks.lines_in_a_block(shape[1], bool(times and times.of_lines)),
        time=time.side if time else None,
        repair=repair,
    )
    found = filler.estimate(sample.values, sample.weights, times)
    counts = engine.map(side, tasks.count, None, None).observed
    unseen = {side: int((counts == 0).sum()), OTHER[side]: int((~learned.model.known).sum())}
    if time:
        unseen[time.side] = 0
    is_whole = len(sample.lines) >= np.count_nonzero(counts)
    facts = {
        "gaps": shape[0] * shape[1] - int(counts.sum()),
        "rows_left_empty": unseen["rows"],
        "columns_left_empty": unseen["columns"],
        "outliers" if is_whole else "outliers_in_sample": int((found.scores > 1).sum()),
        "model": _described(learned.model),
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


def _sample(engine: Engine, time: TimeAxis | None, given: Side | None) -> tuple[Sample, bool]:
    """A sample of the side that suits as lines, and whether its features are in mixed units."""
    side = given or by_length(engine.shape)[1]
    if time and time.side != side:
        steps, series = sorted(engine.shape)
        side = time.side if series <= min(_MOST_SERIES, _SERIES_PER_STEP * steps) else side
    sample = take_sample(
        engine, side, engine.map(side, tasks.count, None, None), _OBSERVATIONS, time
    )
    if np.isnan(sample.values).all():
        raise InputError("nothing is observed: every entry is missing or has weight 0")
    mixed = side_in_mixed_units(sample.values)
    is_free = not given and not (time and time.side == side)
    if mixed == "rows" and is_free and _may_turn(engine.shape):
        return take_sample(
            engine,
            OTHER[side],
            engine.map(OTHER[side], tasks.count, None, None),
            _OBSERVATIONS,
            time,
        ), True
    return sample, mixed == "columns"


def _may_turn(shape: tuple[int, int]) -> bool:
    return max(shape) <= _MOST_MIXED or shape[0] * shape[1] <= _MOST_MIXED_ENTRIES


def _described(model: GapModel) -> str:
    parts = [
        f"rank {model.levels.loadings.shape[1]}",
        "skew evened out" * (len(model.standardizer.knots) > 2),
        "similar lines" * bool(model.locality),
        "neighbours in time" * (model.reversion is not None),
    ]
    return ", ".join(filter(None, parts))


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
