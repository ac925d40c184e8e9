"""The options of a fill. A new one goes last, with the default that keeps earlier results."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError
from distl1.core.options.checks import conform
from distl1.core.options.definition import Options, option
from distl1.core.options.model import Settings

_YEAR = 365.2425 * 86_400
_SECONDS = {
    name: seconds
    for names, seconds in {
        "ms": 1e-3,
        "s sec second": 1,
        "min minute": 60,
        "h hour": 3_600,
        "d day": 86_400,
        "w week": 7 * 86_400,
        "month": _YEAR / 12,
        "y year": _YEAR,
    }.items()
    for name in names.split()
}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-z]+)\s*", re.IGNORECASE)


def seconds_in(duration: str) -> float | None:
    """The length of a text such as "36h" or "7 days". None if it is no duration."""
    if not (match := _DURATION.fullmatch(duration)) or match[2] == "MS":  # pandas' month
        return None
    unit = match[2].lower()
    length = _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))
    return length and length * float(match[1] or 1)


def _length(name: str, given: Any, fewest_steps: int) -> float | str:
    """A number of steps, or a duration as text."""
    if isinstance(given, np.timedelta64):
        given = given.astype("m8[us]").item()
    if isinstance(given, datetime.timedelta):
        given = f"{given.total_seconds():f}s"
    if not isinstance(given, str):
        return float(conform(name, given, float, least=fewest_steps))
    if re.fullmatch(r"\d+\.?\d*", given):
        return _length(name, float(given), fewest_steps)
    if not seconds_in(given):
        raise InputError(
            f"{name} must be a number of steps, or a duration such as '90min', '6h', '7D', "
            f"'3month' or '1Y', not {given!r}"
        )
    return given


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [given]


def _season(given: Any) -> list[float | str] | str | None:
    periods = _several(given)
    if periods == ["auto"]:
        return "auto"
    if periods in ([], [None], ["none"]):
        return None
    return [_length("season", period, 2) for period in periods]


def _names(name: str, given: Any) -> list[str] | str | None:
    names = [str(conform(name, item, str | int)) for item in _several(given)]
    if len(set(names)) < len(names):
        raise InputError(f"{name} names a column twice: {names}")
    return names[0] if len(names) == 1 else names or None


def _circular(given: Any) -> dict[str, float] | float | None:
    """A mapping, one length for all of the data, or a flag's texts."""
    try:
        if not isinstance(given, Mapping):
            pairs = [str(text).rpartition("=") for text in _several(given)]
            if len(pairs) == 1 and not pairs[0][1]:
                return _circle(float(pairs[0][2]))
            given = {name: float(length) for name, _, length in pairs}
    except ValueError:
        raise InputError(
            "circular must give each column's full circle, as in `circular={'wind_dir': 360}`, "
            f"not {given!r}"
        ) from None
    return {str(name): _circle(length) for name, length in given.items()} or None


def _circle(given: Any) -> float:
    if (length := conform("a circle in circular", given, float)) <= 0:
        raise InputError(f"a circle in circular must be longer than 0, not {given!r}")
    return length


@dataclass(frozen=True)
class FillOptions(Options):
    """Everything besides the data that decides the model of a fill."""

    time: str | list[str] | None = option(
        "What is ordered in time: rows, columns, a dimension, or a table's column or columns.",
        None,
        check=lambda given: _names("time", given),
        metavar="NAME",
    )
    bounds: Bounds | None = option(
        "No filled value leaves these. Either may be 'none'.",
        None,
        check=Settings.definitions()["bounds"].check,
        metavar="LOW HIGH",
    )
    seed: int = option("The same seed gives the same result.", 0, least=0)
    repair: bool = option("Also replace the outliers.", False)
    by: str | list[str] | None = option(
        "A column that tells stacked series apart.",
        None,
        check=lambda given: _names("by", given),
        metavar="NAME",
    )
    season: float | str | list[float | str] | None = option(
        "The length of a cycle, in steps or as a duration such as 1D. Or auto, or none.",
        "auto",
        check=_season,
        metavar="PERIOD",
    )
    discrete: bool = option("Keep whole numbers whole, and fill the categories too.", False)
    circular: float | dict[str, float] | None = option(
        "A column of angles, with its full circle: wind_dir=360. A bare number holds for all.",
        None,
        check=_circular,
        metavar="NAME=LENGTH",
    )
    max_gap: float | str | None = option(
        "Longer gaps in time stay open: a number of steps, or a duration such as 6h.",
        None,
        check=lambda given: _length("max_gap", given, 1),
        metavar="LENGTH",
    )
