"""How numbers and text go into the cells and columns of a table."""

import re
from decimal import Decimal
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs.tables import EXACT_IN_FLOATS

_LONGEST_IN_EXCEL = 32_767


def is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and value != value)


def number_text(number: Any) -> str:
    """The shortest text that reads back as the same number, also for float32."""
    return str(number).removesuffix(".0")


def truth_text(truth: bool, example: str) -> str:
    """In capitals or in lower case if the `example` is."""
    text = str(truth)
    return text.upper() if example.isupper() else text.lower() if example.islower() else text


def quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""'))


def guarded(label: Any) -> str:
    """A cell of a CSV file that a spreadsheet will not run as a formula."""
    if isinstance(label, int | float | np.number) and not isinstance(label, np.timedelta64):
        return str(label)
    text = str(label)
    return quoted("'" * bool(re.match(r"\s*[-=+@]|[\t\r]", text)) + text)


def checked_for_excel(text: str) -> str:
    if len(text) > _LONGEST_IN_EXCEL or re.search(r"[\0-\10\13\14\16-\37]", text):
        raise InputError(f"Excel cannot hold the text {text[:40]!r}: write CSV or Parquet")
    return text


def needs_floats(dtype: np.dtype, numbers: Any, nullable: bool = True) -> Any:
    """For each column of integers, whether it has to become one of floats to hold these numbers.

    Never if that would change one of its own. With a Dask array the answer is lazy.
    """
    limits, gaps = np.iinfo(dtype), np.isnan(numbers)
    unfit = (numbers > np.floor(numbers)) | (numbers < limits.min) | (numbers > float(limits.max))
    return (unfit | (gaps & (not nullable))).any(0) & ~(abs(numbers) >= EXACT_IN_FLOATS).any(0)


def as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest numbers of this type, with 0 for a gap among integers. None wraps round."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    high = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.nan_to_num(values.astype(float)).round().clip(limits.min, high).astype(dtype)


def spelled_like(values: np.ndarray, others: list[Any]) -> list[Any]:
    """Numbers or truth values for a column that holds them as text, or as objects like `others`."""
    known = [cell for cell in others if not is_gap(cell)]
    texts = [cell for cell in known if isinstance(cell, str)]
    truth = next((text for text in texts if text.lower() in ("true", "false")), "")
    mark = "," if any("," in t for t in texts) and not any("." in t for t in texts) else "."
    exponents = [cell.as_tuple().exponent for cell in known if isinstance(cell, Decimal)]

    def spelled(value: Any) -> Any:
        if is_gap(value):
            return None
        if isinstance(value, bool | np.bool_):
            return truth_text(bool(value), truth) if truth else bool(value)
        if exponents:
            return Decimal(f"{value:.{max(0, *(-e for e in exponents if isinstance(e, int)))}f}")
        if all(type(cell) is int for cell in known):
            return round(float(value))
        return number_text(value).replace(".", mark) if len(texts) == len(known) else value

    return list(map(spelled, values))
