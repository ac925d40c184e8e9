"""Giving a table back as it came, with new numbers in it."""

from typing import Any

from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import ExcelTable, ParquetTable, TextTable
from distl1.io.writers.tables import copies
from distl1.io.writers.tables.frames import frame_like
from distl1.io.writers.tables.new_files import write_new

__all__ = ["export", "frame_like", "write_like"]


def export(matrix: Any, layout: Layout, path: str, name: str, format: str) -> None:
    """A view with its labels. A table has no place for the view's `name`."""
    write_new(matrix, layout, path, format)


def write_like(source: Source, matrix: Any, path: str, format: str) -> None:
    """Write `source`'s table to a local file, with the d x n Dask array `matrix` for its numbers.

    In the table's own format that is a copy in which only the cells that changed are replaced.
    """
    table = source.values.table
    if isinstance(table, TextTable) and (
        format == "csv" or (format, table.delimiter) == ("tsv", "\t")
    ):
        copies.copy_text(table, copies.changes(source, matrix, path), path)
    elif isinstance(table, ExcelTable) and format == "xlsx":
        copies.copy_workbook(table, copies.changes(source, matrix, path), path)
    elif isinstance(table, ParquetTable) and format == "parquet":
        copies.copy_parquet(table, lambda: copies.changes(source, matrix, path), path)
    else:
        write_new(matrix, source.layout, path, format)
