"""What a cell holds: a gap, a word, or a number with either decimal mark and digits in groups."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from distl1.io.readers.tables.lines import Row, TextError

_WORDS = ("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "#na", "<na>", "\\n")
MISSING = {*_WORDS, "missing", "-", "--", "\u2013", "\u2014", "?", "."}
_COMMON_MISSING = frozenset(MISSING | set(map(str.upper, MISSING)))
# Among labels these are as likely to be meant, as in "none", "mild" and "severe".
_MISSING_LABELS = MISSING - {"none", "missing", "-", "--", "\u2013", "\u2014"}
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


_WITH_SYMBOL = re.compile(
    r"(?=.*[%$\u20ac\u00a3(<>\u2264\u2265])"
    r"[-+($\u20ac\u00a3<>=\u2264\u2265 ]*[\d.,]+[%$\u20ac\u00a3) ]*"
)


class _MissingWord(str):
    """A cell that the user has said to mean missing. As a label it is still its own text."""


def marked(cells: list[str], missing_words: frozenset[str]) -> list[str]:
    if not missing_words:
        return cells
    return [_MissingWord(cell) if cell.lower() in missing_words else cell for cell in cells]


def spelled(item: Any, decimal: str) -> str:
    """A typed cell, of a spreadsheet or a frame, as delimited text would have it."""
    if item is None or isinstance(item, str):
        return item or ""
    if isinstance(item, numbers.Real | Decimal) and not isinstance(item, numbers.Integral):
        return "" if math.isnan(item) else repr(float(item)).replace(".", decimal)
    if isinstance(item, datetime.datetime):
        return str(item).removesuffix(" 00:00:00")
    return str(item)


def unguarded(label: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return label[1:] if label[:1] == "'" and re.match(r"'\s*[-=+@]", label) else label


def is_missing(cell: str) -> bool:
    return type(cell) is _MissingWord or cell.lower() in MISSING


def is_missing_label(cell: str) -> bool:
    return type(cell) is _MissingWord or cell.lower() in _MISSING_LABELS


def are_truths(cells: Iterable[str]) -> bool:
    """Whether all of these are true, false or missing."""
    return all(cell.lower() in _TRUTHS or is_missing(cell) for cell in cells)


def is_number(cell: str) -> bool:
    return bool(
        _NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell) or cell.lower() in _TRUTHS
    )


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def is_word(cell: str) -> bool:
    """12%, $5 or <0.1 is a number in a form that is not read, and must not pass for a label."""
    return is_text(cell) and not _WITH_SYMBOL.fullmatch(cell)


def value(cell: str, decimal: str) -> float | None:
    """None if the cell is no number with this decimal mark."""
    if is_missing(cell):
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
        plain = cells
        if decimal == ",":
            plain = ["" if type(cell) is _MissingWord else cell.replace(",", ".") for cell in cells]
        try:
            return [math.nan if cell in _COMMON_MISSING else float(cell) for cell in plain]
        except ValueError:
            pass
    values = []
    for column, cell in zip(columns, cells, strict=True):
        if (number := value(cell, decimal)) is None:
            advice = "name it in --missing if it stands for a gap"
            if is_number(cell):
                advice = f"the decimal mark elsewhere is {decimal!r} (see --decimal)"
            elif column == 1:
                advice += ", or give --row-labels if the column labels the rows"
            else:
                advice += f", or give --label-columns {column - 1} if the column labels the rows"
            shown = cell if len(cell) <= 40 else cell[:40] + "..."
            raise TextError(row.line, f"{shown!r} in column {column} is not a number: {advice}")
        values.append(number)
    return values
