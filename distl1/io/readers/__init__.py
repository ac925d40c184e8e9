"""From the arrays and files that people have to a `Source`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

from distl1.core.errors import InputError, storage_errors
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import frame_library
from distl1.io.readers import arrays, catalog, sparse, xarray_objects
from distl1.io.readers.alignment import aligned
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.tables import frames
from distl1.storage import locations

__all__ = ["is_named", "open_item", "open_source", "open_with"]

# Takes one input, the options and the names of the variables that will be asked for.
Opener = Callable[[Any, ReadOptions, tuple[str, ...]], StoredArray | Catalog]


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
    storage_options: dict[str, Any] | None = None,
) -> Source:
    """Open an array, a path, a glob, a list of files or a URL as the input of `factorize`.

    Parameters
    ----------
    X, mask
        The data and its weights, which broadcast to it. NaN, and a weight of 0, mean missing.
    variable, mask_variable
        Their names in a file that holds several. A `W` beside an `X` or `M` is the default mask,
        and `mask_variable=""` leaves it out.
    missing
        A stored number or a table's word, or several, that stands for a missing value.
    sample_dim
        The name or number of the dimension that gives the columns. By default a matrix stays as
        it is, and a larger array is factored along time, or else along its first dimension.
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
    storage_options
        For fsspec to open the URLs with, such as `{"anon": True}` for a public bucket.
    """
    return open_with(X, mask, ReadOptions.checked(locals()))


def is_named(item: Any) -> bool:
    """Whether an input is a path or a URL, or a list of them, rather than data."""
    items = item if isinstance(item, list | tuple) and item else [item]
    return all(isinstance(each, str | os.PathLike) for each in items)


def open_item(item: Any, options: ReadOptions, variables: tuple[str, ...]) -> StoredArray | Catalog:
    """What one object, location or list of files holds."""
    if frame_library(item):
        return frames.open_frame(item, options)
    if arrays.is_a(item, "xarray", "Dataset"):
        return xarray_objects.open_dataset(item)
    if arrays.is_a(item, "xarray", "DataArray"):
        return xarray_objects.open_array(item)
    if not is_named(item):
        return arrays.open_object(item)
    from distl1.io.readers import detection

    request = detection.Request(options=options, variables=variables)
    if isinstance(item, str):
        return detection.open_location(item, request)
    return detection.open_list(item, request)


def open_with(
    X: Any,
    mask: Any,
    options: ReadOptions,
    fitted: Layout | None = None,
    opener: Opener = open_item,
    groups: Callable[[Catalog], list[StoredArray]] = lambda found: [],
) -> Source:
    """`open_source` with checked options. The columns are those of `fitted`, where they can be.

    `groups` may choose several variables in place of one.
    """
    X, mask = _with_storage_options([X, mask], options.storage_options)
    given = replace(options, storage_options=None).given()
    weights = None if mask is None else _open_mask(mask, options, opener)
    if isinstance(X, Source):
        if given:
            raise InputError(f"the input is open already: pass {', '.join(given)} to distl1.read")
        return X if weights is None else Source(values=X.values, mask=aligned(weights, X.values))
    with _opened(X, options, (*options.variables, options.mask_variable), opener) as found:
        if chosen := not isinstance(found, StoredArray) and groups(found):
            if weights is None and options.mask_variable:
                weights = _checked(found[catalog.find(found, options.mask_variable)].open(), "mask")
            first, *others = (
                Source(_checked(_completed(it, options), "data"), weights and aligned(weights, it))
                for it in chosen
            )
            return replace(first, origin=_origin(X, mask, given), others=tuple(others))
        if isinstance(options.variable, list):
            raise InputError(
                f"name one variable, not {', '.join(options.variable)}: "
                "only a fill of a dataset takes several"
            )
        values, companion = _choose(found, options.variable, options.mask_variable, mask is None)
    values = _oriented(_checked(_completed(values, options), "data"), options.sample_dim, fitted)
    if options.missing_numbers:
        values = values.with_missing(options.missing_numbers)
    weights = weights or companion
    return Source(
        values=values, mask=weights and aligned(weights, values), origin=_origin(X, mask, given)
    )


def _with_storage_options(items: list[Any], options: dict[str, Any] | None) -> list[Any]:
    """The inputs with their locations normalised. The options are for the first URL's protocol."""
    protocols: list[str] = []

    def located(item: Any) -> str:
        location = locations.normalise(item)
        protocols.extend(filter(None, [locations.protocol(location)]))
        if protocols[:1] != [locations.protocol(location)]:
            return location
        return locations.with_options(location, (options or {}) | locations.options_of(location))

    def each_located(item: Any) -> str | list[str]:
        return list(map(located, item)) if isinstance(item, list | tuple) else located(item)

    return [each_located(item) if is_named(item) else item for item in items]


def _origin(X: Any, mask: Any, given: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments with which any process finds the input again. They hold no secret."""
    items = {"X": X} | ({} if mask is None else {"mask": mask})
    places = {
        key: item if is_named(item) else arrays.stored_at(item) for key, item in items.items()
    }
    if not all(places.values()):
        return None
    options = next(filter(None, map(locations.options_of, locations.named_in(places))), {})
    public = locations.public_options(options)
    return places | given | ({"storage_options": public} if public else {})


@contextlib.contextmanager
def _opened(
    item: Any, options: ReadOptions, variables: tuple[str | None, ...], opener: Opener
) -> Iterator[StoredArray | Catalog]:
    names = tuple(filter(None, variables))
    if not is_named(item):
        yield opener(item, options, names)
        return
    try:
        with storage_errors("read", item if isinstance(item, str) else "the files", InputError):
            yield opener(item, options, names)
    except InputError as error:
        if type(error.__cause__).__name__ != "NoCredentialsError":
            raise
        raise InputError(f"{error}. If it is public, give --storage-options anon=true") from error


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
    data = catalog.opened(found, name)
    if with_mask and (mask_name := mask_variable or catalog.companion_mask(found, name)):
        return data, _checked(found[catalog.find(found, mask_name)].open(), "mask")
    return data, None


def _open_mask(mask: Any, options: ReadOptions, opener: Opener) -> StoredArray:
    name = options.mask_variable or None
    with _opened(mask, replace(options, missing=None, long=None), (name,), opener) as found:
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
    if options.absent == "zero" and values.imported and values.sparse:
        raise InputError("the store was imported with absent='missing': import the original again")
    return sparse.resolved(values, options)


def _checked(stored: StoredArray, role: str) -> StoredArray:
    if role == "mask":  # There an absent entry can only mean 0.
        stored = sparse.resolved(stored, ReadOptions(absent="zero"))
    shape, dtype = stored.layout.shape, stored.array.dtype
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}
        raise InputError(f"the {role} must hold real numbers, not {kinds.get(dtype.kind, dtype)}")
    if len(shape) < (1 if role == "mask" else 2):
        least = "one" if role == "mask" else "two"
        raise InputError(
            f"the {role} must have {least} or more dimensions, but its shape is {shape}"
        )
    if 0 in shape:
        raise InputError(f"the {role} is empty: its shape is {shape}")
    return stored


def _oriented(
    stored: StoredArray, sample_dim: str | int | None, fitted: Layout | None
) -> StoredArray:
    if sample_dim is None and fitted is not None:
        sample_dim = _fitted_axis(stored.layout, fitted)
    if stored.imported and sample_dim is None:
        return stored
    layout = stored.layout.along(stored.sample_dim if sample_dim is None else sample_dim)
    if layout is stored.layout:
        return stored
    if stored.imported:
        raise InputError(
            f"the store was imported with {stored.layout.sample_dim!r} as its sample dimension: "
            "import the original again to choose another"
        )
    return replace(stored, layout=layout)


def _fitted_axis(layout: Layout, fitted: Layout) -> int | None:
    """The axis that is the fit's sample dimension: by its name, or else by its place."""
    if layout.kind == fitted.kind == "xarray" and fitted.sample_dim in layout.dims:
        return layout.dims.index(fitted.sample_dim)
    if len(layout.shape) != len(fitted.shape):
        return None
    fits = layout.along(fitted.sample_axis).sample_shape == fitted.sample_shape
    return fitted.sample_axis if fits or len(layout.shape) == 2 else None
