"""Matrix Market files. SciPy's reader is not used, as it takes both 7,5 and 7D+02 for 7."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import sparse
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables.lines import Line, TextError

BANNER = "%%matrixmarket"

_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def open_lines(file: InputFile, lines: Iterator[Line]) -> StoredArray:
    form, field, sign = _read_banner(next(lines))
    content = ((number, text) for number, text in lines if text.lstrip()[:1] not in ("", "%"))
    number, text = next(content, (1, ""))
    wanted = ["rows", "columns"] + ["entries"] * (form == "coordinate")
    if len(text.split()) != len(wanted) or not all(map(str.isdecimal, text.split())):
        raise TextError(number, f"expected the numbers of {', '.join(wanted)}, not {_shown(text)}")
    d, n, *count = map(int, text.split())
    if sign and d != n:
        raise TextError(number, f"a symmetric matrix must be square, not {d} x {n}")
    if form == "array":
        return sparse.held(_read_array(content, (d, n), sign), file.location)
    rows, columns, values = _read_entries(content, (d, n), count[0], field)
    if sign:
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, sign * values[off])
    matrix = require("scipy.sparse", "sparse").coo_array((values, (rows, columns)), (d, n))
    return sparse.held(matrix, file.location)


def _read_banner(line: Line) -> tuple[str, str, int]:
    """The form, the field, and the sign of an entry's mirror image, which is 0 if it has none."""
    number, text = line
    match text.lower().split()[1:5]:
        case [_, _, "complex", _]:
            raise TextError(number, "the data must hold real numbers, not complex numbers")
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _FIELDS and symmetry in _MIRROR_SIGNS
        ):
            return form, field, _MIRROR_SIGNS[symmetry]
    example = "%%MatrixMarket matrix coordinate real general"
    raise TextError(number, f"expected a line such as {example!r}, not {_shown(text)}")


def _read_entries(
    lines: Iterator[Line], shape: tuple[int, int], count: int, field: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and columns from 0, and values. Those of a pattern are 1."""
    cells = [("row", "i8"), ("column", "i8")] + [("value", "f8")] * (field != "pattern")
    entries = _read_records(lines, cells, count)
    for name, size in zip(("row", "column"), shape, strict=True):
        if len(wrong := entries[name][(entries[name] < 1) | (entries[name] > size)]):
            raise ValueError(f"an entry is in {name} {wrong[0]}, but they count from 1 to {size}")
    values = np.ones(count) if field == "pattern" else entries["value"]
    return entries["row"] - 1, entries["column"] - 1, values


def _read_array(lines: Iterator[Line], shape: tuple[int, int], sign: int) -> np.ndarray:
    """Column after column. If it is mirrored, only what lies below the diagonal, or on it too."""
    d, n = shape
    count = d * (d + sign) // 2 if sign else d * n
    values = _read_records(lines, [("value", "f8")], count)["value"]
    if not sign:
        return values.reshape(n, d).T
    matrix, (columns, rows) = np.zeros(shape), np.triu_indices(d, int(sign < 0))
    matrix[rows, columns], matrix[columns, rows] = values, sign * values
    return matrix


def _read_records(lines: Iterator[Line], cells: list[tuple[str, str]], count: int) -> np.ndarray:
    """`count` lines that each have exactly these cells."""
    latest: Line | None = None

    def texts(lines: Iterable[Line]) -> Iterator[str]:
        nonlocal latest
        for latest in lines:
            yield latest[1].lower().replace("d", "e")  # Fortran writes 1.5D+02.
            latest = None  # Whatever fails now is no fault of that line.

    records = np.empty(0, cells)
    if first := next(lines, None):
        try:
            records = np.loadtxt(texts(itertools.chain([first], lines)), cells, "%", ndmin=1)
        except ValueError:
            if latest is None:
                raise
            wanted = ", ".join(name for name, _ in cells)
            raise TextError(latest[0], f"expected {wanted}, not {_shown(latest[1])}") from None
    if len(records) != count:
        raise ValueError(f"it announces {count:,} entries, but holds {len(records):,}")
    return records


def _shown(text: str) -> str:
    return repr(text.strip()[:60])
