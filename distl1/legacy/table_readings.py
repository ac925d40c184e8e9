"""Finding the table that release 0.1 fitted, in a file or a frame that is now read otherwise."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from distl1.core.errors import InputError, InputWarning
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import label_names, label_positions


def open_as_before(opener: Callable[..., Source], fitted: Layout, **arguments: Any) -> Source:
    """Today's reading if it has the fitted shape, and else an earlier one that has."""
    try:
        today: Source | InputError = opener(**arguments)
    except InputError as error:
        today = error
    if isinstance(today, InputError) or today.layout.shape != fitted.shape:
        for options in _earlier_options(fitted):
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    source = opener(**options | arguments)
            except InputError:
                continue
            if source.layout.shape == fitted.shape:
                return source
    if isinstance(today, InputError):
        raise today
    return today


def _earlier_options(fitted: Layout) -> Iterator[dict[str, Any]]:
    """Each undoes a judgement that release 0.1 did not make. The fit tells which were labels."""
    if fitted.version > 1 or len(fitted.shape) != 2 or fitted.kind == "xarray":
        return
    names, count = label_names(fitted, "row"), len(label_positions(fitted))
    labels = {"label_columns": names} if names else {"row_labels": count or None}
    yield labels  # A column of numbers and words was labels.
    yield {"row_labels": False}  # A frame's `id` was data.
    yield labels | {"header": True}  # A second header of numbers was data.
    for delimiter in (" ", ","):  # No header confirmed the delimiter.
        yield labels | {"delimiter": delimiter}
