"""Many files as one array: end to end along their time, or stacked along a new dimension."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from distl1.core.errors import InputError, storage_errors
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import SourceFile, StoredArray
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.lazy_arrays import Concatenated, Stateful
from distl1.io.readers.series.labels import joined_layout
from distl1.io.readers.series.matching import difference
from distl1.io.readers.series.member import Member, as_part, may_vary
from distl1.io.readers.series.times import (
    in_order_of_time,
    scalar_time,
    time_of_file,
    with_time_of_file,
)

Opener = Callable[[str], StoredArray | Catalog]


def open_series(files: dict[str, str], opener: Opener) -> StoredArray | Catalog:
    """`files` are locations by name, in the order that holds unless they have times."""
    first = _opened(opener, next(iter(files.values())))
    if isinstance(first, StoredArray):
        return _joined(_members(files, opener, None))
    return {
        name: entry._replace(open=partial(_joined_variable, files, opener, first, name))
        for name, entry in first.items()
    }


def _opened(opener: Opener, location: str) -> StoredArray | Catalog:
    with storage_errors("read", location, InputError):
        return opener(location)


def _joined_variable(
    files: dict[str, str], opener: Opener, first: Catalog, name: str
) -> StoredArray:
    stored = first[name].open()
    if not stored.layout.time_dim and (time := time_of_file(first)) and time.values.size > 1:
        return stored  # It is the same at all times, as a land mask is.
    return _joined(_members(files, opener, name))


def _members(files: dict[str, str], opener: Opener, variable: str | None) -> Iterator[Member]:
    for name, location in files.items():
        found = _opened(opener, location)
        if isinstance(found, StoredArray) != (variable is None):
            raise InputError(f"{name} is another kind of file than {next(iter(files))}")
        if isinstance(found, StoredArray):
            stored = found
        elif variable not in found:
            raise InputError(f"{name} has no variable {variable!r}, which {next(iter(files))} has")
        else:
            with storage_errors("read", location, InputError):
                stored = with_time_of_file(found[variable].open(), found)
        if stored.layout.kind == "table" or stored.imported or isinstance(stored.array, Stateful):
            raise InputError(f"{name} is of a kind that cannot be joined to others: name one file")
        yield Member(name, stored)


def _joined(found: Iterator[Member]) -> StoredArray:
    """Each file is compared with the first as it comes, so that only one grid is ever held."""
    start = list(itertools.islice(found, 2))
    dim, stacked = _joining_dim(start[0].stored, start[-1].stored.layout)
    members, first = [], start[0]
    for member in itertools.chain(start, found):
        if odd := difference(member.stored.layout, first.stored.layout, dim):
            raise InputError(
                f"{member.name} does not match {first.name}: {odd}. "
                "Move the odd one away, or choose the files with a glob in quotes"
            )
        members.append(member._replace(stored=as_part(member.stored, dim, stacked)))
    own = first.stored.layout
    whole = replace(
        own,
        shape=members[0].stored.layout.shape,
        dims=members[0].stored.layout.dims,
        coords={name: c for name, c in own.coords.items() if not may_vary(c, dim)},
    )
    members, timed = in_order_of_time(members, dim)
    parts = [member.stored for member in members]
    array = Concatenated(
        [replace(p, layout=Layout(p.array.shape)) for p in parts], whole.dims.index(dim)
    )
    layout = joined_layout(replace(whole, shape=array.shape), members, dim, stacked, timed)
    return StoredArray(
        array=array,
        layout=layout,
        access="shared" if all(part.access == "shared" for part in parts) else "driver",
        unit=parts[0].unit,
        encoding=array.encoding,
        locations=tuple(location for part in parts for location in part.locations),
        sample_dim=dim if len(array.shape) > 2 else None,
        variable=first.stored.variable,
        files=tuple(file for part in parts for file in _files(part, layout.metadata.attrs)),
    )


def _files(part: StoredArray, shared: dict[str, Any]) -> list[SourceFile]:
    own = {key: value for key, value in part.layout.metadata.attrs.items() if key not in shared}
    return [file._replace(attrs=own) for file in part.files]


def _joining_dim(first: StoredArray, second: Layout) -> tuple[str, bool]:
    """The dimension along which the files follow each other, and whether it is a new one."""
    layout = first.layout
    if layout.time_dim:
        return layout.time_dim, False
    if time := scalar_time(layout):
        return time, True
    if len(layout.shape) > 2 and first.sample_dim != "channel":
        dim = layout.along(first.sample_dim).sample_dim
        ours, theirs = layout.coords.get(dim), second.coords.get(dim)
        if ours and theirs:  # Depths are the same in each file, and steps go on.
            continues = not ours.agrees_with(theirs)
        else:
            continues = dim == "frame" or dim.startswith("dim_") or layout.sizes[dim] == 1
        if continues:
            return dim, False
    return "image" if layout.dims[:2] == ("y", "x") and not first.variable else "file", True
