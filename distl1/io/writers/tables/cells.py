"""How numbers and text go into the cells and columns of a table."""

import re
from typing import Any

import numpy as np

from distl1.core.errors import InputError

_LONGEST_IN_EXCEL = 32_767


def number_text(number: np.floating, gap: str) -> str:
    """The shortest text that reads back as the same number, also for float32."""
    return gap if np.isnan(number) else str(number).removesuffix(".0")


def guarded(label: Any) -> str:
    """A cell of a CSV file that a spreadsheet will not run as a formula."""
    if isinstance(label, int | float | np.number) and not isinstance(label, np.timedelta64):
        return str(label)
    text = str(label)
    guard = "'" if re.match(r"\s*[-=+@]|[\t\r]", text) else ""
    return '"{}{}"'.format(guard, text.replace('"', '""'))


def put(cell: Any, value: Any) -> Any:
    """Fill a cell of a workbook. openpyxl would take a text that starts with = for a formula."""
    if isinstance(value, str):
        if len(value) > _LONGEST_IN_EXCEL or re.search(r"[\0-\10\13\14\16-\37]", value):
            raise InputError(f"Excel cannot hold the text {value[:40]!r}: write CSV or Parquet")
        cell.value, cell.data_type = value, "s"
    else:
        cell.value = value if value == value else None
    return cell


def can_hold(dtype: np.dtype, values: np.ndarray, nullable: bool) -> bool:
    """Whether a column of this type can take these values. Floats may round them."""
    if dtype.kind not in "biu":
        return dtype.kind == "f"
    values = values[~np.isnan(values)] if nullable else values
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return bool(((values == values.round()) & (values >= low) & (values < float(high + 1))).all())


def differ(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return (old != new) & ~(np.isnan(old) & np.isnan(new))
