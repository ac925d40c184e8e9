"""Short names for the rows and columns of a fit."""

import re
from collections.abc import Sequence

import numpy as np

from distl1.core.panels import Side
from distl1.io.inputs.layout import Layout

_LEVELS_ALWAYS_SHOWN = 2


def one_line(text: object, limit: int | None = None) -> str:
    """Printable text, with its middle cut out if it is longer than `limit`."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if limit is None or len(line) <= limit:
        return line
    return f"{line[: limit // 2]}…{line[-((limit - 1) // 2) :]}"


def side_dims(layout: Layout, side: Side) -> dict[str, int]:
    """The input's dimensions, with their sizes, that make up the matrix's rows or its columns."""
    pairs = zip(layout.dims, layout.shape, strict=True)
    return {dim: size for dim, size in pairs if (dim == layout.sample_dim) == (side == "columns")}


def side_name(layout: Layout, side: Side) -> str:
    """`time`, `lat, lon`, or `row` and `column` where the input names no dimensions."""
    dims = list(side_dims(layout, side))
    if layout.kind == "table" and dims[0] in layout.coords:
        return str(layout.coords[dims[0]].attrs.get("long_name", dims[0]))
    return side[:-1] if any(dim.startswith("dim_") for dim in dims) else ", ".join(dims)


def line_names(layout: Layout, side: Side, lines: Sequence[int] | np.ndarray) -> list[str]:
    """Each line's label, or else its index, along each dimension that it stands for."""
    dims, parts = side_dims(layout, side), []
    for dim, indices in zip(dims, np.unravel_index(lines, tuple(dims.values())), strict=True):
        labels = _short_labels(layout, dim)
        parts.append([labels[i] if labels else str(i) for i in indices])
        if dim in layout.coords and layout.coords[dim].values.dtype.kind == "f":
            # A recurring decimal, such as the time of a frame, is cut short.
            parts[-1] = [re.sub(r"(\.0*\d{4})\d{6,}", r"\1", name) for name in parts[-1]]
    return [", ".join(names) for names in zip(*parts, strict=True)]


def _short_labels(layout: Layout, dim: str) -> list[str] | None:
    """A table may have many columns of text. The first few that tell most lines apart will do."""
    levels = [list(map(str, values)) for _, values in layout.levels(dim)]
    for count in range(_LEVELS_ALWAYS_SHOWN, len(levels)):
        if len(set(zip(*levels[:count], strict=True))) > 0.9 * len(levels[0]):
            levels = levels[:count]
            break
    return [" / ".join(parts) for parts in zip(*levels, strict=True)] or None


def has_labels(layout: Layout, side: Side) -> bool:
    dims = set(side_dims(layout, side))
    return len(dims) == 1 and any(set(coord.dims) == dims for coord in layout.coords.values())
