"""The options that say how to read an input, shared by `import` and `fit`."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

Input = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A Zarr store, a file, a folder of images or a glob in quotes: a path or a URL.",
    ),
]
Mask = Annotated[
    str | None, typer.Option(help="W, of the data's shape: 0 missing, 1 observed, else a weight.")
]
Variable = Annotated[str | None, typer.Option(help="The data's name in a file of several arrays.")]
MaskVariable = Annotated[
    str | None, typer.Option(help="The mask's name, in --mask or else in SOURCE. '' for none.")
]
Missing = Annotated[
    list[float] | None, typer.Option(help="A stored number that means missing. May be repeated.")
]
SampleDim = Annotated[
    str | None,
    typer.Option(help="The dimension, by name or number, whose indices become the columns."),
]
Delimiter = Annotated[str | None, typer.Option(help="Text: one character, tab or space.")]
Decimal = Annotated[str | None, typer.Option(help="Text: the decimal mark, '.' or ','.")]
Encoding = Annotated[str | None, typer.Option(help="Text: its encoding, such as cp1251.")]
Header = Annotated[
    bool | None,
    typer.Option("--header/--no-header", help="Text: whether a line names the columns."),
]
RowLabels = Annotated[
    bool | None,
    typer.Option("--row-labels/--no-row-labels", help="Text: whether column 1 names the rows."),
]
SkipRows = Annotated[int | None, typer.Option(help="Text: lines to leave out at the top.")]

NAMES: tuple[str, ...] = ("variable", "mask_variable", "missing", "sample_dim")
NAMES += ("delimiter", "decimal", "encoding", "header", "row_labels", "skip_rows")


def given(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `distl1.read` among a command's parameters."""
    return {name: parameters[name] for name in NAMES if parameters[name] not in (None, [], ())}
