"""What `Factorization.export` decides before it writes: entry by entry or whole, and if it fits."""

import math
from collections.abc import Iterator

import numpy as np

from distl1.core.bounds import clipped, outside
from distl1.core.errors import InputError, warn
from distl1.core.panels import SIDES, Side
from distl1.io.inputs.source import Source
from distl1.io.writers.entries import Entries, EntryView, entry_format
from distl1.lowrank.solution import Solution

_AT_ENTRIES = ("input", "residual", "outliers")  # the views that have nothing in the gaps
_WIDE_UP_TO = 2**24  # cells of a table
_SLOW_FROM = 2**30  # cells of a view that is written whole


def long_format(
    what: str,
    location: str,
    format: str | None,
    long: bool | None,
    source: Source | None,
) -> str | None:
    """The format in which a view is written entry by entry, or None if it is written whole."""
    found = entry_format(location, format)
    cells = math.prod(source.shape) if source and source.sparse and what in _AT_ENTRIES else None
    if found in ("mtx", "npz"):
        if long is False:
            raise InputError(f"{found} lists single entries, so it cannot be wide")
    elif long is None:
        return found if cells and cells > _WIDE_UP_TO else None
    elif not long:
        return None
    if not found:
        raise InputError("a long table is written as .csv, .tsv or .parquet")
    if not cells:
        raise InputError(
            "a long table, .mtx and .npz are for the residual or the outliers of a sparse input "
            "with absent='missing'"
        )
    return found


def warn_if_mostly_gaps(what: str, source: Source | None) -> None:
    """Compressed, such a view may well fit the disk, and still take hours."""
    if source and source.sparse and what in _AT_ENTRIES and math.prod(source.shape) > _SLOW_FROM:
        warn(
            "this format writes all {} x {} cells, gaps included: ".format(*source.layout.shape)
            + ".npz, .mtx, .csv and .parquet take the entries alone"
        )


def entry_view(what: str, solution: Solution, source: Source, threshold: float | None) -> EntryView:
    """The input or the residual at each observed entry, or True at each outlier."""
    side: Side = "rows" if source.layout.sample_axis else "columns"
    own, fixed = solution.loaded().factors.pair(side)
    own_units, units = (solution.units(it) for it in (SIDES if side == "rows" else SIDES[::-1]))
    if threshold is None:
        own_units = own_units * solution.outlier_threshold
    else:
        own_units, units = np.full(len(own_units), threshold), np.ones(len(units))

    def pieces() -> Iterator[Entries]:
        for start, (X, _) in source.pieces(side):
            found = Entries(rows=X.lines + start, columns=X.places, values=X.data)
            fitted = X.fitted(own[:, start : start + len(X)], fixed)
            residual = X.data - clipped(fitted, solution.bounds, source.dtype)
            if what == "outliers":
                wrong = abs(residual) > own_units[found.rows] * units[found.columns]
                wrong |= outside(X.data, solution.bounds)
                wrong |= np.isin(X.data, solution.dead_values if threshold is None else ())
                yield Entries(found.rows[wrong], found.columns[wrong], wrong[wrong])
            else:
                yield found._replace(values=residual.astype(X.dtype)) if what != "input" else found

    dtype = np.dtype(bool) if what == "outliers" else source.dtype
    return EntryView(name=what, layout=source.layout, dtype=dtype, pieces=pieces())


def computed_numbers(what: str, solution: Solution) -> int:
    """How many entries of a view the model has a part in. Their digits hardly compress."""
    known = math.prod(len(solution.counts(side)) - solution.unknown(side) for side in SIDES)
    observed = solution.observed
    counts = {"reconstruction": known, "residual": observed}
    return known - observed if what in ("imputed", "repair") else counts.get(what, 0)
