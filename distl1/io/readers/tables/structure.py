"""Finding the header and the row labels in the first rows of a grid of cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from distl1.core.options import ReadOptions
from distl1.io.readers.tables import headers
from distl1.io.readers.tables.cells import is_number, is_text, is_word, unguarded
from distl1.io.readers.tables.labels import declared_labels
from distl1.io.readers.tables.lines import Row, TextError, excerpt, note
from distl1.io.readers.tables.numeric_labels import counted, counts_rows, index_columns, is_header

ROWS_JUDGED = 300
CELLS_JUDGED = 60  # of each row, so that a very wide file is judged as quickly as any

_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d*")


@dataclass(frozen=True, kw_only=True)
class Structure:
    width: int
    first_line: int  # of the numbers
    margin: int  # empty columns on the left, which the fields below leave out
    labels: list[int]  # the columns that label the rows
    names: list[str]  # of all columns, and empty where they have none
    header: list[tuple[str, list[str]]]  # each level's own name, and its label for each column


def usual_width(rows: list[Row]) -> int:
    """That of most rows with a number, and of the earliest if there is a tie."""
    numeric = [row for row in rows if any(map(is_number, row.cells[:CELLS_JUDGED]))]
    return Counter(len(row.cells) for row in numeric or rows).most_common(1)[0][0]


def find_structure(rows: list[Row], options: ReadOptions) -> Structure:
    rows = [row for row in rows if any(row.cells)]
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise ValueError("it holds no numbers" + (f": {excerpt(rows[-1])}" if rows else ""))
    width = usual_width(rows)
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if not any(is_text(cell) for row in rows for cell in row.cells[:CELLS_JUDGED]):
        margin = 0  # In a bare matrix an empty column is a missing one.
    rows, inner = [Row(line, cells[margin:]) for line, cells in rows], width - margin
    full = [row for row in rows if len(row.cells) == inner and any(map(is_number, row.cells))]
    full = full or [row for row in rows if any(map(is_number, row.cells))]
    leading = 0 if options.row_labels == 0 else max(_text_columns(full), options.row_labels or 0)
    if leading >= inner:
        raise ValueError("it holds no numbers besides its labels")

    texts: set[int] = set()
    if options.long:
        start = rows.index(full[0])
        top = _find_long_header(rows, start, options.long, options.header)
    else:
        # Text in a column that is full of it does not make its row a header.
        texts |= set(_word_columns(full[1:], leading, inner) if options.row_labels != 0 else ())
        texts |= {int(c) for c in map(str, options.label_columns or ()) if c.isdecimal()}
        texts -= set(range(leading))
        data = (row for row in full if not _names_columns(_without(row, texts), leading))
        start = rows.index(next(data, full[0]))
        top = _find_header(rows, start, full, leading, texts, options.header)
    if top is None:  # Rows with nothing but gaps belong to the numbers.
        belongs = _names_an_entry if options.long else partial(_is_gaps, leading, texts)
        while start and len(rows[start - 1].cells) == inner and belongs(rows[start - 1]):
            start -= 1
        _check_title(rows[:start], inner, leading, has_header=False)
        header = headers.Header(line=rows[start].line, names=[""] * inner, first=start, end=start)
        first_line = rows[start].line
    else:
        nameless_index = len(top.cells) == inner - 1 and any(row.cells[-1] for row in full)  # R's
        header = headers.read_header(
            rows,
            rows.index(top),
            inner,
            leading,
            nameless_index=nameless_index,
            guess=not (options.header or options.long),
        )
        _check_title(rows[: header.first], inner, leading, has_header=True)
        first_line = rows[header.end - 1].line + 1
    body = [row for row in rows[header.end :] if len(row.cells) == inner]
    labels = _label_columns(header, body, leading, options)
    return Structure(
        width=width,
        first_line=first_line,
        margin=margin,
        labels=labels,
        names=header.names,
        header=header.levels,
    )


def _find_header(
    rows: list[Row], start: int, full: list[Row], labels: int, texts: set[int], wanted: bool | None
) -> Row | None:
    """The row that names the columns. `start` is the first with numbers where they belong."""
    if wanted is False:
        return None
    width = len(full[0].cells)
    above = [row for row in rows[:start] if wanted or not (texts and _is_gaps(labels, texts, row))]
    top = _header_above(above, width, labels)
    if top is not None and len(top.cells) < width and not (labels or wanted or _is_short(full)):
        note(top.line, f"skipped as a title, as it does not name every column: {excerpt(top)}")
        top = None
    if top is None and start and _is_printed_frame(rows[start - 1 :]):
        top = rows[start - 1]
    if top is None and (
        wanted or is_header([_without(row, texts) for row in rows[start:]], labels)
    ):
        top = rows[start]
    if top is not None and is_number(top.cells[0]) and any(map(is_text, top.cells)) and not wanted:
        note(top.line, f"read as the header (--no-header if it is data): {excerpt(top)}")
    return top


def _find_long_header(
    rows: list[Row], start: int, long: Sequence[str | int], wanted: bool | None
) -> Row | None:
    """The first row with the names that were given, or else with a word above the values.

    No other cell can tell, as the labels of an entry may be words or numbers.
    """
    if wanted is False:
        return None
    first, width = rows[start], len(rows[start].cells)
    above = [row for row in rows[: start + 1] if len(row.cells) >= width - 1]
    if names := {name for name in map(str, long) if not name.isdecimal()}:
        named = (row for row in rows if names <= {unguarded(cell) for cell in row.cells})
        return next(named, None) or _header_above(rows[:start], width, 0) or first
    place = min(int(long[2]), width - 1)
    for row in above:
        cells = [""] * (width - len(row.cells)) + row.cells  # R's row labels have no name.
        if is_text(cells[place]) and sum(map(bool, cells)) > 2:
            return row
    numbered = [cell for cell in first.cells if cell]
    if not wanted and len(numbered) > 2 and numbered == counted(len(numbered)):  # as from pandas
        note(first.line, f"read as the header (--no-header if it is data): {excerpt(first)}")
        return first
    return first if wanted else None


def _is_short(rows: list[Row]) -> bool:
    """Whether a header may lack a cell: R's row labels have no name, nor has a trailing comma."""
    first = [row.cells[0] for row in rows]
    named = counts_rows(first, least=1) or any(map(is_text, first))
    return named or not any(row.cells[-1] for row in rows)


def _is_printed_frame(rows: list[Row]) -> bool:
    """Whether these are pandas' numbers for columns and rows, with no cell in the corner."""
    first, *body = (row.cells for row in rows)
    return first == counted(len(body[0]) - 1) and [row[0] for row in body] == counted(len(body))


def _label_columns(
    header: headers.Header, body: list[Row], leading: int, options: ReadOptions
) -> list[int]:
    """Those on the left, an index that its name gives away, and any other that is mostly words."""
    names = header.names
    if options.long:
        return list(range(len(names)))  # Which of them count is up to the option alone.
    declared = declared_labels(names, options)
    if options.row_labels == 0:
        return sorted(declared)
    if not header.levels:
        if not (leading or declared) and counts_rows([row.cells[0] for row in body]):
            note(header.line, "column 1 is read as data: give --row-labels if it labels the rows")
    else:
        leading = max(leading, header.indexed)
        while leading in declared and leading < len(names) - 1:
            leading += 1
        leading = index_columns(Row(header.line, names), body, leading)
    others = [c for c in _word_columns(body, leading, len(names)) if c not in declared]
    if others:
        shown = ", ".join(repr(names[column] or column + 1) for column in others)
        one = f"column {shown} holds text, so it labels"
        several = f"the columns {shown} hold text, so they label"
        note(header.line, f"{one if len(others) == 1 else several} the rows")
    return sorted({*range(leading), *declared, *others})


def _word_columns(rows: list[Row], start: int, stop: int) -> list[int]:
    """Those that hold mostly words."""
    columns = zip(*(row.cells[start:stop] for row in rows if len(rows) > 1), strict=False)
    return [number for number, cells in enumerate(columns, start) if _is_mostly_words(cells)]


def _text_columns(rows: list[Row]) -> int:
    """How many columns on the left hold mostly text."""
    body = rows[1:] if len(rows) > 1 else rows
    for number, cells in enumerate(zip(*(row.cells for row in body), strict=False)):
        lone = sum(map(is_text, cells)) == 1 and is_number(rows[0].cells[number])
        if lone or not _is_mostly_words(cells):
            return number
    return 0


def _is_mostly_words(cells: Sequence[str]) -> bool:
    if all(_PLAIN_NUMBER.fullmatch(cell) for cell in cells):
        return False
    return any(map(is_word, cells)) and sum(map(is_text, cells)) > sum(map(is_number, cells))


def _names_columns(row: Row, labels: int) -> bool:
    """Whether the row has more text than numbers where the numbers belong."""
    cells = row.cells[labels:] or row.cells
    # A mistyped number is no name, or its whole row would be lost without a word.
    names = sum(is_text(cell) and not re.fullmatch(r"[-+]?\d+[.,]\S*", cell) for cell in cells)
    return names > sum(map(is_number, cells))


def _without(row: Row, columns: set[int]) -> Row:
    return (
        Row(row.line, [cell for i, cell in enumerate(row.cells) if i not in columns])
        if columns
        else row
    )


def _is_gaps(labels: int, texts: set[int], row: Row) -> bool:
    cells = _without(row, texts).cells[labels:]
    return not any(is_text(cell) or is_number(cell) for cell in cells) and (
        not labels or any(row.cells[labels:])
    )


def _names_an_entry(row: Row) -> bool:
    """Whether a line of a long table has its two labels, unlike a title."""
    return sum(map(bool, row.cells)) >= 2


def _header_above(rows: list[Row], width: int, labels: int) -> Row | None:
    """Of the rows above the numbers, the one that names the columns best."""

    def distinct(row: Row) -> int:
        return len({cell for cell in row.cells if cell and cell[0] not in "(["})  # not units

    def merit(row: Row) -> tuple[bool, int]:
        return not any(map(is_number, row.cells)), distinct(row)

    named = [
        row
        for row in rows
        if len(row.cells) >= width - 1
        and distinct(row) >= min(2, width - 1)
        and any(map(is_text, row.cells[labels if len(row.cells) >= width else 0 :]))
        and (any(row.cells[1:]) or width == 1)
        and not any(row.cells[width:])
    ]
    return max(reversed(named), key=merit, default=None)


def _check_title(rows: list[Row], width: int, labels: int, has_header: bool) -> None:
    """Lines above the table are a title, unless one may be a row of it."""
    for row in rows:
        cells = [cell for cell in row.cells[labels:] if cell]
        numeric = any(map(is_number, cells)) and not any(map(is_text, cells))
        if numeric and not has_header and not row.cells[0].startswith(("#", "%")):
            raise TextError(
                row.line,
                f"{len(row.cells)} cells, but the rows below have {width}: complete it, or leave "
                "it out with --skip-rows",
            )
        # Above a single column, this may be its name, and the header a mistyped number.
        if len(row.cells) == width and (any(map(is_number, cells)) or (has_header and width == 1)):
            note(row.line, f"skipped as part of the title: {excerpt(row)}")
