"""A folder with a file for each part of a table."""

import re
from collections.abc import Callable
from typing import Any

from distl1.core.errors import InputError
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import TableParts, TextTable
from distl1.io.writers import formats, series, tables
from distl1.io.writers.publish import Kind


def plan(source: Source, name: str | None, **cells: Any) -> tuple[Kind, Callable[[Any, str], None]]:
    """The kind of the folder, and a function that writes a matrix to it in the format `name`."""
    table = source.values.table
    assert isinstance(table, TableParts)
    first, names = table.parts[0], [re.sub(r"\.(gz|bz2|xz)$", "", own) for own in table.names]
    own = "parquet" if not isinstance(first, TextTable) else "tsv" if first.is_tsv else "csv"
    if not (format := formats.choose("", name or own)).table:
        raise InputError(f"the parts of a table cannot be {name} files: name one output file")
    names = [formats.renamed(part, format) for part in names] if format.name != own else names

    def write(matrix: Any, folder: str) -> None:
        write_next = tables.part_writer(source, matrix, folder, format.name, **cells)
        series.write_folder(folder, names, lambda _, path: write_next(path))

    return series.folder_of(names), write
