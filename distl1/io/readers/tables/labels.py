"""Which columns label the rows, and turning their cells into whole numbers, dates or text."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.options import ReadOptions
from distl1.io.inputs.tables import Level
from distl1.io.readers.tables.cells import is_missing, is_text, is_word

INDEX_NAME = re.compile(
    r"(?i:|#|(.*[ _.-])?id|index|unnamed: 0(\.\d+)?|date|datetime|timestamp)|.*[a-z]I[dD]"
)
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_ISO_TIME = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ]\d\d:\d\d.*)?")
_ISO_MONTH = re.compile(r"\d\d(\d\d)-(0[1-9]|1[0-2])")


def find_columns(wanted: Iterable[str | int], names: Sequence[Any]) -> list[int]:
    """The position of each column that is given by its name, or by its number from 0."""
    spelled, numbers, found = list(map(str, names)), list(map(str, range(len(names)))), []
    for column in map(str, wanted):
        if column not in spelled and column not in numbers:
            known = ", ".join(repr(name) for name in spelled[:20] if name)
            raise InputError(
                f"there is no column {column!r}: give a number from 0 to {len(names) - 1}"
                + (f", or a name such as {known}" if known else "")
            )
        found.append((spelled if column in spelled else numbers).index(column))
    return found


def declared_labels(names: Sequence[Any], options: ReadOptions) -> set[int]:
    """The columns that the user has said to be labels."""
    return {*range(options.row_labels or 0), *find_columns(options.label_columns or (), names)}


def check_words(column: str, cells: Iterable[str]) -> None:
    """Refuse to take a column for labels if its words may stand for numbers, as ND does.

    Among names, such as those of cars, the words are the greater part and the more varied one,
    and no single word fills most of the column.
    """
    counts = Counter(cell for cell in cells if not is_missing(cell))
    words = [cell for cell in counts if is_word(cell)]
    numbers = [cell for cell in counts if not is_word(cell)]
    if not numbers or not any(map(is_text, counts)):
        return
    commonest = max(words or filter(is_text, numbers), key=counts.__getitem__)
    varied = len(set(map(str.lower, words))) > len(numbers)
    if not (varied and counts[commonest] <= counts.total() / 2 < sum(counts[w] for w in words)):
        text = commonest[:40]
        raise InputError(
            f"column {column} holds numbers, but also {text!r}: give --missing {text!r} if that "
            "stands for a gap, or name the column in --label-columns if it labels the rows"
        )
    warn(
        f"column {column} holds mostly words, so it labels the rows, even where it holds a number "
        f"such as {numbers[0][:40]!r}"
    )


def level_of(cells: Sequence[str], name: Any = None) -> Level:
    """Labels that came as text. Each distinct one is parsed once."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    distinct = list(places)
    if all(map(_WHOLE.fullmatch, distinct)):
        level = Level(np.array(distinct).astype(np.int64), {})
    else:
        level = as_times(distinct) or Level(np.array(list(map(str, distinct)), object), {})
    values = level.values[np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))]
    return Level(values, level.attrs | ({} if name in (None, "") else {"long_name": name}))


def with_gap_words(level: Level, is_gap: Callable[[str], bool], cells: Iterable[str]) -> Level:
    """Note which words among these labels stand for a gap, for `label_gaps`."""
    words = sorted(str(cell) for cell in set(cells) if cell and is_gap(cell))
    if not words or level.values.dtype != object:
        return level
    return Level(level.values, level.attrs | {"gap_words": words})


def as_times(cells: Sequence[str]) -> Level | None:
    """Only dates that start with the year are read: 01/02/2024 has two meanings."""
    filled = [cell for cell in cells if not is_missing(cell)]
    months = _are_months(filled)
    if not filled or not (months or all(map(_ISO_TIME.fullmatch, filled))):
        return None
    try:
        times = {
            cell: datetime.datetime.fromisoformat(cell.replace("/", "-") + "-01" * months)
            for cell in filled
        }
    except ValueError:
        return None
    attrs = {"period": "M"} if months else {}
    if any(time.tzinfo for time in times.values()):
        if not all(time.tzinfo for time in times.values()):
            return None
        attrs = {"time_zone": "UTC"}
        times = {c: t.astimezone(datetime.UTC).replace(tzinfo=None) for c, t in times.items()}
    return Level(np.array([times.get(cell) for cell in cells], "datetime64[us]"), attrs)


def _are_months(cells: list[str]) -> bool:
    """Unlike seasons, such as 2010-11 and 2011-12."""
    found = list(filter(None, map(_ISO_MONTH.fullmatch, cells)))
    return len(found) == len(cells) and any(int(m[2]) != int(m[1]) + 1 for m in found)
