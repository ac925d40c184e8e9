"""From the arrays and files that people have to a `Source`."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

from distl1.errors import InputError, storage_errors
from distl1.inputs.source import Source
from distl1.inputs.stored_array import StoredArray
from distl1.inputs.tables import frame_library
from distl1.options import ReadOptions
from distl1.readers import arrays, catalog, sparse
from distl1.readers.alignment import aligned
from distl1.readers.catalog import Catalog
from distl1.readers.tables import frames
from distl1.storage import locations

__all__ = ["open_source"]


def open_source(
    X: Any,
    mask: Any = None,
    *,
    variable: str | None = None,
    mask_variable: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    sample_dim: str | int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    row_labels: bool | int | None = None,
    skip_rows: int | None = None,
    label_columns: str | int | Sequence[str | int] | None = None,
    long: tuple[str | int, str | int, str | int] | None = None,
    absent: Literal["missing", "zero"] | None = None,
) -> Source:
    """Open an array, a path, a glob or a URL as the input of `factorize`.

    Parameters
    ----------
    X, mask
        The data and its weights, of one shape. NaN, and a weight of 0, mean missing.
    variable, mask_variable
        Their names in a file that holds several. A `W` beside an `X` or `M` is the default mask,
        and `mask_variable=""` leaves it out.
    missing
        A stored number or a table's word, or several, that stands for a missing value.
    sample_dim
        The name or number of the dimension that gives the columns. By default a matrix stays as
        it is, and a larger array is factored along `time`, or else along its first dimension.
    delimiter, decimal, encoding, header, row_labels, skip_rows
        For delimited text, where what is detected is wrong or ambiguous. `row_labels` may be the
        number of columns that label the rows.
    label_columns
        Columns of a table that label the rows whatever they hold, by name or by number from 0.
    long
        For a table with a line for each entry: the columns of its row, its column and its value.
    absent
        For sparse input: whether an entry that is not stored is "missing" or "zero". For a long
        table it is missing by default.
    """
    chosen = ReadOptions.checked(locals())
    options = chosen.given()
    for_mask = replace(chosen, missing=None, long=None)
    if isinstance(X, Source):
        if options:
            raise InputError(f"the input is open already: pass {', '.join(options)} to distl1.read")
        return (
            X
            if mask is None
            else Source(X.values, aligned(_open_mask(mask, None, for_mask), X.layout))
        )

    weights = None if mask is None else _open_mask(mask, mask_variable or None, for_mask)
    with _opened(X, chosen, variable, mask_variable) as found:
        values, companion = _choose(found, variable, mask_variable, mask is None)
    weights = weights or companion
    values = _oriented(_checked(_completed(values, chosen), "data"), chosen.sample_dim)
    if chosen.missing_numbers:
        sentinels = (*values.encoding.missing, *chosen.missing_numbers)
        values = replace(values, encoding=replace(values.encoding, missing=sentinels))
    places = {"X": _place(X)} | ({} if mask is None else {"mask": _place(mask)})
    origin = places | options if all(places.values()) else None
    return Source(values, None if weights is None else aligned(weights, values.layout), origin)


def _is_location(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _place(item: Any) -> str | None:
    """Where any process finds this input again."""
    return locations.normalise(item) if _is_location(item) else arrays.stored_at(item)


@contextlib.contextmanager
def _opened(item: Any, options: ReadOptions, *names: str | None) -> Iterator[StoredArray | Catalog]:
    if not _is_location(item):
        yield frames.open_frame(item, options) if frame_library(item) else arrays.open_object(item)
        return
    from distl1.readers import detection

    location = locations.normalise(item)
    with storage_errors("read", location, InputError):
        yield detection.open_location(location, options, tuple(filter(None, names)))


def _choose(
    found: StoredArray | Catalog, variable: str | None, mask_variable: str | None, with_mask: bool
) -> tuple[StoredArray, StoredArray | None]:
    with_mask = with_mask and mask_variable != ""
    mask_variable = mask_variable if with_mask else None
    if isinstance(found, StoredArray):
        if variable is not None or mask_variable is not None:
            raise InputError("the input holds one array, so there is no variable to choose")
        return found, None
    name = catalog.choose_data(found, variable, mask_variable)
    data = found[name].open()
    if data.layout.name is None and not data.settled:  # The summary says which it was.
        data = replace(data, layout=replace(data.layout, name=name))
    if with_mask and (mask_name := mask_variable or catalog.companion_mask(found, name)):
        return data, _checked(found[catalog.find(found, mask_name)].open(), "mask")
    return data, None


def _open_mask(mask: Any, name: str | None, options: ReadOptions) -> StoredArray:
    with _opened(mask, options, name) as found:
        if not isinstance(found, StoredArray):
            found = found[catalog.choose_mask(found, name)].open()
        elif name is not None:
            raise InputError("the mask holds one array, so there is no variable to choose")
    return _checked(found, "mask")


def _completed(values: StoredArray, options: ReadOptions) -> StoredArray:
    """Apply `absent`, and refuse the options that only a table's reader could have applied."""
    if options.long and "pivoted" not in values.layout.attrs:
        raise InputError("long applies to a table, and this input is none")
    if options.missing_words and values.table is None and values.layout.kind != "table":
        raise InputError(f"missing must be a number, as the input is no table: {options.missing}")
    return sparse.resolved(values, options)


def _checked(field: StoredArray, role: str) -> StoredArray:
    if role == "mask":  # There an absent entry can only mean 0.
        field = sparse.resolved(field, ReadOptions(absent="zero"))
    shape, dtype = field.layout.shape, field.array.dtype
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}
        raise InputError(f"the {role} must hold real numbers, not {kinds.get(dtype.kind, dtype)}")
    if len(shape) < 2:
        raise InputError(f"the {role} must have two or more dimensions, but its shape is {shape}")
    if 0 in shape:
        raise InputError(f"the {role} is empty: its shape is {shape}")
    return field


def _oriented(field: StoredArray, sample_dim: str | int | None) -> StoredArray:
    if field.settled and sample_dim is None:
        return field
    layout = field.layout.along(field.sample_dim if sample_dim is None else sample_dim)
    if layout is field.layout:
        return field
    if field.settled:
        raise InputError(
            f"the store was imported with {field.layout.sample_dim!r} as its sample dimension: "
            "import the original again to choose another"
        )
    return replace(field, layout=layout)
