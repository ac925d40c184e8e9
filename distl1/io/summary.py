"""An input in a few JSON-able facts."""

from typing import Any

from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import label_names
from distl1.storage import locations

_NAMES_LISTED = 50


def describe_input(source: Source, output: str | None) -> dict[str, Any]:
    return {
        "source": source.origin and named_source(source.origin["X"]),
        "output": output and locations.redact(output),
        "shape": list(source.shape),
        **what_was_read(source.layout),
    }


def what_was_read(layout: Layout) -> dict[str, Any]:
    """Which array of a file it is, and which columns of a table are in the matrix or left out."""
    facts: dict[str, Any] = {"variable": layout.name}
    if layout.kind != "table":
        return facts
    read, labels = layout.line_labels("column"), label_names(layout, "row")
    if "pivoted" in layout.attrs:
        read, labels = (
            [layout.name] if layout.name else None,
            labels + label_names(layout, "column"),
        )
    return facts | {"columns_read": _some(read), "label_columns": _some(labels)}


def _some(names: list[str] | None) -> list[str] | None:
    if names and len(names) > _NAMES_LISTED:
        return [*names[:_NAMES_LISTED], f"and {len(names) - _NAMES_LISTED:,} more"]
    return names or None


def named_source(place: str | list[str]) -> str:
    if isinstance(place, str):
        return locations.redact(place)
    return locations.redact(place[0]) + f" and {len(place) - 1:,} more" * (len(place) > 1)
