"""A table's columns by name, and which of them tell the time and the series of each row."""

import calendar
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import TimeAxis
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import label_gaps, number_positions

_READ_ENTRIES = 2**22  # at a time
_HEAD_ROWS = 64  # that decide whether a column of numbers is worth reading whole
_MOST_TRIED, _LONGEST_KEY = 12, 3  # columns, in the search for a key
_FEWEST_STEPS = 3  # of the average series
_STRAY_REPEATS = 0.01  # the share of rows that may repeat a key: doubled lines, summer time
MANY_REPEATS = 0.25  # beyond this share, the rows are not one series

_TIME_NAME = re.compile(
    r"(?i)(.*[ _.-])?(time|timestamp|date|datetime|year)([ _.(\[-].*)?|t|step|frame|period"
)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?")
_MONTHS = {
    name.lower(): number
    for names in (calendar.month_abbr, calendar.month_name)
    for number, name in enumerate(names)
}


class _Part(NamedTuple):
    """Of a date: the names that it goes by, its range, and its length in months or seconds."""

    names: str
    first: int
    last: int
    months: int = 0
    seconds: int = 0


_PARTS = {
    "year": _Part("year|yr|yyyy", 1, 9999, months=12),
    "quarter": _Part("quarter|qtr", 1, 4, months=3),
    "month": _Part("month|mon|mo", 1, 12, months=1),
    "week": _Part("week", 0, 53, seconds=7 * 86_400),
    "doy": _Part("doy|yday|day_?of_?year", 1, 366, seconds=86_400),
    "day": _Part("day|dy|dd", 1, 31, seconds=86_400),
    "hour": _Part("hour|hr|hh", 0, 24, seconds=3_600),
    "minute": _Part("minute|min", 0, 59, seconds=60),
    "second": _Part("second|sec", 0, 60, seconds=1),
}
_CALENDARS = ("year month day", "year doy", "year week", "year quarter", "month day", "doy", "day")


class Coded(NamedTuple):
    levels: list[str]  # in an order that does not depend on that of the rows
    codes: np.ndarray  # -1 for a gap


class Columns:
    """The labels and the numbers of a matrix whose rows are one dimension."""

    def __init__(self, source: Source) -> None:
        self._source, layout = source, source.layout
        self.rows = source.shape[0]
        self._read, self._coded = dict[str, np.ndarray](), dict[str, Coded]()
        self.labels: dict[str, Coordinate] = {}
        for key, coord in layout.coords.items():
            if coord.dims == layout.dims[:1]:
                name = coord.attrs.get("long_name", key) if layout.kind == "table" else key
                self.labels[key if str(name) in self.labels else str(name)] = coord
        header = layout.line_labels(layout.dims[1])
        self.is_named = header is not None
        self.numbers = _distinct(header or list(map(str, range(source.shape[1]))))
        self.places = {name: place for place, name in enumerate(self.numbers)}

    def __contains__(self, name: str) -> bool:
        return name in self.labels or name in self.places

    def find(self, option: str, given: str | list[str]) -> list[str]:
        """The names of columns that a user gave by name, by number from 0, or joined by commas."""
        if isinstance(given, str):
            given = [given] if given in self else given.split(",")
        numbered = {str(it.attrs.get("position")): name for name, it in self.labels.items()}
        numbered |= zip(map(str, number_positions(self._source.layout)), self.numbers, strict=True)
        for name in given:
            if name not in self and not (name.isdigit() and name in numbered):
                known = ", ".join(map(repr, [*self.labels, *self.numbers][:20]))
                raise InputError(f"`{option}` names {name!r}, but the columns are {known}")
        return [name if name in self else numbered[name] for name in given]

    def load(self, names: Sequence[str]) -> None:
        """Read these columns of numbers in one pass."""
        if not (names := [n for n in names if n not in self.labels and n not in self._read]):
            return
        places = np.array([self.places[name] for name in names])
        columns = slice(places.min(), places.max() + 1)
        step = max(_READ_ENTRIES // len(self.numbers), 1)
        runs = (slice(start, start + step) for start in range(0, self.rows, step))
        blocks = [self._source.read(run, columns)[0][:, places - columns.start] for run in runs]
        self._read |= zip(names, np.concatenate(blocks).T.astype(float), strict=True)

    def __getitem__(self, name: str) -> Coordinate:
        self.load([name])
        return self.labels.get(name) or Coordinate(self._source.layout.dims[:1], self._read[name])

    @cached_property
    def head(self) -> np.ndarray:
        return self._source.read(slice(_HEAD_ROWS), slice(None))[0].astype(float)

    def coded(self, name: str) -> Coded:
        if name not in self._coded:
            self._coded[name] = _coded(self[name])
        return self._coded[name]


def _distinct(names: list[str]) -> list[str]:
    """A name that comes again gets a number, as pandas gives it."""
    found: dict[str, None] = {}
    for name in names:
        tries = (f"{name}.{count}" for count in itertools.count(1))
        found[next(it for it in itertools.chain([name], tries) if it not in found)] = None
    return list(found)


def _coded(column: Coordinate) -> Coded:
    seen, codes = ~label_gaps(column), np.full(len(column.values), -1)
    if column.values.dtype.kind in "biuf":
        distinct, codes[seen] = np.unique(column.values[seen], return_inverse=True)
        return Coded([str(number).removesuffix(".0") for number in distinct.tolist()], codes)
    texts = list(map(str, column.values[seen]))
    numbers = {text: number for number, text in enumerate(sorted(set(texts)))}
    codes[seen] = np.fromiter(map(numbers.__getitem__, texts), int, len(texts))
    return Coded(list(numbers), codes)


def joined(codes: Sequence[np.ndarray]) -> np.ndarray:
    """A number from 0 for each combination of codes that occurs, in their sorted order."""
    key = np.zeros(len(codes[0]), int)
    for more in codes:
        key = np.unique(key * (more.max() + 2) + more, return_inverse=True)[1]
    return key


# The time of each row


def time_of(columns: Columns, names: Sequence[str]) -> TimeAxis | None:
    """None for one column of labels that cannot all be read: then the rows' own order counts."""
    columns.load(names)
    if len(names) > 1:
        return TimeAxis("rows", _assembled(columns, names), dated=True)
    column = columns[names[0]]
    if (positions := column.positions()) is None:
        if column.values.dtype.kind == "f":
            row = int((~np.isfinite(column.values)).argmax())
            raise InputError(f"the time {names[0]!r} is missing in row {row}: fill in or drop it")
        return None
    seconds = column.seconds()
    seconds = _stamped(positions) if seconds is None else seconds
    for unit in (1, 1e3, 1e6, 1e9):  # Unix time, from 2001 to 2096
        if seconds is None and 1e9 <= positions.min() / unit <= positions.max() / unit < 4e9:
            seconds = positions / unit
    return TimeAxis("rows", positions if seconds is None else seconds, seconds is not None)


def _stamped(numbers: np.ndarray) -> np.ndarray | None:
    """The seconds since 1970 of numbers that spell dates, from 202410 to 20241001235959."""
    digits = len(f"{numbers[0]:.0f}")
    if digits not in (6, 8, 10, 12, 14) or not (numbers % 1 == 0).all():
        return None
    parts, rest = {}, numbers
    for part in reversed(("month", "day", "hour", "minute", "second")[: digits // 2 - 2]):
        rest, parts[part] = np.divmod(rest, 100)
    if all(map(_within, parts, parts.values())) and 1800 <= rest.min() <= rest.max() <= 2200:
        return _seconds(parts | {"year": rest})
    return None


def _within(part: str, numbers: np.ndarray) -> bool:
    return bool(((numbers >= _PARTS[part].first) & (numbers <= _PARTS[part].last)).all())


def _seconds(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Without a year it is 1970, or the leap year 1972 for data that has a 29 February."""
    if "year" not in parts:
        is_leap = np.any((parts.get("month", 0) == 2) & (parts.get("day", 0) == 29))
        parts = parts | {"year": np.array([1972 if is_leap else 1970])}
    counts = [(_PARTS[part], numbers - _PARTS[part].first) for part, numbers in parts.items()]
    months = np.asarray(sum(part.months * count for part, count in counts)) - 1969 * 12
    starts = months.astype(int).astype("M8[M]").astype("M8[s]").astype(float)
    return starts + sum(part.seconds * count for part, count in counts)


def _part_of(name: str) -> str | None:
    return next((key for key, it in _PARTS.items() if re.fullmatch(it.names, name.lower())), None)


def _assembled(columns: Columns, names: Sequence[str]) -> np.ndarray:
    """Seconds since 1970, from a date and a time of day, or from the parts of both."""
    parts, start = {}, np.zeros(columns.rows)
    usual = ["year", "month", "day", "hour", "minute", "second"]
    for name in names:
        if (clock := _time_of_day(columns, name)) is not None:
            start += clock
        elif not _part_of(name) and (date := time_of(columns, [name])) and date.dated:
            start, usual = start + date.positions, usual[3:]
        elif not (part := _part_of(name) or next((it for it in usual if it not in parts), None)):
            raise InputError(f"time names {name!r}, but the other columns give the whole time")
        else:
            parts[part] = numbers = _part_numbers(columns, name)
            is_counted = part == "day" and not any(_part_of(it) == "month" for it in names)
            if not (_within(part, numbers) or (is_counted and np.isfinite(numbers).all())):
                _, first, last, *_ = _PARTS[part]
                raise InputError(
                    f"time takes {name!r} for the {part}, so it needs a number from {first} to "
                    f"{last} in every row"
                )
    return start + _seconds(parts)


def _part_numbers(columns: Columns, name: str) -> np.ndarray:
    if (values := columns[name].values).dtype.kind in "iuf":
        return values.astype(float)
    levels, codes = columns.coded(name)
    return np.array([*(_MONTHS.get(level.lower(), np.nan) for level in levels), np.nan])[codes]


def _time_of_day(columns: Columns, name: str) -> np.ndarray | None:
    if name not in columns.labels or not _CLOCK.fullmatch(str(columns[name].values[0])):
        return None
    levels, codes = columns.coded(name)
    clocks = [match.groups("0") for match in map(_CLOCK.fullmatch, levels) if match]
    if len(clocks) < len(levels) or codes.min() < 0:
        return None
    return (np.array(clocks, float) @ [3_600, 60, 1])[codes]


# Finding the time and the series


def stamp_columns(columns: Columns) -> list[str]:
    """The columns of numbers that spell a date to the day, such as a period's start and end."""
    likely = np.flatnonzero((columns.head >= 1e7).all(axis=0))
    names = [columns.numbers[i] for i in likely if _stamped(columns.head[:, i]) is not None]
    columns.load(names)
    return [name for name in names if _stamped(columns[name].values) is not None]


def find_time(columns: Columns, by: list[str]) -> tuple[list[str], list[str]]:
    """The columns that give the time, if that is plain, and with them those of the series."""
    for names, is_sure in _candidates(columns, by):
        try:
            time = time_of(columns, names)
        except InputError:
            continue
        if not (is_sure or (time and _looks_like_time(time))):
            continue
        if not by and (found := find_series(columns, names)):
            return names, found
        repeats = repeated(columns, names, by)
        if repeats <= _STRAY_REPEATS or (
            is_sure and (by or repeats <= MANY_REPEATS or restarts(time) is not None)
        ):
            return names, by
    return [], by


def _candidates(columns: Columns, by: list[str]) -> Iterator[tuple[list[str], bool]]:
    """The likeliest first, each with whether it is a time beyond doubt."""
    labels = [name for name in columns.labels if name not in by]
    numbers = [name for name in columns.numbers if name not in by]
    numbers *= len(numbers) > 1  # Something must be left to fill.
    parts = {_part_of(name): name for name in reversed([*labels, *numbers])}

    def present(*wanted: str) -> list[str]:
        return [parts[part] for part in itertools.takewhile(parts.__contains__, wanted)]

    clocks = [name for name in labels if _time_of_day(columns, name) is not None]
    clock = clocks[:1] or present("hour", "minute", "second")
    dates = [name for name in labels if columns[name].is_time and name not in clocks]
    stamps = [name for name in stamp_columns(columns) if name in numbers]
    for date in (dates + stamps)[:1]:
        time = time_of(columns, [date])
        if time and time.dated and not (time.positions % 86_400).any():
            yield from (([date, *clock[:count]], False) for count in range(len(clock), 0, -1))
        yield [date], date in dates
    if dates:
        return
    for wanted in map(str.split, _CALENDARS):
        names = present(*wanted)
        names += clock * (len(names) == len(wanted) and wanted[-1] in ("day", "doy"))
        yield from ((names[:count], False) for count in range(len(names), 1, -1))
    for name in [*labels, *numbers]:
        if name in clocks and columns[name].is_time:
            yield [name], True
        elif _TIME_NAME.fullmatch(name) or _part_of(name) in (
            "year",
            "month",
            "week",
            "day",
            "doy",
        ):
            yield [name], False


def _looks_like_time(time: TimeAxis) -> bool:
    """Unlike a measured duration, it has dates or a regular step."""
    steps = np.diff(np.unique(time.positions))
    if len(steps) < _FEWEST_STEPS - 1:
        return False
    return time.dated or bool(np.isclose(steps, steps.min(), rtol=0.01, atol=0).mean() >= 0.5)


def _moments(columns: Columns, time: Sequence[str]) -> np.ndarray:
    axis = time_of(columns, time)
    return np.unique(axis.positions, return_inverse=True)[1] if axis else columns.coded(time[0])[1]


def repeated(columns: Columns, time: Sequence[str], by: Sequence[str]) -> float:
    """The share of the rows whose series has had their time already."""
    return _repeats(_moments(columns, time), *(columns.coded(name).codes for name in by))


def _repeats(moments: np.ndarray, *codes: np.ndarray) -> float:
    if not (seen := moments >= 0).any():
        return 0.0
    return float(1 - (joined([it[seen] for it in (moments, *codes)]).max() + 1) / seen.sum())


def find_series(columns: Columns, time: Sequence[str]) -> list[str]:
    """The fewest columns that make a key with the time, where that alone does not."""
    moments, longest = _moments(columns, time), columns.rows // _FEWEST_STEPS
    if moments.max() < 0:
        return []
    labels = [name for name, it in columns.labels.items() if name not in time and not it.is_time]
    codes = {name: columns.coded(name).codes for name in labels}
    codes = {name: it for name, it in codes.items() if 0 < it.max() < longest}
    if (alone := _repeats(moments)) <= 2 * _STRAY_REPEATS:
        # Series with time stamps of their own are known by the time's starting over with each.
        runs = restarts(time_of(columns, time), least_repeats=0)
        starts = np.empty(0) if runs is None else np.diff(runs) > 0
        return [name for name, it in codes.items() if np.array_equal(np.diff(it) != 0, starts)][:1]

    def best(tried: Iterable[Sequence[str]], most_series: int) -> list[str]:
        keys: dict[int, list[str]] = {}
        for names in tried:
            groups = joined([columns.coded(name).codes for name in names])
            if _repeats(moments, groups) <= min(_STRAY_REPEATS, alone / 10):
                keys.setdefault(groups.max() + 1, list(names))
        return keys[min(keys)] if keys and min(keys) <= most_series else []

    for count in range(1, _LONGEST_KEY + 1):
        if found := best(itertools.combinations(list(codes)[:_MOST_TRIED], count), longest):
            return found
    # Whole numbers may be counts, so to name series they must each come with most of the times.
    others = [name for name in columns.numbers if name not in time]
    whole = [name for name in others if (columns.head[:, columns.places[name]] % 1 == 0).all()]
    columns.load(whole := whole[: _MOST_TRIED * (len(others) > 1)])
    return best(zip(whole), min(longest, 2 * columns.rows // (moments.max() + 1)))


def restarts(time: TimeAxis | None, least_repeats: float = MANY_REPEATS) -> np.ndarray | None:
    """Each row's series, where several follow one another without a label, or else None."""
    if time is None or len(steps := np.diff(time.positions)) < _FEWEST_STEPS:
        return None
    runs = np.concatenate([[0], np.cumsum(steps * np.median(steps) < 0)])
    if not 0 < runs[-1] < len(runs) // _FEWEST_STEPS:
        return None
    return runs if 1 - len(np.unique(time.positions)) / len(runs) >= least_repeats else None
