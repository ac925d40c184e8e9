"""A folder with a file for each of the input's files."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout, Series
from distl1.io.writers import streaming
from distl1.io.writers.publish import Kind, is_safe_name
from distl1.storage import locations


def folder_of(names: Sequence[str]) -> Kind:
    """It replaces only a folder that holds nothing but files of these names."""
    if odd := next((name for name in names if not is_safe_name(name)), None):
        raise InputError(f"cannot write a file named {odd!r}: name one output file instead")
    if len(set(names)) < len(names):
        raise InputError("two files would get the same name: name one output file instead")

    def is_at(location: str) -> bool:
        fs, path = locations.filesystem(location)
        found = locations.relative_names(fs.find(path), path) if fs.isdir(path) else [""]
        return set(found) <= {*names, ".DS_Store"}

    return Kind(name="folder of only these files", is_at=is_at)


def write_folder(folder: str, names: Sequence[str], write: Callable[[int, str], None]) -> None:
    """`write` takes a file's number and a local path, for one file after the other."""
    remote = locations.is_url(folder)
    with tempfile.TemporaryDirectory(prefix="distl1-") as scratch:
        for number, name in enumerate(names):
            path = Path(scratch, "part") if remote else Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            write(number, str(path))
            if remote:
                fs, target = locations.filesystem(locations.join(folder, name))
                fs.put_file(str(path), target)
                path.unlink()


def layout_of_first(layout: Layout) -> Layout:
    series = layout.series
    return _layout_of_part(layout, series, slice(0, series.lengths[0])) if series else layout


def parts(matrix: Any, layout: Layout) -> Iterator[tuple[Any, Layout]]:
    """Each file's d x n part of the matrix, with its layout.

    Small files are computed many at a time, as one block of the matrix may hold thousands.
    """
    if (series := layout.series) is None:
        yield matrix, layout
        return
    axis, folded = layout.dims.index(series.dim), layout.fold(matrix)
    step_bytes = matrix.dtype.itemsize * math.prod(layout.shape) // layout.shape[axis]
    steps_at_once = streaming.BYTES_AT_ONCE // step_bytes
    before, batch, held = (slice(None),) * axis, np.empty(0), range(0)
    for start, stop in itertools.pairwise(itertools.accumulate(series.lengths, initial=0)):
        part = _layout_of_part(layout, series, slice(start, stop))
        if stop - start > steps_at_once:
            yield (
                part.unfold(folded[*before, start if series.stacked else slice(start, stop)]),
                part,
            )
            continue
        if stop - 1 not in held:
            held = range(start, min(start + steps_at_once, layout.shape[axis]))
            batch = streaming.computed(folded[*before, held.start : held.stop])
        values = batch[*before, start - held.start : stop - held.start].reshape(part.shape)
        yield da.from_array(part.unfold(values), chunks=-1, name=False), part


def _layout_of_part(layout: Layout, series: Series, span: slice) -> Layout:
    """A dimension that the files were stacked along is gone again, and its time is a scalar."""
    dim, index = series.dim, span.start if series.stacked else span
    sizes = layout.sizes | {dim: span.stop - span.start}
    dims = tuple(name for name in layout.dims if name != dim or not series.stacked)

    def cut(coord: Coordinate) -> Coordinate:
        values = coord.values[tuple(index if name == dim else slice(None) for name in coord.dims)]
        kept = tuple(name for name in coord.dims if name != dim or not series.stacked)
        return replace(coord, dims=kept, values=np.asarray(values, coord.values.dtype))

    only_names = series.stacked and layout.time_coordinate(dim) != dim
    bounds = {name: cut(cells) for name, cells in layout.metadata.bounds.items()}
    part = replace(
        layout,
        shape=tuple(sizes[name] for name in dims),
        sample_axis=0,
        dims=dims,
        coords={name: cut(c) for name, c in layout.coords.items() if name != dim or not only_names},
        metadata=replace(layout.metadata, bounds=bounds),
        series=None,
    )
    return part.along(layout.sample_dim if layout.sample_dim in dims else None)
