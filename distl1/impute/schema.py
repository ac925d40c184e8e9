"""What the columns of an input mean to a fill. A model keeps this, to read later data alike."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.options.filling import FillOptions
from distl1.core.panels import Side
from distl1.impute import columns as named
from distl1.impute.columns import Columns
from distl1.io.inputs import labels
from distl1.io.inputs.geometry import sides_by_name, time_axis
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source

_MOST_LEVELS = 50  # Text with more is an identifier or free text,
_LEVELS_PER_ROW = 2 / 3  # and so is text that seldom repeats.


@dataclass(frozen=True, kw_only=True)
class Schema:
    """All of it is JSON. A field that is added later needs a default."""

    samples: Side  # the side along which later data may differ
    time: Side | None = None
    dated: bool = False
    time_columns: list[str] = field(default_factory=list)
    by: list[str] = field(default_factory=list)
    groups: list[list[str]] = field(default_factory=list)  # each series' values of `by`
    shape: list[int]  # of one sample
    numbers: list[str] | None = None  # the names of a sample's numbers, if it has any
    set_aside: list[str] = field(default_factory=list)  # numbers that are passed through
    categories: dict[str, list[str]] = field(default_factory=dict)  # with their levels
    fills_categories: bool = False
    grid: dict[str, list[Any]] = field(default_factory=dict)  # the labels within a column

    def facts(self) -> dict[str, Any]:
        named = {"time_columns": self.time_columns, "by": self.by, "categories": self.categories}
        return {"time": self.time} | {name: list(names) for name, names in named.items() if names}


def has_columns(layout: Layout) -> bool:
    return len(layout.shape) == 2 and layout.sample_axis == 1


def schema_of(source: Source, options: FillOptions, is_series: bool = False) -> Schema:
    layout, time = source.layout, options.time
    columns = Columns(source) if has_columns(layout) else None
    if columns is None and (options.by or isinstance(time, list)):
        raise InputError("`by` and a `time` of several names need the columns of a table")
    if columns is None or _names_the_columns_side(time, layout):
        if options.by:
            raise InputError("`by` tells rows apart, so the time cannot run along the columns")
        return plain_schema(source, options, is_series)
    by = columns.find("by", options.by) if options.by else []
    time_columns, by = _keys(columns, layout, time, by)
    is_ordered = bool(time_columns or by or time or is_series or _is_called_time(layout))
    if not is_ordered and layout.time_dim == layout.sample_dim and source.shape[1] > 1:
        return plain_schema(source, options)
    aside = [name for name in (*time_columns, *by) if name not in columns.labels]
    if aside and time_columns:
        aside += [name for name in named.stamp_columns(columns) if name not in aside]
    if not (numbers := [name for name in columns.numbers if name not in aside]):
        raise InputError(f"the table holds no numbers besides {', '.join(aside)}")
    return Schema(
        samples="rows",
        time="rows" if is_ordered else None,
        time_columns=time_columns,
        by=by,
        shape=[len(numbers)],
        numbers=numbers if (columns.is_named or aside) and not is_series else None,
        set_aside=aside,
        categories=_categories(columns, layout, time_columns, options.discrete),
        fills_categories=options.discrete,
    )


def plain_schema(source: Source, options: FillOptions, is_series: bool = False) -> Schema:
    """The matrix as it is, with the side that is named as time, or else labelled so."""
    layout, time = source.layout, options.time or ("rows" if is_series else None)
    if time is None and layout.time_dim and layout.sizes[layout.time_dim] > 1:
        time = layout.time_dim if layout.time_dim in sides_by_name(layout) else None
    side = axis.side if (axis := time_axis(time and str(time), layout)) else None
    if side == "rows" or (side is None and len(layout.shape) == 2):
        return Schema(samples="rows", time=side, shape=[source.shape[1]])
    return Schema(samples="columns", time=side, shape=[*layout.sample_shape], grid=_grid(layout))


def schema_of_samples(source: Source) -> Schema:
    """Independent rows, whose categories are all to be filled."""
    columns = Columns(source)
    return Schema(
        samples="rows",
        shape=[source.shape[1]],
        numbers=columns.numbers if columns.is_named else None,
        categories=_categories(columns, source.layout, [], True, of_the_index=False),
        fills_categories=True,
    )


def _names_the_columns_side(time: str | list[str] | None, layout: Layout) -> bool:
    return isinstance(time, str) and sides_by_name(layout).get(time, [None])[0] == "columns"


def _is_called_time(layout: Layout) -> bool:
    """A dimension that has the name of time, and no labels that say otherwise."""
    dim = layout.dims[0]
    return layout.time_dim == dim and layout.sizes[dim] > 1 and not layout.time_coordinate(dim)


def _keys(
    columns: Columns, layout: Layout, time: str | list[str] | None, by: list[str]
) -> tuple[list[str], list[str]]:
    """The columns of the time, and those of the series."""
    is_side = isinstance(time, str) and time in sides_by_name(layout) and time not in columns.labels
    if time is None or is_side:
        return named.find_time(columns, by) if columns.rows > 1 else ([], by)
    if isinstance(time, str) and not columns.is_named and time not in columns.labels:
        time_axis(time, layout)  # It lists the sides. A bare number may mean an axis or a column.
    names = columns.find("time", time)
    if both := set(names) & set(by):
        raise InputError(f"{both.pop()!r} cannot be both the `time` and in `by`")
    by = by or named.find_series(columns, names)
    if (repeats := named.repeated(columns, names, by)) > named.MANY_REPEATS and (
        by or named.restarts(named.time_of(columns, names)) is None
    ):
        warn(
            f"{repeats:.0%} of the rows repeat a time of their series: name the columns that tell "
            "the series apart in `by`"
        )
    return names, by


def _categories(
    columns: Columns,
    layout: Layout,
    time_columns: list[str],
    discrete: bool,
    of_the_index: bool = True,
) -> dict[str, list[str]]:
    found, left = {}, []
    for name, label in columns.labels.items():
        if layout.kind != "table" or name in time_columns or label.is_time:
            continue
        if not (of_the_index or "position" in label.attrs):
            continue
        levels, codes = columns.coded(name)
        seen, has_gaps = np.count_nonzero(codes >= 0), codes.min() < 0
        if len(levels) < (1 if has_gaps else 2):
            continue
        if len(levels) <= min(_MOST_LEVELS, _LEVELS_PER_ROW * seen):
            found[name] = levels
        elif has_gaps:
            left.append(repr(name))
    if discrete and left:
        warn(f"too many different values for a category, so the gaps stay in {', '.join(left)}")
    return found


def _grid(layout: Layout) -> dict[str, list[Any]]:
    own = (dim for dim in layout.dims if dim != layout.sample_dim and dim in layout.coords)
    coords = {dim: layout.coords[dim] for dim in own if layout.coords[dim].dims == (dim,)}
    return {
        dim: coord.values.tolist()
        if coord.values.dtype.kind in "iuf" and np.isfinite(coord.values).all()
        else list(map(str, labels.shown(coord)))
        for dim, coord in coords.items()
    }


def matched(schema: Schema, source: Source) -> Schema:
    """The schema for other data, or an error that says how that differs from the model's."""
    layout = source.layout
    if schema.samples == "columns":
        _check_grid(schema, layout)
        return schema
    columns = Columns(source) if has_columns(layout) else None
    keys = [*schema.time_columns, *schema.by, *schema.categories]
    by_name = columns and schema.numbers and (columns.is_named or keys)
    if not by_name and source.shape[1] != schema.shape[0]:
        raise InputError(f"the model has {schema.shape[0]} columns, and the data {source.shape[1]}")
    wanted = [*keys, *(schema.numbers or () if by_name else ())]
    if absent := [repr(name) for name in wanted if not columns or name not in columns]:
        raise InputError(
            f"the data lacks the model's column {', '.join(dict.fromkeys(absent))}: if nothing of "
            "it was observed, add it with gaps alone"
        )
    if not (columns and schema.numbers and by_name):
        return replace(schema, numbers=None)
    if text := [repr(name) for name in schema.numbers if name not in columns.places]:
        raise InputError(f"the model has numbers in {', '.join(text)}, and the data has labels")
    known = {*wanted, *schema.set_aside}
    if extra := [repr(name) for name in columns.numbers if name not in known]:
        warn(f"the model has no column {', '.join(extra[:20])}: it is passed through, unfilled")
    return schema


def _check_grid(schema: Schema, layout: Layout) -> None:
    if list(layout.sample_shape) != schema.shape:
        theirs, ours = (" x ".join(map(str, it)) for it in (layout.sample_shape, schema.shape))
        raise InputError(f"the model is of another grid: {ours}, where the data has {theirs}")
    grid = _grid(layout)
    shared = [dim for dim in grid if dim in schema.grid]
    for dim, its in zip(shared, (it for it in schema.grid if it in grid), strict=True):
        pair = (labels.Coordinate((dim,), np.array(it[dim])) for it in (grid, schema.grid))
        if dim != its or not labels.Coordinate.agrees_with(*pair):
            raise InputError(f"the model is of another grid: its {dim!r} differs from the data's")
