"""Copying Parquet with the cells that change replaced. No column changes its type."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from distl1.core.errors import require
from distl1.io.inputs.tables import ParquetTable
from distl1.io.writers.tables.changes import Changes
from distl1.io.writers.tables.frames import editor

_LARGEST_GROUP = 2**28  # bytes of numbers; a larger row group is split


def common_schema(parts: Sequence[ParquetTable]) -> Any:
    """One that holds them all. pandas stores integers as floats in just the parts with gaps."""
    schemas = []
    for part in parts:
        with part.opened() as file:
            schemas.append(file.schema_arrow)
    unify = require("pyarrow", "tables").unify_schemas
    return unify(schemas, promote_options="permissive") if len(parts) > 1 else schemas[0]


def row_groups(parts: Sequence[ParquetTable], schema: Any) -> Iterator[Any]:
    arrow, most = require("pyarrow", "tables"), max(1, _LARGEST_GROUP // (8 * len(schema)))
    for part in parts:
        with part.opened() as file:
            for group in range(file.num_row_groups):
                if file.metadata.row_group(group).num_rows <= most:
                    pieces = iter([file.read_row_group(group)])
                else:
                    pieces = map(arrow.table, file.iter_batches(most, [group]))
                yield from (p if p.schema == schema else p.cast(schema) for p in pieces)


def copy(parts: Sequence[ParquetTable], common: Any, changes: Changes, path: str) -> None:
    """Several parts make one file in the manner of the first. `common` is the table's schema."""
    schema = common_schema(parts)
    for number, field in enumerate(schema):
        if require("pyarrow", "tables").types.is_null(field.type):  # It is empty in these parts.
            schema = schema.set(number, common.field(number))
    with (
        parts[0].opened() as first,
        Path(path).open("wb") as out,
        _writer(first, schema, out) as writer,
    ):
        for group in row_groups(parts, schema):
            writer.write_table(editor(group).changed_by(changes).result(), len(group) or None)


def losses(parts: Sequence[ParquetTable], copied: bool) -> Iterator[str]:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    schema = common_schema(parts)
    if untyped := [repr(field.name) for field in schema if arrow.types.is_null(field.type)]:
        yield f"any fill in {', '.join(untyped)}, whose type holds nothing but nulls"
    with parts[0].opened() as file:
        if not copied:
            keys = (file.metadata.metadata or {}).keys() - {b"pandas", b"ARROW:schema"}
            if keys:
                yield f"the file's metadata ({b', '.join(sorted(keys)).decode(errors='replace')})"
            if nested := [repr(f.name) for f in schema if arrow.types.is_nested(f.type)]:
                yield f"the nested types of {', '.join(nested)}, which become text"
            return
        with _writer(file, file.schema_arrow, trial := io.BytesIO()):
            pass
        before, after = _stored_types(file), _stored_types(parquet.ParquetFile(trial))
        if changed := [repr(path) for path, kind in before.items() if after.get(path) != kind]:
            yield f"the form in which Parquet stores {', '.join(changed)} (the values stay)"
        if any(getattr(chunk, "bloom_filter_offset", None) for chunk in _chunks(file)):
            yield "the Bloom filters"


def _stored_types(file: Any) -> dict[str, tuple[str, str]]:
    return {column.path: (column.physical_type, column.converted_type) for column in file.schema}


def _chunks(file: Any) -> list[Any]:
    """Those of the first row group, which stand for all."""
    groups = map(file.metadata.row_group, range(min(1, file.num_row_groups)))
    return [group.column(number) for group in groups for number in range(group.num_columns)]


@contextlib.contextmanager
def _writer(file: Any, schema: Any, out: IO[bytes]) -> Iterator[Any]:
    """One that stores the columns as `file` does, under the same footer."""
    parquet, chunks = require("pyarrow.parquet", "tables"), _chunks(file)
    columns, notes = list(file.schema), file.metadata.metadata or {}
    spelling = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "LZ4"}
    codecs = {c.path_in_schema: spelling.get(c.compression, c.compression) for c in chunks}
    # A column whose path changes would get no codec of its own.
    options = {
        "compression": codecs if len(set(codecs.values())) != 1 else next(iter(codecs.values())),
        "version": "1.0" if file.metadata.format_version == "1.0" and _fits_1_0(file) else "2.6",
        "use_dictionary": [c.path_in_schema for c in chunks if c.has_dictionary_page],
        "use_deprecated_int96_timestamps": any(c.physical_type == "INT96" for c in columns),
        "use_compliant_nested_type": not any(".list.item" in c.path for c in columns),
        "write_page_index": any(chunk.has_offset_index for chunk in chunks),
        "store_schema": b"ARROW:schema" in notes,
        "store_decimal_as_integer": any(
            c.converted_type == "DECIMAL" and c.physical_type.startswith("INT") for c in columns
        ),
    }
    with parquet.ParquetWriter(out, schema, **options) as writer:
        yield writer
        if own := {key: note for key, note in notes.items() if key != b"ARROW:schema"}:
            writer.add_key_value_metadata(own)


def _fits_1_0(file: Any) -> bool:
    """Other writers claim that version whatever they store, but Arrow would convert these types."""
    newer = ("nanoseconds", "bitWidth=32, isSigned=false")
    return not any(mark in str(column.logical_type) for column in file.schema for mark in newer)
