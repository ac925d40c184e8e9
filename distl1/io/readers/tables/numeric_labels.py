"""Telling numbers that label rows and columns from numbers that are data."""

import itertools
import re
from collections.abc import Callable

from distl1.io.readers.tables.cells import is_number, is_text, value
from distl1.io.readers.tables.labels import INDEX_NAME
from distl1.io.readers.tables.lines import Row, TextError, excerpt, note

_LIKELY_INDEX_NAMES = {"time", "t", "year", "month", "day", "frame", "step", "no", "no."}
_LIKELY_INDEX_NAMES |= {"lat", "lon", "latitude", "longitude"}
_DOUBT = "give --header if this line names the columns, or --no-header if it is data"


def is_header(rows: list[Row], labels: int) -> bool:
    """Whether the first row, which is mostly numbers, names the columns all the same."""
    first, *body = rows
    if not body:
        return False
    corner = first.cells[0]
    words = _leading(is_text, first.cells)
    if labels < words and _are_numbering(first.cells[words:]):
        return True
    names = first.cells[max(labels, 1) :]
    named = INDEX_NAME.fullmatch(corner) or corner.lower() in _LIKELY_INDEX_NAMES
    known = named or _are_years(names)
    if any(map(is_text, names)) or (not labels and is_text(corner) and not known):
        text = next(filter(is_text, first.cells[labels:]))
        raise TextError(first.line, f"{text!r} is not a number: correct it, or {_DOUBT}")
    if is_text(corner) and (not labels or named):
        return True
    if not corner:
        return bool(labels) or _frames_the_table(first, body)
    return _stands_apart(first, [row.cells[labels:] for row in body], labels)


def _frames_the_table(first: Row, body: list[Row]) -> bool:
    """Whether the empty first cells lie between numeric labels, as pandas writes them."""
    levels = _leading(lambda cell: not cell, first.cells)
    names, keys = first.cells[levels:], [tuple(row.cells[:levels]) for row in body]
    if not (all(names) and all(map(all, keys))):
        return False
    index = [key[-1] for key in keys]
    if _are_numbering(names) or (levels == 1 and index == counted(max(2, len(index)))):
        return True
    if len(set(names)) < len(names) or len(set(keys)) < len(keys):
        return False
    whole = _are_whole(names + index)
    if whole and _have_fractions([row.cells[levels:] for row in body]):
        return True
    ordered = [len(c) for c in (names, index) if len(c) > 2 and (_steps(c) or _steps(c[::-1]))]
    if len(ordered) == 2 and sum(ordered) >= 8:
        return True
    if len(ordered) == 2 or sum(ordered) >= 8:
        raise TextError(first.line, f"its first cell is empty, as between labels: {_DOUBT}")
    if whole and len(body) > 1:
        note(first.line, "the empty first cell is read as missing: give --header if it is a corner")
    return False


def _stands_apart(first: Row, below: list[list[str]], labels: int) -> bool:
    """Whether the numbers of the first row are in an order that those below lack."""
    names = first.cells[labels:]
    if not (steps := _steps(names)):
        return False
    if _are_years(names) and not _are_years(below[0]):
        return True
    counting = names == counted(len(names))
    if counting and _have_fractions(below):
        return True
    if (counting and len(names) > 2 and len(_steps(below[0])) != 1) or (
        labels and _are_whole(names) and _have_fractions(below)
    ):
        note(first.line, f"read as the header (--no-header if it is data): {excerpt(first)}")
        return True
    if len(names) > 8 and len(steps) == 1 and not _steps(below[0]):
        raise TextError(first.line, f"its numbers are evenly spaced, like labels: {_DOUBT}")
    if len(names) > 4 and len(below) > 2 and not any(map(_steps, below)):
        note(first.line, "rises like a header, but is read as data: give --header if it is one")
    return False


def index_columns(header: Row, body: list[Row], leading: int) -> int:
    """How many columns on the left label the rows, if the first `leading` are known to."""
    names = header.cells
    while leading < len(names) - 1 and INDEX_NAME.fullmatch(names[leading]):
        if leading and not all(row.cells[leading] for row in body):
            break
        leading += 1
    words = _leading(is_text, names)
    if leading < words < len(names) - 1 and all(map(is_number, names[words:])):
        shown = ", ".join(map(repr, names[leading:words]))
        note(header.line, f"numbers name the other columns, so the rows are labelled by {shown}")
        return words
    name, cells = names[leading], [row.cells[leading] for row in body]
    likely = name.lower() in _LIKELY_INDEX_NAMES or counts_rows(cells)
    if likely and leading < len(names) - 1 and any(map(is_number, cells)):
        advice = (
            "name it in --label-columns, or end its name in _id,"
            if leading
            else "give --row-labels"
        )
        note(header.line, f"column {name!r} is read as data: {advice} if it labels the rows")
    return leading


def counted(count: int) -> list[str]:
    return list(map(str, range(count)))


def counts_rows(cells: list[str], least: int = 4) -> bool:
    """Whether these number `least` or more rows, from 0 or from 1."""
    numbers = counted(len(cells) + 1)
    return len(cells) >= least and cells in (numbers[:-1], numbers[1:])


def _steps(cells: list[str]) -> set[float]:
    """The differences between numbers that rise throughout, and otherwise none."""
    numbers = [value(cell.replace(",", "."), ".") for cell in cells if cell]
    if None in numbers:
        return set()
    steps = {round(b - a, 9) for a, b in itertools.pairwise(numbers)}  # type: ignore[operator]
    return steps if all(step > 0 for step in steps) else set()


def _leading(holds: Callable[[str], bool], cells: list[str]) -> int:
    return len(list(itertools.takewhile(holds, cells)))


def _are_numbering(cells: list[str]) -> bool:
    """Whether these count from 0, or are rising years."""
    return len(cells) > 1 and (
        cells == counted(len(cells)) or (_are_years(cells) and bool(_steps(cells)))
    )


def _are_years(cells: list[str]) -> bool:
    return all(re.fullmatch(r"(18|19|20|21)\d\d", cell) for cell in cells if cell)


def _are_whole(cells: list[str]) -> bool:
    return all(cell.removeprefix("-").isdigit() for cell in cells)


def _have_fractions(rows: list[list[str]]) -> bool:
    """Whether every number has a decimal mark, as from a program that writes 2.0 for 2."""
    return all(re.search("[.,]", cell) for row in rows for cell in row if is_number(cell))
