"""Whether two files belong to one series."""

from typing import Any

from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.readers.series.member import may_vary
from distl1.storage.layout import plain_attrs

_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_PROSE_KEYS = ("long_name", "comment", "spatial_ref", "history")  # of a projection


def difference(layout: Layout, first: Layout, dim: str) -> str | None:
    def extent(it: Layout) -> str:
        return " x ".join(d if d == dim else f"{d} {size}" for d, size in it.sizes.items())

    if extent(layout) != extent(first):
        return f"it is {extent(layout)}, not {extent(first)}"
    if (units := str(layout.attrs.get("units"))) != str(first.attrs.get("units")):
        return f"its units are {units}, not {first.attrs.get('units')}"
    for name in dict.fromkeys([*first.coords, *layout.coords]):
        ours, theirs = layout.coords.get(name), first.coords.get(name)
        if ours is None or theirs is None:
            either = ours or theirs
            if name in (dim, *first.dims) or (either and either.is_grid_mapping):
                return f"only one of them has {name!r}"
        elif theirs.is_grid_mapping:
            if _projection(ours, layout) != _projection(theirs, first):
                return "its projection differs"
        elif may_vary(theirs, dim):
            if ours.dims != theirs.dims or _scale_of(ours) != _scale_of(theirs):
                return f"its {name!r} has other dimensions, units or another calendar"
        elif not ours.agrees_with(theirs):
            return f"its coordinate {name!r} differs"
    return None


def _projection(mapping: Coordinate, layout: Layout) -> dict[str, Any]:
    """The transform is left to the coordinates, if there are any, as they allow for rounding."""
    skipped = (*_PROSE_KEYS, *["GeoTransform"] * ("x" in layout.coords))
    return {key: value for key, value in plain_attrs(mapping.attrs).items() if key not in skipped}


def _scale_of(coord: Coordinate) -> str:
    """Equal for labels that can be put end to end, once they count from the same date."""
    if not coord.counts_from_a_date:
        return str(coord.attrs.get("units"))
    calendar = str(coord.attrs.get("calendar", "standard")).lower()
    return "standard" if calendar in _USUAL_CALENDARS else calendar
