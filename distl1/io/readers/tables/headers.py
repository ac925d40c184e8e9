"""Headers of several rows: levels of names as pandas and spreadsheets write them, and units."""

from dataclasses import dataclass, field

from distl1.io.readers.tables.cells import is_number, is_text
from distl1.io.readers.tables.lines import Row, excerpt, note
from distl1.io.readers.tables.numeric_labels import counts_rows


@dataclass(frozen=True, kw_only=True)
class Header:
    line: int
    names: list[str]
    first: int  # which of the rows it starts at
    end: int  # and which is the first after it
    levels: list[tuple[str, list[str]]] = field(default_factory=list)  # as in `Structure.header`
    indexed: bool = False  # Its form shows that the first column labels the rows.


def read_header(
    rows: list[Row], top: int, width: int, labels: int, *, nameless_index: bool, guess: bool
) -> Header:
    """The header around `rows[top]`, which names the columns best.

    Without `guess`, no row or column that could be data is taken for a part of it.
    """
    first, end = top, top + 1
    levels = [_padded([""] * nameless_index + rows[top].cells, width)]
    while guess and first and _is_level_above(rows[first - 1].cells, levels):
        first -= 1
        levels.insert(0, rows[first].cells)
    index_names, stacked = None, first < top or (top > 0 and _is_full(rows[top - 1].cells, width))
    while end < len(rows) - 1:
        cells, body = _padded(rows[end].cells, width), [row.cells for row in rows[end + 1 :]]
        remark = "skipped as a second header"
        if stacked and is_text(cells[0]) and not any(cells[max(labels, 1) :]):
            index_names = cells
        elif _repeats(levels) and (
            _is_text_row(cells, labels) or _numbers_groups(levels, cells, body, guess)
        ):
            levels.append(cells)
            remark += ", and kept in the labels"
        elif not _is_text_row(cells, labels):
            break
        note(rows[end].line, f"{remark}: {excerpt(rows[end])}")
        end, stacked = end + 1, any(cells[1:])

    line = rows[top].line
    if len(levels) == 1:
        return Header(line=line, names=levels[0], levels=[("", levels[0])], first=first, end=end)
    corner = [level[0] for level in levels]
    indexed = corner[0] not in levels[0][1:] and bool(
        labels
        or index_names
        or (is_text(corner[-1]) and all(map(is_number, levels[-1][1:])))
        or (guess and counts_rows([row.cells[0] for row in rows[end:]], least=2))
    )
    names = [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
    titles = corner if indexed and all(corner) else [""] * len(levels)
    if any(titles):
        names[0] = ""
    if index_names:
        names = [own or name for own, name in zip(index_names, names, strict=True)]
    levels[:-1] = map(_spread, levels[:-1])
    named = list(zip(titles, levels, strict=True))
    return Header(line=line, names=names, levels=named, first=first, end=end, indexed=indexed)


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _spread(cells: list[str]) -> list[str]:
    """A spreadsheet's merged cell has its text in the first column only."""
    before = ""
    return [before := cell or before for cell in cells]


def _is_full(cells: list[str], width: int) -> bool:
    return len(cells) == width and all(cells[1:])


def _repeats(levels: list[list[str]]) -> bool:
    """Whether these levels give two columns the same label."""
    return len(set(zip(*levels, strict=True))) < len(levels[0])


def _is_level_above(cells: list[str], levels: list[list[str]]) -> bool:
    width = len(levels[0])
    if len(cells) != width or not any(map(is_text, cells[1:])):
        return False
    named = [label for label in zip(*levels, strict=True) if any(label)]
    return len(set(named)) < len(named) or (_is_full(cells, width) and _repeats([cells]))


def _is_text_row(cells: list[str], labels: int) -> bool:
    """Names or units, of which a dash is one."""
    unlabelled, cells = labels and not any(cells[:labels]), cells[labels:]
    dashes = set(filter(None, cells) if unlabelled else cells) == {"-"}
    return not any(map(is_number, cells)) and (any(map(is_text, cells)) or dashes)


def _numbers_groups(
    levels: list[list[str]], cells: list[str], body: list[list[str]], guess: bool
) -> bool:
    """Whether a row of numbers tells apart the columns that have one name, and so is no data."""
    if not all(cells[1:]):
        return False
    if not cells[0]:
        return all(row[0] for row in body)
    levels = list(map(_spread, levels))
    if _repeats([*levels, cells]):
        return False
    if is_text(cells[0]) and not any(is_text(row[0]) for row in body):
        return True
    # Only the numbers themselves can tell: the same whole ones in each group, above fractions.
    groups: dict[tuple[str, ...], list[str]] = {}
    for *key, cell in zip(*levels, cells, strict=True):
        groups.setdefault(tuple(key), []).append(cell)
    runs = [tuple(run) for run in groups.values() if len(run) > 1]
    alike = len(runs) > 1 and len(set(runs)) == 1 and all(map(str.isdigit, runs[0]))
    return (
        guess
        and alike
        and any(is_number(c) and not c.lstrip("-").isdigit() for row in body for c in row)
    )
