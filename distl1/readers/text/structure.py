"""Finding the delimiter, the header and the row labels from the top of a file."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from distl1.readers.text.lines import SPACES, Line, Row, TextError, excerpt, note, split
from distl1.readers.text.numbers import is_number, is_text
from distl1.readers.text.numeric_labels import counted, counts_rows, index_columns, is_header

_CELLS_JUDGED = 60  # of each row, so that a very wide file is sniffed as quickly as any
_WITH_SYMBOL = re.compile(r"(?=.*[%$\u20ac\u00a3(])[-+($\u20ac\u00a3 ]*[\d.,]+[%$\u20ac\u00a3) ]*")


@dataclass(frozen=True)
class Structure:
    width: int
    first_line: int  # of the numbers
    margin: int  # empty columns on the left
    labels: list[int]  # the columns that label the rows, counted after the margin
    header: list[str] | None  # the names of the columns after the margin


def find_delimiter(sample: list[Line], decimal: str | None) -> str:
    """The one that gives the most numbers in rows of one width."""
    scores = {}
    for delimiter in ("\t", ";", "|", ",", SPACES):
        if delimiter == decimal and not any('"' in text for _, text in sample):
            continue
        try:
            rows = list(split(sample, delimiter))
        except TextError:
            continue
        if not rows or ((width := _usual_width(rows)) == 1 and delimiter != SPACES):
            continue
        table = [row.cells[:_CELLS_JUDGED] for row in rows if len(row.cells) == width]
        texts = [list(map(is_text, cells)) for cells in table if any(map(is_number, cells))]
        if not texts:
            continue
        if delimiter == "," and all(re.search(r"\d,\d+ -?\d+,\d", ",".join(c)) for c in table):
            continue  # 1,5 200,25 is two numbers, and 5 200 is none of them.
        # Commas and spaces also occur inside numbers and labels. The others hardly do.
        if delimiter in "\t;|" and not any(any(row[1:]) for row in texts[1:] or texts):
            return delimiter
        scores[delimiter] = sum(len(row) - 2 * sum(row) for row in texts)
    return max(scores, key=scores.__getitem__, default=SPACES)


def _usual_width(rows: list[Row]) -> int:
    """That of most rows with a number, and of the earliest if there is a tie."""
    numeric = [row for row in rows if any(map(is_number, row.cells[:_CELLS_JUDGED]))]
    return Counter(len(row.cells) for row in numeric or rows).most_common(1)[0][0]


def find_structure(rows: list[Row], header: bool | None, row_labels: int | None) -> Structure:
    rows = [row for row in rows if any(row.cells)]
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise ValueError("it holds no numbers" + (f": {excerpt(rows[-1])}" if rows else ""))
    width = _usual_width(rows)
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if not any(is_text(cell) for row in rows for cell in row.cells[:_CELLS_JUDGED]):
        margin = 0  # In a bare matrix an empty column is a missing one.
    rows, inner = [Row(line, cells[margin:]) for line, cells in rows], width - margin
    full = [row for row in rows if len(row.cells) == inner and any(map(is_number, row.cells))]
    full = full or [row for row in rows if any(map(is_number, row.cells))]
    labels = 0 if row_labels == 0 else max(_text_columns(full), row_labels or 0)
    if labels >= inner:
        raise ValueError("it holds no numbers besides its labels")

    start = rows.index(next((row for row in full if not _names_columns(row, labels)), full[0]))
    top = _header_above(rows[:start], inner, labels) if header is not False else None
    if top is not None and len(top.cells) < inner and not (labels or header or _is_short(full)):
        note(top.line, f"skipped as a title, as it does not name every column: {excerpt(top)}")
        top = None
    if top is None and start and header is not False and _is_printed_frame(rows[start - 1 :]):
        top = rows[start - 1]
    if top is None and (header or (header is None and is_header(rows[start:], labels))):
        top = rows[start]
    if top is None:  # Rows with nothing but gaps belong to the numbers.
        while start and len(rows[start - 1].cells) == inner and _is_gaps(rows[start - 1], labels):
            start -= 1
        _check_title(rows[:start], inner, labels, has_header=False)
        if row_labels is None and not labels and counts_rows([row.cells[0] for row in full]):
            note(
                rows[start].line,
                "column 1 is read as data: give --row-labels if it labels the rows",
            )
        return Structure(width, rows[start].line, margin, list(range(labels)), None)

    start = rows.index(top) + 1
    _check_title(rows[: start - 1], inner, labels, has_header=True)
    stacked = start > 1 and len(rows[start - 2].cells) == inner and all(rows[start - 2].cells[1:])
    while start < len(rows) - 1 and _is_second_header(rows[start:], top, labels, stacked):
        note(rows[start].line, f"skipped as a second header: {excerpt(rows[start])}")
        start, stacked = start + 1, any(rows[start].cells[1:])
    names = top.cells
    if is_number(names[0]) and any(map(is_text, names)) and not header:
        note(top.line, f"read as the header (--no-header if it is data): {excerpt(top)}")
    if len(names) == inner - 1 and any(row.cells[-1] for row in full):  # as R writes it
        names = ["", *names]
    names = (names + [""] * inner)[:inner]
    body = [row for row in rows[start:] if len(row.cells) == inner]
    columns = [] if row_labels == 0 else _label_columns(Row(top.line, names), body, labels)
    return Structure(width, rows[start - 1].line + 1, margin, columns, names)


def _is_short(rows: list[Row]) -> bool:
    """Whether a header may lack a cell: R's row labels have no name, nor has a trailing comma."""
    first = [row.cells[0] for row in rows]
    named = counts_rows(first, least=1) or any(map(is_text, first))
    return named or not any(row.cells[-1] for row in rows)


def _is_printed_frame(rows: list[Row]) -> bool:
    """Whether these are pandas' numbers for columns and rows, with no cell in the corner."""
    first, *body = (row.cells for row in rows)
    return first == counted(len(body[0]) - 1) and [row[0] for row in body] == counted(len(body))


def _is_second_header(rows: list[Row], header: Row, labels: int, stacked: bool) -> bool:
    """Whether the first row holds units or, as pandas writes them, another level of names."""
    first, *body = (row.cells for row in rows)
    repeats = len(set(header.cells)) < len(header.cells)
    if repeats and not first[0] and all(first[1:]) and all(row[0] for row in body):
        return True
    if stacked and is_text(first[0]) and not any(first[1:]):  # the name of the index
        return True
    cells = first[labels:]
    return not any(map(is_number, cells)) and (any(map(is_text, cells)) or set(cells) == {"-"})


def _label_columns(header: Row, body: list[Row], leading: int) -> list[int]:
    """Those on the left, an index that its name gives away, and any other with only text."""
    leading = index_columns(header, body, leading)
    columns = list(range(leading))
    for number in range(leading, len(header.cells)):
        cells = [row.cells[number] for row in body]
        if not any(map(is_number, cells)) and _are_words(cells) and len(body) > 1:
            note(header.line, f"column {header.cells[number]!r} holds text, so it labels the rows")
            columns.append(number)
    return columns


def _text_columns(rows: list[Row]) -> int:
    """How many columns on the left hold mostly text."""
    body = rows[1:] if len(rows) > 1 else rows
    for number, cells in enumerate(zip(*(row.cells for row in body), strict=False)):
        texts, numbers = sum(map(is_text, cells)), sum(map(is_number, cells))
        lone = texts == 1 and is_number(rows[0].cells[number])
        if texts <= numbers or lone or not _are_words(cells):
            return number
    return 0


def _are_words(cells: Iterable[str]) -> bool:
    """12% or $5 is a number in a form that is not read, and must not vanish into the labels."""
    return any(is_text(cell) and not _WITH_SYMBOL.fullmatch(cell) for cell in cells)


def _names_columns(row: Row, labels: int) -> bool:
    """Whether the row has more text than numbers where the numbers belong."""
    cells = row.cells[labels:] or row.cells
    # A mistyped number is no name, or its whole row would be lost without a word.
    names = sum(is_text(cell) and not re.fullmatch(r"[-+]?\d+[.,]\S*", cell) for cell in cells)
    return names > sum(map(is_number, cells))


def _is_gaps(row: Row, labels: int) -> bool:
    return not any(is_text(cell) or is_number(cell) for cell in row.cells[labels:]) and (
        not labels or any(row.cells[labels:])
    )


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
        if len(row.cells) == width and any(map(is_number, cells)):
            note(row.line, f"skipped as part of the title: {excerpt(row)}")
