"""From cells to numbers, with either decimal mark and with digits in groups."""

import math
import re
from collections.abc import Iterable

from distl1.readers.text.lines import Row, TextError

_WORDS = ("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "#na", "<na>", "\\n")
MISSING = {*_WORDS, "missing", "-", "--", "\u2013", "\u2014", "?", "."}
_COMMON_MISSING = frozenset(MISSING | set(map(str.upper, MISSING)))
_TRUTHS = {"true": 1.0, "false": 0.0}  # as pandas, R and spreadsheets write a mask

_GROUP_MARKS = " '\u2019\u00a0\u202f\u2009"
_PLAIN = str.maketrans("\u2212\u2013dD", "--ee", _GROUP_MARKS)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<mark>[{group}{_GROUP_MARKS}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    digits = rf"(?:{whole})(?:{fraction})?|[{decimal}]\d+"
    return re.compile(
        rf"[-+\u2212\u2013]?(?:(?:{digits})(?:[ed][-+\u2212]?\d+)?|inf(?:inity)?)", re.I
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cell: str) -> bool:
    return bool(
        _NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell) or cell.lower() in _TRUTHS
    )


def is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def value(cell: str, decimal: str) -> float | None:
    """None if the cell is no number with this decimal mark."""
    if cell.lower() in MISSING:
        return math.nan
    if not _NUMBER[decimal].fullmatch(cell):
        return _TRUTHS.get(cell.lower())
    plain = cell.replace(".", "").replace(",", ".") if decimal == "," else cell.replace(",", "")
    return float(plain.translate(_PLAIN))


def decimal_mark(rows: Iterable[Row], delimiter: str) -> str | None:
    """The decimal mark that the cells show, or None while they have no mark at all."""
    doubtful, unmarked = [], set()
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if "." not in cell and "," not in cell:
                if cell[-1:].isdigit() and cell != "0":
                    unmarked.add(column)
            elif len(fitting := [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]) == 1:
                return fitting[0]
            elif fitting:
                doubtful.append((line, column, cell))
    # Every mark has three digits after it. Among numbers without one, it may group thousands:
    # whoever writes 5 would not write 2.000 for 2.
    mark = None
    for line, column, cell in doubtful:
        mark = "," if "," in cell else "."
        unusual = mark != ("," if delimiter == ";" else ".")
        if column in unmarked and (unusual or (cell.endswith("0") and delimiter != ",")):
            raise TextError(
                line,
                f"{cell!r} may be {value(cell, mark)} or {cell.replace(mark, '')}: "
                "give the decimal mark with --decimal",
            )
    return mark


def parse(row: Row, decimal: str, columns: list[int]) -> list[float]:
    """`columns` has the number that each cell's column goes by in the file."""
    cells, joined = row.cells, "\n".join(row.cells)
    if "_" not in joined and not (decimal == "," and "." in joined):  # `float` takes 1_0 as 10.
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        try:
            return [math.nan if cell in _COMMON_MISSING else float(cell) for cell in plain]
        except ValueError:
            pass
    values = []
    for column, cell in zip(columns, cells, strict=True):
        if (number := value(cell, decimal)) is None:
            advice = "empty it, or write NA, if the value is missing"
            if is_number(cell):
                advice = f"the decimal mark elsewhere is {decimal!r} (see --decimal)"
            elif column == 1:
                advice += " (--row-labels takes this column for labels)"
            shown = cell if len(cell) <= 40 else cell[:40] + "..."
            raise TextError(row.line, f"{shown!r} in column {column} is not a number: {advice}")
        values.append(number)
    return values
