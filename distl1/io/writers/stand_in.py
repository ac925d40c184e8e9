"""A fill written so that it can stand in for the input: the same names, labels and files.

In the input's own format it is a changed copy (`copies`, `tables`), and in another a new file.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError, warn
from distl1.core.panels import SIDES
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.sparse_matrix import SparseArray
from distl1.io.inputs.stored_array import SourceFile
from distl1.io.inputs.tables import TableParts, TextTable
from distl1.io.inputs.variables import split, variables_of
from distl1.io.writers import copies, formats, series, tables, zarr_stores
from distl1.io.writers.formats import Format
from distl1.io.writers.patches import Patch
from distl1.io.writers.publish import check_vacancy, published, zarr_attributes
from distl1.io.writers.tables import parts as table_parts
from distl1.storage import locations

_FORMATS = formats.FORMATS + formats.PICTURE_FORMATS
_PACKED = (".gz", ".bz2", ".xz")
_DATASETS = ("netcdf", "zarr")  # the formats whose new files hold several variables
_NAMES = {"geotiff": "tiff"}  # of a `SourceFile.format` among the formats, where that differs
_NAMES_LISTED = 20


def check_like(
    source: Source,
    location: locations.Location,
    *,
    overwrite: bool = False,
    format: str | None = None,
) -> None:
    """Refuse what `write_like` would, and warn of what it cannot keep. This reads no values."""
    location = locations.normalise(location)
    locations.refuse_overlap(location, source.locations)
    if _wants_table_parts(source, location, format):
        check_vacancy(location, table_parts.plan(source, format)[0], overwrite)
        tables.warn_of_losses(source, format, as_parts=True)
        return
    output = _Output(source, location, format)
    check_vacancy(location, output.kind, overwrite)
    output.warn_of_losses()


def write_like(
    source: Source,
    matrix: Any,
    location: locations.Location,
    *,
    overwrite: bool = False,
    format: str | None = None,
    beside: Sequence[Any] = (),
    labels: tables.Labels | None = None,
    bounds: Bounds | None = None,
) -> None:
    """Write the d x n Dask array `matrix` in the format that `location` ends in.

    A folder, or a name without an ending, gets a file for each of the input's, under its name.
    `beside` has a matrix for each of the source's `others`. `labels` fill a table's text columns.
    No number is rounded beyond the `bounds`.
    """
    location = locations.normalise(location)
    locations.refuse_overlap(location, source.locations)
    if _wants_table_parts(source, location, format):
        kind, write_parts = table_parts.plan(source, format, labels=labels, bounds=bounds)
        with published(location, kind, overwrite) as draft:
            write_parts(matrix, draft)
        return
    output = _Output(source, location, format)
    matrices = [
        it if hasattr(it, "dask") else da.from_array(it, name=False) for it in (matrix, *beside)
    ]
    with published(location, output.kind, overwrite) as draft:
        write = output.writer(matrices, draft, labels, bounds)
        if output.names:
            series.write_folder(draft, output.names, write)
        else:
            write(0, draft)


def holds_several(location: str, name: str | None) -> bool:
    """Whether such an output has room for several variables. A copy of their file has."""
    ending = formats.by_ending(location, _FORMATS)
    return (name or (ending and ending.name)) in (None, *_DATASETS)


class _Output:
    """For each file of the output: the `original` it stands for, and its format or None to copy."""

    def __init__(self, source: Source, location: str, name: str | None) -> None:
        self.source, self.variables = source, variables_of(source)
        first = self.variables[0]
        files = tuple(map(SourceFile, first.locations)) if first.table else first.files
        layout, self.names = first.layout, list[str]()
        self.originals: Sequence[SourceFile | None]
        if _wants_many_files(location, name) and files:
            own = locations.relative_names([files[0].location], None)
            self.names, self.originals = list(layout.series.names if layout.series else own), files
            pairs = zip(self.originals, self.names, strict=True)
            self.formats = [self._format_for(file, own, name) for file, own in pairs]
            renamed = zip(self.names, self.formats, strict=True)
            self.names = [formats.renamed(own, it) if name and it else own for own, it in renamed]
            self.kind, layout = series.folder_of(self.names), series.layout_of_first(layout)
        else:
            if _wants_many_files(location, name) and any(map(_is_directory, first.locations)):
                name = name or "zarr"  # A store is a folder too.
            one = len(files) == 1 and not layout.series
            self.originals = [files[0] if one else first.store]
            self.formats = [self._format_for(self.originals[0], location, name)]
            self.kind = (
                self.formats[0] or formats.choose("", "zarr" if first.store else "npy")
            ).kind
        for format in set(filter(None, self.formats)):
            if source.values.parts and format.name not in _DATASETS:
                layout = self._table_of_series(format)
            format.check_shape(layout)
        if source.sparse:  # Filled, it may be a million times its size.
            filled = math.prod(int((source.values.counts(side) > 0).sum()) for side in SIDES)
            advice = "fit it instead, and use fit.predict for single entries"
            format = self.formats[0] or formats.choose("", "zarr" if first.store else "netcdf")
            format.check_room(layout, location, source.dtype, filled, advice)

    def _format_for(self, file: SourceFile | None, target: str, name: str | None) -> Format | None:
        ending, named = locations.suffix(target), formats.by_ending(target, _FORMATS)
        as_it_came = not name and file and ending == locations.suffix(file.location)
        if file and file.format and self._can_copy(file):
            own = _NAMES.get(file.format, file.format)
            if (as_it_came and own != "zarr") or own == (name or (named and named.name)):
                return None
            if own == "hdf5" and not name and ending in (".h5", ".hdf5"):
                return None
        if file and as_it_came and not named and not self.variables[0].store:
            table = self.source.values.table
            table = table.parts[0] if isinstance(table, TableParts) else table
            if not isinstance(table, TextTable) or ending in _PACKED:
                raise InputError(
                    f"distl1 writes no files like {locations.redact(file.location)}: "
                    "name one output file, such as filled.nc or filled.npy, or give --format"
                )
            name = "csv"  # Text goes by many endings.
        return formats.choose(target, name, _FORMATS)

    def _can_copy(self, file: SourceFile) -> bool:
        if file.format == "zarr" and "distl1_result" in zarr_attributes(file.location):
            return False
        return all(it.store or it.files[0].format for it in self.variables[1:])

    def _table_of_series(self, format: Format) -> Layout:
        if self.source.layout.kind != "table" or self.names or self.source.others:
            raise InputError(f"{format.name} holds one array: name one variable, or write .nc")
        return self.source.layout

    def warn_of_losses(self) -> None:
        if self.source.values.table and (format := self.formats[0]):
            tables.warn_of_losses(self.source, format.name, as_parts=bool(self.names))
            return
        for note in dict.fromkeys(self._losses()):
            warn(note)

    def _losses(self) -> Iterator[str]:
        for file, format in zip(self.originals, self.formats, strict=True):
            if file and not format:
                yield from copies.losses(file)
            elif file and format and format.endings[0] in (".jpg", ".jpeg", ".gif"):
                yield f"{format.name} is lossy, so observed pixels change: --format png keeps them"
            if file and format and format is formats.by_ending(file.location, _FORMATS):
                yield f"the {format.name} output is written anew, without the input's own metadata"
        first = self.variables[0]
        if not any(self.formats):
            for name in self._implicit_mask():
                yield f"the mask {name} is left out, as it would hide the filled cells again"
            if first.siblings and isinstance(first.array, SparseArray):
                yield f"the sparse matrix {first.variable} becomes a dense one"
            return
        layouts = [it.layout for it in self.variables]
        kept = {name for it in layouts for name in (*it.coords, *it.metadata.bounds)}
        filled = tuple(f"{it.variable}/" for it in self.variables)
        lost = [
            it for it in first.siblings if not (f"{it}/".startswith(filled) or _leaf(it) in kept)
        ]
        if lost:
            more = len(lost) - _NAMES_LISTED
            names = ", ".join(lost[:_NAMES_LISTED]) + f" and {more} more" * (more > 0)
            yield f"the output is no copy of one input file, so it lacks the variables {names}"

    def _implicit_mask(self) -> list[str]:
        """A W beside the data, which would hide the filled entries again from the next reader."""
        mask = self.source.mask
        if mask is None or mask.variable is None or mask.locations != self.source.values.locations:
            return []
        return [mask.variable] if _leaf(mask.variable) == "W" else []

    def writer(
        self,
        matrices: Sequence[Any],
        near: str,
        labels: tables.Labels | None,
        bounds: Bounds | None,
    ) -> Callable[[int, str], None]:
        """A function that writes the file of a number to a path. It is called for each in turn."""
        source, format = self.source, self.formats[0]
        if format and (source.values.parts or format.table) and format.name not in _DATASETS:
            cells = format.name, labels, bounds
            if not format.table:
                return lambda _, path: format.write(matrices[0], source.layout, path, "X")
            if len(source.layout.shape) == 2 and not source.layout.series:
                return lambda _, path: tables.write_like(source, matrices[0], path, *cells)
        variables, copied = split(source, matrices), not any(self.formats)
        cut = series.parts if self.names else lambda *whole: iter([whole])
        parts = [cut(it.matrix if copied else it.exact(), it.stored.layout) for it in variables]

        def write_file(number: int, path: str) -> None:
            patches = []
            for (stored, _, centre), (matrix, layout) in zip(
                variables, map(next, parts), strict=True
            ):
                if self.formats[number]:
                    self._write_new(number, stored.variable, matrix, layout, path)
                    continue
                file = (
                    stored.store._replace(encoding=stored.encoding)
                    if stored.store
                    else stored.files[number]
                )
                patches.append(
                    Patch(
                        file=file,
                        variable=str(stored.variable),
                        matrix=matrix,
                        layout=layout,
                        near=path,
                        centre=centre,
                        bounds=bounds,
                    )
                )
            if patches:
                copies.write(path, patches, self._implicit_mask())

        return write_file

    def _write_new(
        self, number: int, variable: str | None, matrix: Any, layout: Layout, path: str
    ) -> None:
        original, format = self.originals[number], self.formats[number]
        assert format
        if original and original.attrs:
            attrs = layout.metadata.attrs | original.attrs
            layout = replace(layout, metadata=replace(layout.metadata, attrs=attrs))
        name = _leaf(layout.name or variable or "X")
        if sum(_leaf(str(it.variable)) == name for it in self.variables) > 1:
            name = str(variable)
        if format.name == "zarr" and not (variable or layout.coords):
            zarr_stores.write_array(matrix, layout, path, name)
            return
        if layout.kind == "array" and len(self.variables) > 1:  # Their sizes may differ.
            layout = replace(layout, dims=tuple(f"{name}_{dim}" for dim in layout.dims))
        format.write(matrix, layout, path, name)


def _leaf(path: str) -> str:
    return path.rpartition("/")[2]


def _wants_table_parts(source: Source, location: str, format: str | None) -> bool:
    return isinstance(source.values.table, TableParts) and _wants_many_files(location, format)


def _wants_many_files(location: str, format: str | None) -> bool:
    if format == "zarr" or formats.by_ending(location, _FORMATS):
        return False
    return not locations.suffix(location) or _is_directory(location)


def _is_directory(location: str) -> bool:
    fs, path = locations.filesystem(location)
    return bool(fs.isdir(path))
