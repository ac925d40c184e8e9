"""From an input to the matrix that the model sees, and back.

That matrix has its time steps in order, series by series. Its columns are the input's numbers,
without those that tell the time or the series, and then a code for each category.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.geometry import Geometry, Kind, TimeAxis
from distl1.core.options.filling import FillOptions, seconds_in
from distl1.core.records import Excerpt
from distl1.impute import columns as named
from distl1.impute.columns import Columns
from distl1.impute.model.options import Duration, ModelOptions
from distl1.impute.schema import Schema, has_columns
from distl1.io.inputs.geometry import picture_of, time_axis
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source, block_shape
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level, column_kinds, label_gaps, table_layout

_RUN_ENTRIES = 2**20  # that are read at a time, to gather lines that lie apart

Indices = np.ndarray | None  # None for all lines, in their own order


class Arrangement:
    def __init__(self, source: Source, schema: Schema, *, is_new: bool = True) -> None:
        """Unless the schema `is_new`, it is a model's, whose time and series still hold."""
        self.input, layout = source, source.layout
        self._columns = Columns(source) if has_columns(layout) else None
        time = self._time(schema)
        if not is_new and time and time.dated != schema.dated:
            raise InputError(
                "the model's time steps have dates, and the data's do not"
                if schema.dated
                else "the data's time steps have dates, and the model's do not"
            )
        groups, keys = self._groups(schema, time)
        self.schema = replace(schema, dated=bool(time and time.dated), groups=keys)
        time, order = _sorted(time, groups)
        self.rows = order if schema.time == "rows" else None
        self.columns = order if schema.time == "columns" else None
        if self._columns and schema.numbers and schema.numbers != self._columns.numbers:
            self.columns = np.array([self._columns.places[name] for name in schema.numbers])
        self._codes = self._category_codes()
        self.width = source.shape[1] if self.columns is None else len(self.columns)
        kinds: tuple[Kind, ...] | None = None
        if layout.kind == "table" and layout.sample_axis == 1:
            own = _at(np.array(column_kinds(layout)), self.columns).tolist()
            kinds = tuple(own + ["category"] * len(schema.categories))
        groups = None if groups is None else _at(groups, self.rows)
        self.geometry = Geometry(time, picture_of(layout), groups, kinds)

    def _time(self, schema: Schema) -> TimeAxis | None:
        if not (self._columns and schema.time_columns):
            return time_axis(schema.time, self.input.layout)
        time = named.time_of(self._columns, schema.time_columns)
        if time is None and label_gaps(self._columns[name := schema.time_columns[0]]).any():
            warn(f"the time {name!r} has gaps, so the rows count as even steps in their own order")
        return time or TimeAxis("rows", np.arange(float(self._columns.rows)))

    def _groups(self, schema: Schema, time: TimeAxis | None) -> tuple[Indices, list[list[str]]]:
        """A series keeps the number that the schema has for it, and a new one gets the next."""
        if not (self._columns and schema.by):
            return named.restarts(time) if schema.time == "rows" else None, schema.groups
        self._columns.load(schema.by)
        coded = [self._columns.coded(name) for name in schema.by]
        own = named.joined([codes for _, codes in coded])
        firsts = np.unique(own, return_index=True)[1]
        texts = [np.array([*levels, ""], object)[codes[firsts]] for levels, codes in coded]
        numbers = {tuple(key): number for number, key in enumerate(schema.groups)}
        found = [numbers.setdefault(key, len(numbers)) for key in zip(*texts, strict=True)]
        return np.array(found)[own], list(map(list, numbers))

    def _category_codes(self) -> np.ndarray:
        """Rows x categories, in the input's order. A level that the model lacks counts as a gap."""
        found = np.empty((self.input.shape[0], len(self.schema.categories)), np.float32)
        for column, (name, known) in zip(found.T, self.schema.categories.items(), strict=True):
            assert self._columns
            levels, codes = self._columns.coded(name)
            numbers = [known.index(level) if level in known else np.nan for level in levels]
            column[:] = np.array([*numbers, np.nan])[codes]
            if name not in self.schema.by and (new := [it for it in levels if it not in known]):
                warn(
                    f"the model has not seen {', '.join(map(repr, new[:5]))} in {name!r}: "
                    "those cells stay, and say nothing about their rows"
                )
        return found

    @property
    def is_plain(self) -> bool:
        return self.rows is None and self.columns is None and not self.schema.categories

    @property
    def gaps_passed_through(self) -> int:
        """Those of the model's matrix that are not filled, as they are in categories."""
        return 0 if self.schema.fills_categories else int(np.isnan(self._codes).sum())

    @cached_property
    def source(self) -> Source:
        """The model's matrix. It is read piece by piece, unless the input is in memory."""
        source = self.input
        if self.is_plain:
            return source
        shape = source.shape[0], self.width + self._codes.shape[1]
        appended = [_at(self._codes, self.rows)]
        if source.mask is not None:  # A category weighs as much as the usual number.
            weights = source.read(slice(max(_RUN_ENTRIES // shape[1], 1)), slice(None))[1]
            usual = np.median(weights[weights > 0]) if weights is not None and weights.any() else 1
            appended += [np.broadcast_to(usual, self._codes.shape)] * source.may_have_weights
        parts = []
        for part, more in enumerate(appended):
            array: Any = _Gathered(source, part, self.rows, self.columns, more, shape)
            if source.access == "memory":
                array = array[slice(0, shape[0]), slice(0, shape[1])]
            elif source.access == "dask":
                array = _at(_at(source.lazy()[part], self.rows), self.columns, 1)
                array = (
                    np.concatenate([array, more.astype(source.dtype)], 1) if more.size else array
                )
            unit = None if source.access == "memory" else (source.chunks[0], shape[1])
            unit = source.chunks if unit and self.schema.samples == "columns" else unit
            parts.append(
                StoredArray(array, Layout(shape), source.access, unit, locations=source.locations)
            )
        return Source(*parts)  # type: ignore[arg-type]

    def model_options(self, options: FillOptions) -> ModelOptions:
        season = None if options.season == "auto" else np.ravel(np.array(options.season, object))
        return ModelOptions(
            bounds=options.bounds,
            repair=options.repair,
            seed=options.seed,
            season=season if season is None else self._lengths("season", season),
            discrete=options.discrete,
            circular=self._circles(options.circular),
            max_gap=next(iter(self._lengths("max_gap", [options.max_gap])), None),
        )

    def _lengths(self, option: str, given: Any) -> tuple[Duration, ...]:
        found = []
        for length in filter(None, given):
            if self.geometry.time is None:
                raise InputError(f"`{option}` needs a time, and none was found: name it in `time`")
            if not isinstance(length, str):
                found.append(Duration(length, "steps"))
            elif self.geometry.time.dated:
                found.append(Duration(seconds_in(length) or 0, "seconds"))
            else:
                raise InputError(
                    f"the time has no dates, so give `{option}` in steps, not {length!r}"
                )
        return tuple(found)

    def _circles(self, given: dict[str, float] | float | None) -> tuple[tuple[int, float], ...]:
        if isinstance(given, dict) and list(given) == [self.input.layout.name]:
            (given,) = given.values()
        if not isinstance(given, dict):
            return tuple((column, given) for column in range(self.width)) if given else ()
        if self._columns is None or self.schema.samples == "columns":
            raise InputError("only a table has columns to name: give one length, `circular=360`")
        numbers = self.schema.numbers or self._columns.numbers
        names = self._columns.find("circular", list(given))
        if wrong := [name for name in names if name not in numbers]:
            raise InputError(f"`circular` names {wrong[0]!r}, which is no column of measurements")
        return tuple(zip(map(numbers.index, names), given.values(), strict=True))

    def column_name(self, column: int) -> str:
        if column >= self.width:
            return list(self.schema.categories)[column - self.width]
        column = column if self.columns is None else int(self.columns[column])
        names = self.input.layout.line_labels(self.input.layout.sample_dim)
        return names[column] if names else str(column)

    # The way back

    def restored(self, matrix: Any, *, is_sorted: bool = True) -> Any:
        """The input's own matrix, from the model's in NumPy or Dask."""
        if self.is_plain:
            return matrix
        matrix = matrix[:, : self.width]
        if is_sorted and self.rows is not None:
            matrix = matrix[np.argsort(self.rows)]
        if self.columns is None:
            return matrix
        if self.width == self.input.shape[1]:
            return matrix[:, np.argsort(self.columns)]
        if isinstance(matrix, np.ndarray):
            return _placed(self.input.read(slice(None), slice(None))[0], matrix, self.columns)
        matrix = matrix.rechunk({1: -1})
        meta = np.empty((0, 0), matrix.dtype)
        given = self.input.lazy()[0].rechunk((matrix.chunks[0], -1))
        return given.map_blocks(partial(_placed, columns=self.columns), matrix, meta=meta)

    def labels(self, matrix: Any, *, is_sorted: bool = True) -> dict[int, np.ndarray]:
        """By the position of a column of categories, what fills each of its gaps, or else None."""
        if not (self._columns and self.schema.fills_categories and self.schema.categories):
            return {}
        codes, found = np.asarray(matrix[:, self.width :]), {}
        codes = codes[np.argsort(self.rows)] if is_sorted and self.rows is not None else codes
        for filled, (name, levels) in zip(codes.T, self.schema.categories.items(), strict=True):
            position = self._columns[name].attrs.get("position")
            gaps = (self._columns.coded(name).codes < 0) & ~np.isnan(filled)
            if position is not None and gaps.any() and name not in self.schema.by:
                chosen = np.clip(np.rint(filled[gaps]), 0, len(levels) - 1).astype(int)
                found[position] = np.full(len(gaps), None, object)
                found[position][gaps] = np.array(levels, object)[chosen]
        return found

    def shown(self, excerpt: Excerpt) -> tuple[Excerpt, Layout]:
        """For a report: an excerpt's numbers, and a layout that labels its rows and columns."""
        layout, keep = self.input.layout, excerpt.columns < self.width
        if self.is_plain:
            return excerpt, layout
        parts = {name: it for name, it in excerpt._asdict().items() if it is not None}
        excerpt = excerpt._replace(**{n: it[..., keep] for n, it in parts.items() if n != "rows"})
        if self._columns and self.schema.samples == "rows":
            keys = dict.fromkeys([*self.schema.by, *self.schema.time_columns])
            index = {name: self._columns[name] for name in keys or self._columns.labels}
            levels = [
                Level(_at(_tidy(it.values), self.rows), it.attrs | {"long_name": name})
                for name, it in index.items()
            ]
            header = Level(_at(np.array(self._columns.numbers, object), self.columns), {})
            return excerpt, table_layout((self.input.shape[0], self.width), levels, [header])
        order = self.columns if self.rows is None else self.rows
        coords = {
            name: replace(it, values=_at(it.values, order))
            if len(it.dims) == 1 and (it.dims[0] == layout.sample_dim) == (self.rows is None)
            else it
            for name, it in layout.coords.items()
            if it.values.size > 1
        }
        return excerpt, replace(layout, coords=coords)


def _at(array: Any, indices: Indices, axis: int = 0) -> Any:
    return array if indices is None else array[(slice(None),) * axis + (indices,)]


def _tidy(values: np.ndarray) -> np.ndarray:
    return values.astype(int) if values.dtype.kind == "f" and (values % 1 == 0).all() else values


def _sorted(time: TimeAxis | None, groups: Indices) -> tuple[TimeAxis | None, Indices]:
    """The time in the order of the series and their steps, and that order."""
    if time is None:
        return None, None
    positions, lines = time.positions, np.arange(len(time.positions))
    order = np.lexsort([positions] if groups is None else [positions, groups])
    if groups is not None and np.array_equal(positions, lines):  # Each counts its own rows.
        positions = 1.0 * (lines - np.searchsorted(groups[order], groups[order]))
    else:
        positions = positions[order]
    return time._replace(positions=positions), None if np.array_equal(order, lines) else order


def _placed(given: np.ndarray, filled: np.ndarray, columns: Any) -> np.ndarray:
    whole = given.copy()
    whole[:, columns] = filled
    return whole


def runs(lines: np.ndarray, length: int) -> Iterator[tuple[np.ndarray, int]]:
    """Which of some lines lie in each run of this length that has any, and where the run starts."""
    order = np.argsort(lines, kind="stable")
    numbers = lines[order] // length
    for which in np.split(order, np.flatnonzero(np.diff(numbers)) + 1):
        yield which, int(lines[which[0]] // length * length)


@dataclass(frozen=True, eq=False)
class _Gathered:
    """The values (part 0) or the weights of chosen lines of a source, and then more columns."""

    source: Source
    part: int
    rows: Indices
    columns: Indices
    appended: np.ndarray
    shape: tuple[int, int]

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, box: tuple[slice, slice]) -> np.ndarray:
        width = self.shape[1] - self.appended.shape[1]
        rows, columns = (np.arange(*it.indices(n)) for it, n in zip(box, self.shape, strict=True))
        block, is_own = np.empty((len(rows), len(columns)), self.dtype), columns < width
        block[:, ~is_own] = self.appended[box[0]][:, columns[~is_own] - width]
        if not is_own.any():
            return block
        rows = rows if self.rows is None else self.rows[rows]
        columns = columns[is_own] if self.columns is None else self.columns[columns[is_own]]
        height, breadth = block_shape(self.source.shape, self.source.chunks, _RUN_ENTRIES)
        for (i, _), (j, _) in itertools.product(runs(rows, height), runs(columns, breadth)):
            down, across = rows[i], columns[j]  # Both rise.
            read = self.source.read(slice(down[0], down[-1] + 1), slice(across[0], across[-1] + 1))
            if (part := read[self.part]) is None:
                part = 1.0 * ~np.isnan(read[0])
            block[np.ix_(i, j)] = part[np.ix_(down - down[0], across - across[0])]
        return block
