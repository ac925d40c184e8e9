"""A view that has values only at some entries: a long table, Matrix Market, or SciPy's .npz."""

import itertools
import json
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout
from distl1.io.writers.publish import FILE, published
from distl1.io.writers.tables.cells import guarded
from distl1.io.writers.tables.new_files import arrow_labels, label_texts
from distl1.storage import locations

_AXES = ("row", "column")


class Entries(NamedTuple):
    """In the input's own arrangement, and in the order of its rows."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class EntryView(NamedTuple):
    name: str
    layout: Layout
    dtype: np.dtype
    pieces: Iterable[Entries]

    def labels(self, axis: int) -> dict[str, Coordinate]:
        """Each level of labels along an axis, under a title that no other column has."""
        dim, found = self.layout.dims[axis], {}
        taken = {self.name, _AXES[1 - axis], *(self.labels(0) if axis else ())}
        for coord in (coord for coord in self.layout.coords.values() if coord.dims == (dim,)):
            title = str(coord.attrs.get("long_name") or _AXES[axis])
            while title in taken or title in found:
                title += "_"
            found[title] = coord
        return found

    def key_columns(self) -> list[tuple[str, int, Coordinate]]:
        """The title, axis and labels of each column that names an entry. Indices count from 0."""
        keys = []
        for axis, (dim, size) in enumerate(self.layout.sizes.items()):
            numbered = {_AXES[axis]: Coordinate(dims=(dim,), values=np.arange(size), attrs={})}
            keys += [(title, axis, it) for title, it in (self.labels(axis) or numbered).items()]
        return keys


def write_entries(view: EntryView, location: str, format: str, overwrite: bool) -> None:
    with published(location, FILE, overwrite) as draft:
        _WRITERS[format](view, draft)


def entry_format(location: str, name: str | None) -> str | None:
    """The format that is named or that `location` ends in, if it can hold single entries."""
    name = name or locations.suffix(location)[1:]
    return name if name in _WRITERS else None


def _texts(values: np.ndarray) -> Iterable[str]:
    """The shortest that read back as the same numbers."""
    if values.dtype == np.float32:
        return map(str, values)
    return map(str, (values.view(np.uint8) if values.dtype == bool else values).tolist())


def _write_text(view: EntryView, path: str, delimiter: str) -> None:
    keys = view.key_columns()
    header = [guarded(title) for title in (*(title for title, _, _ in keys), view.name)]
    labels = [np.array(list(map(guarded, label_texts(coord))), object) for _, _, coord in keys]
    plain = all(cell.isascii() for cell in itertools.chain(header, *labels))
    encoding = "utf-8" if plain else "utf-8-sig"  # Excel needs the mark.
    with Path(path).open("w", encoding=encoding, errors="replace", newline="") as out:
        out.write(delimiter.join(header) + "\n")
        for piece in view.pieces:
            named = [cells[piece[axis]] for cells, (_, axis, _) in zip(labels, keys, strict=True)]
            lines = zip(*named, _texts(piece.values), strict=True)
            out.writelines(delimiter.join(cells) + "\n" for cells in lines)


def _write_parquet(view: EntryView, path: str) -> None:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    keys = [(title, axis, arrow_labels(coord)) for title, axis, coord in view.key_columns()]
    fields = [(title, labels.type) for title, _, labels in keys]
    schema = arrow.schema([*fields, (view.name, arrow.from_numpy_dtype(view.dtype))])
    with Path(path).open("wb") as out, parquet.ParquetWriter(out, schema) as writer:
        for piece in view.pieces:
            named = [labels.take(piece[axis]) for _, axis, labels in keys]
            writer.write_table(arrow.table([*named, piece.values], schema=schema))


def _write_matrix_market(view: EntryView, path: str) -> None:
    """The labels are comments, and the count of entries is filled in at the end."""
    with Path(path).open("w", encoding="ascii", newline="") as out:
        kind = "integer" if view.dtype == bool else "real"
        out.write(f"%%MatrixMarket matrix coordinate {kind} general\n")
        for axis, dim in zip(_AXES, view.layout.dims, strict=True):
            labels = enumerate(view.layout.line_labels(dim) or (), 1)
            out.writelines(f"% {axis} {index} {json.dumps(label)}\n" for index, label in labels)
        out.write("{} {} ".format(*view.layout.shape))
        blank, count = out.tell(), 0
        out.write(f"{0:20}\n")
        for rows, columns, values in view.pieces:
            lines = zip(_texts(rows + 1), _texts(columns + 1), _texts(values), strict=True)
            out.writelines(" ".join(cells) + "\n" for cells in lines)
            count += len(values)
        out.seek(blank)
        out.write(f"{count:20}")


def _write_npz(view: EntryView, path: str) -> None:
    """A CSR array as `scipy.sparse.save_npz` writes it. Its parts wait on the disk."""
    starts = np.zeros(view.layout.shape[0] + 1, np.int64)
    labels: dict[str, Any] = {}
    for axis, name in enumerate(_AXES):
        if levels := [label_texts(coord) for coord in view.labels(axis).values()]:
            numbers = len(levels) == 1 and levels[0].dtype.kind in "biuf"
            texts = view.layout.line_labels(view.layout.dims[axis])
            labels[f"{name}_labels"] = levels[0] if numbers else np.array(texts, str)
    spill: Any = partial(tempfile.TemporaryFile, "w+b", dir=Path(path).parent)
    with spill() as indices, spill() as data, Path(path).open("wb") as out:
        for rows, columns, values in view.pieces:
            lines, counts = np.unique(rows, return_counts=True)
            starts[lines + 1] += counts
            indices.write(columns.astype(np.int32).data)
            data.write(values.data)
        starts = starts.cumsum()

        def mapped(file: Any, dtype: Any) -> np.ndarray:
            return np.memmap(file, dtype, "r") if starts[-1] else np.empty(0, dtype)

        parts: dict[str, Any] = {
            "indptr": starts,
            "indices": mapped(indices, "i4"),
            "data": mapped(data, view.dtype),
        }
        np.savez(out, format=b"csr", shape=view.layout.shape, _is_array=True, **parts, **labels)


_WRITERS: dict[str, Callable[[EntryView, str], None]] = {
    "csv": partial(_write_text, delimiter=","),
    "tsv": partial(_write_text, delimiter="\t"),
    "parquet": _write_parquet,
    "mtx": _write_matrix_market,
    "npz": _write_npz,
}
