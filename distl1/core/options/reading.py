"""The options that say how to read an input."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from distl1.core.errors import InputError
from distl1.core.options.checks import conform
from distl1.core.options.definition import Options, option

_INFINITIES = (np.inf, -np.inf)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _missing(given: Any) -> list[float | str] | None:
    """Numbers and words as strict JSON, which spells an infinity as text."""
    try:
        items = [_number_or_word(item) for item in np.ravel(np.array(given, object))]
    except (TypeError, ValueError):
        raise InputError(f"missing must be a number, a word or several, not {given!r}") from None
    return [str(item) if item in _INFINITIES else item for item in items if item == item] or None


def _number_or_word(item: Any) -> float | str:
    try:
        return int(item) if isinstance(item, int | np.integer) else float(item)
    except ValueError:
        if isinstance(item, str):
            return item.strip()
        raise


def _variable(given: Any) -> str | list[str] | None:
    """A list of one name, as its flag gives, is that name."""
    names = conform("variable", given, str | list[str])
    return (
        names[0] if isinstance(names, list) and len(names) == 1 else names if names != [] else None
    )


def _label_columns(given: Any) -> list[str | int]:
    columns = [given] if isinstance(given, str | int) else given
    return conform("label_columns", columns, list[str | int])


def _storage_options(given: Any) -> dict[str, Any] | None:
    """A mapping, or a flag's texts. No error shows them, as they may be secret."""
    if isinstance(given, Mapping) and all(isinstance(key, str) for key in given):
        return dict(given) or None
    options: dict[str, Any] = {}
    try:
        for text in given if isinstance(given, list) else [given]:
            if text.lstrip().startswith("{"):
                options |= json.loads(text)
                continue
            key, value = text.split("=", 1)
            options[key] = {"true": True, "false": False}.get(value.lower(), value)
    except (AttributeError, ValueError):
        raise InputError("storage_options must be a dict, KEY=VALUE or a JSON object") from None
    return options or None


def _delimiter(given: Any) -> str:
    delimiter = _DELIMITER_NAMES.get(given, given) if isinstance(given, str) else ""
    if len(delimiter) != 1:
        raise InputError(f"the delimiter must be one character, tab or space, not {given!r}")
    return delimiter


@dataclass(frozen=True)
class ReadOptions(Options):
    """The keyword arguments of `distl1.read`. None leaves the choice to the reader."""

    variable: str | list[str] | None = option(
        "The data's name in a file of several arrays or sheets. A fill takes several.",
        None,
        check=_variable,
        metavar="NAME",
    )
    mask_variable: str | None = option(
        "The mask's name, in the mask's file or else in the source. '' for none.", None, blank=True
    )
    missing: float | str | list[float | str] | None = option(
        "A stored number, or a word in a table, that means missing.",
        None,
        check=_missing,
        metavar="VALUE",
    )
    sample_dim: str | int | None = option(
        "The dimension, by name or number, whose indices become the columns.", None
    )
    delimiter: str | None = option(
        "Text: one character, tab or space.", None, check=_delimiter, blank=True
    )
    decimal: Literal[".", ","] | None = option("Text: the decimal mark.", None)
    encoding: str | None = option("Text: its encoding, such as cp1251.", None)
    header: bool | None = option("Text, Excel: whether a line names the columns.", None)
    row_labels: bool | int | None = option(
        "Tables: whether column 1 names the rows.", None, least=0
    )
    skip_rows: int | None = option("Text, Excel: lines to leave out at the top.", None, least=0)
    label_columns: list[str | int] | None = option(
        "Tables: a column that labels the rows whatever it holds, by name or by number from 0.",
        None,
        check=_label_columns,
        metavar="NAME",
    )
    long: tuple[str | int, str | int, str | int] | None = option(
        "A table with a line for each entry: these three columns, by name or by number from 0.",
        None,
        metavar="ROW COLUMN VALUE",
    )
    absent: Literal["missing", "zero"] | None = option(
        "Sparse input: what an entry is that is not stored. For a long table, missing.", None
    )
    storage_options: dict[str, Any] | None = option(
        "For fsspec, to read a URL: anon=true opens a public bucket. Or a JSON object.",
        None,
        check=_storage_options,
        metavar="KEY=VALUE",
        secret=True,
    )

    @property
    def variables(self) -> tuple[str, ...]:
        return (
            tuple(self.variable)
            if isinstance(self.variable, list)
            else tuple(filter(None, [self.variable]))
        )

    @property
    def missing_numbers(self) -> tuple[float, ...]:
        items = map(_number_or_word, np.ravel(np.array(self.missing or [], object)))
        return tuple(item for item in items if not isinstance(item, str))

    @property
    def missing_words(self) -> frozenset[str]:
        """In lower case, as they match in any."""
        items = map(_number_or_word, np.ravel(np.array(self.missing or [], object)))
        return frozenset(item.lower() for item in items if isinstance(item, str))
