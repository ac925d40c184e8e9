"""The options that say how to read an input."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from distl1.errors import InputError
from distl1.options.definition import Options, option

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _missing(given: Any) -> list[float | str] | None:
    """The values as strict JSON, which spells an infinity as text."""
    try:
        numbers = [
            int(item) if isinstance(item, int | np.integer) else float(item)
            for item in np.ravel(np.array(given, object))
        ]
    except (TypeError, ValueError):
        raise InputError(f"missing must be a number or several, not {given!r}") from None
    return [str(n) if np.isinf(n) else n for n in numbers if not np.isnan(n)] or None


def _delimiter(given: Any) -> str:
    delimiter = _DELIMITER_NAMES.get(given, given) if isinstance(given, str) else ""
    if len(delimiter) != 1:
        raise InputError(f"the delimiter must be one character, tab or space, not {given!r}")
    return delimiter


@dataclass(frozen=True)
class ReadOptions(Options):
    """The keyword arguments of `distl1.read`. None leaves the choice to the reader."""

    variable: str | None = option("The data's name in a file of several arrays.", None)
    mask_variable: str | None = option(
        "The mask's name, in the mask's file or else in the source. '' for none.", None, blank=True
    )
    missing: float | list[float] | None = option(
        "A stored number that means missing.", None, check=_missing, metavar="VALUE"
    )
    sample_dim: str | int | None = option(
        "The dimension, by name or number, whose indices become the columns.", None
    )
    delimiter: str | None = option(
        "Text: one character, tab or space.", None, check=_delimiter, blank=True, group="table"
    )
    decimal: Literal[".", ","] | None = option("Text: the decimal mark.", None, group="table")
    encoding: str | None = option("Text: its encoding, such as cp1251.", None, group="table")
    header: bool | None = option("Text: whether a line names the columns.", None, group="table")
    row_labels: bool | int | None = option(
        "Text: whether column 1 names the rows.", None, least=0, group="table"
    )
    skip_rows: int | None = option(
        "Text: lines to leave out at the top.", None, least=0, group="table"
    )
