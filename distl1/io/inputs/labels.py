"""The labels along an input's dimensions, and putting them back on for xarray and pandas."""

import datetime
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distl1.core.errors import require

_TIME_NAMES = ("time", "date", "datetime", "timestamp")
_PROJECTION_KEYS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform"}
_SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3_600, "day": 86_400}
_SINCE = re.compile(r"\s*\w+ +since +[-+]?\d", re.IGNORECASE)
_DATE = re.compile(r"\d{4}([-/])\d\d(\1\d\d([ T].+)?)?")


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels along some dimensions. Times may be CF numbers, with their units in `attrs`."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)
    time_encoding: dict[str, str] | None = None  # the units and calendar that dates were stored in

    @property
    def counts_from_a_date(self) -> bool:
        return bool(_SINCE.match(str(self.attrs.get("units"))))

    @property
    def is_time(self) -> bool:
        """By its type, or by any of CF's three marks."""
        return (
            self.values.dtype.kind in "mM"
            or self.counts_from_a_date
            or "timedelta" in str(self.attrs.get("dtype"))  # xarray's mark on a duration
            or str(self.attrs.get("axis")).upper() == "T"
            or str(self.attrs.get("standard_name")) == "time"
            or str(self.attrs.get("long_name")).lower() in _TIME_NAMES
            or _as_dates(self.values) is not None
        )

    @property
    def is_grid_mapping(self) -> bool:
        """Whether it stands for a map projection, which its attributes describe."""
        return not self.dims and bool(_PROJECTION_KEYS & self.attrs.keys())

    def agrees_with(self, other: "Coordinate") -> bool:
        """The same labels. Numbers may differ by a hundredth of a step, as float32 makes them."""
        ours, theirs = self.values, other.values
        kinds = {ours.dtype.kind, theirs.dtype.kind}
        if ours.shape != theirs.shape:
            return False
        if "f" in kinds and kinds <= set("iuf") and np.isfinite(ours).any():
            step = (float(np.nanmax(ours)) - float(np.nanmin(ours))) / max(ours.shape, default=1)
            rounding = 2e-7 if np.float32 in (ours.dtype, theirs.dtype) else 1e-12
            return bool(np.allclose(ours, theirs, rounding, step / 100, equal_nan=True))
        return np.array_equal(ours, theirs) or list(map(str, ours.flat)) == list(
            map(str, theirs.flat)
        )

    def positions(self) -> np.ndarray | None:
        """Numbers as they are, dates in seconds since 1970. None for other labels, or with gaps."""
        values = self.values if self.values.dtype.kind in "iufmM" else _as_dates(self.values)
        if values is None:
            return None
        if values.dtype.kind == "M":
            values = values - np.datetime64(0, "s")
        positions = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
        return positions.astype(float) if np.isfinite(positions).all() else None

    def seconds(self) -> np.ndarray | None:
        """Times in seconds since 1970, or None if the labels do not say when they are."""
        positions = self.positions()
        if positions is None or self.values.dtype.kind not in "iuf":
            return positions
        if not self.counts_from_a_date:
            return None
        unit, _, origin = str(self.attrs["units"]).lower().split(None, 2)
        if (length := _SECONDS.get(unit.removesuffix("s"))) is None:
            return None
        year, month, day, hour, minute = [*map(int, re.findall(r"\d+", origin)), 0, 0, 0, 0][:5]
        days = np.datetime64(f"{year:04}", "M") + max(month - 1, 0) - np.datetime64(0, "D")
        start = (days.astype(int) + max(day - 1, 0)) * 86_400 + hour * 3_600 + minute * 60
        return start + positions * length


def _as_dates(values: np.ndarray) -> np.ndarray | None:
    """The dates that labels spell with the year first, if all of them do."""
    if values.dtype.kind not in "OUT" or not values.size:
        return None
    dates = []
    for label in map(str, values.flat):
        if not (match := _DATE.fullmatch(label)):
            return None
        try:
            date = datetime.datetime.fromisoformat(label.replace("/", "-") + "-01" * (not match[2]))
        except ValueError:
            return None
        dates.append(date.replace(tzinfo=None) - (date.utcoffset() or datetime.timedelta()))
    return np.array(dates, "M8[us]").reshape(values.shape)


def to_data_array(folded: Any, dims: tuple[str, ...], labels: dict[str, Coordinate]) -> Any:
    xarray = require("xarray", "netcdf")
    coords = {name: _decoded(coord) for name, coord in labels.items()}
    levels = {
        n: c.attrs.pop("stacked_level") for n, c in coords.items() if "stacked_level" in c.attrs
    }
    array = xarray.DataArray(folded, coords, dims)
    for dim in {coords[name].dims[0] for name in levels}:
        stacked = (name for name in levels if coords[name].dims == (dim,))
        array = array.set_index({dim: sorted(stacked, key=levels.__getitem__)})
    return array


def _decoded(coord: Coordinate) -> Any:
    """An xarray variable, with CF times as dates where their units allow it."""
    xarray = require("xarray", "netcdf")
    variable = xarray.Variable(coord.dims, coord.values, dict(coord.attrs))
    if "units" not in coord.attrs:
        return variable
    with warnings.catch_warnings(action="ignore"):
        try:
            decoded = xarray.decode_cf(xarray.Dataset({"labels": variable}))
            return decoded["labels"].variable.load()
        except (ValueError, OverflowError):  # "months since", say
            return variable


def to_frame(folded: Any, dims: tuple[str, ...], labels: dict[str, Coordinate]) -> Any:
    pandas = require("pandas", "tables")

    def level(coord: Coordinate) -> Any:
        dates = coord.values.dtype == "datetime64[D]"
        values = coord.values.astype(object) if dates else coord.values
        values = values.tolist() if values.dtype == object else values
        index = pandas.Index(values, name=coord.attrs.get("long_name"), tupleize_cols=False)
        if "time_format" in coord.attrs:  # The frame had these dates as text.
            return index.strftime(coord.attrs["time_format"])
        if "time_zone" in coord.attrs:
            return index.tz_localize("UTC").tz_convert(coord.attrs["time_zone"])
        return index.to_period(coord.attrs["period"]) if "period" in coord.attrs else index

    def axis(dim: str) -> Any:
        levels = [level(coord) for coord in labels.values() if coord.dims == (dim,)]
        return pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else (levels or [None])[0]

    return pandas.DataFrame(np.asarray(folded), *map(axis, dims))


def shown(coord: Coordinate) -> np.ndarray:
    """The labels, with times as text."""
    values = coord.values
    if coord.counts_from_a_date:
        values = _decoded(coord).values
    if values.dtype.kind != "M":
        return values
    zone: Any = "UTC" if "time_zone" in coord.attrs else "naive"
    units: Any = ("D", "s", "ms", "us", "ns")
    unit = next(
        u for u in units if ((values.astype(f"M8[{u}]") == values) | np.isnat(values)).all()
    )
    return np.datetime_as_string(values, unit, zone)
