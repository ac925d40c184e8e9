"""`distl1 info`."""

import json
from typing import Annotated, Any

import typer

from distl1.cli import read_options as read

Json = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]


def command(
    context: typer.Context,
    location: Annotated[str, typer.Argument(help="A result, finished or not, or an input.")],
    as_json: Json = False,
    variable: read.Variable = None,
    mask_variable: read.MaskVariable = None,
    missing: read.Missing = None,
    sample_dim: read.SampleDim = None,
    delimiter: read.Delimiter = None,
    decimal: read.Decimal = None,
    encoding: read.Encoding = None,
    header: read.Header = None,
    row_labels: read.RowLabels = None,
    skip_rows: read.SkipRows = None,
) -> None:
    """Describe a result store, or an input as `fit` would read it."""
    from distl1.api.summary import describe_location

    show(describe_location(location, **read.given(context.params)), as_json)


def show(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(summary))
        return
    shown = {key.replace("_", " "): value for key, value in summary.items() if value is not None}
    width = max(map(len, shown))
    for name, value in shown.items():
        typer.echo(f"{name:<{width}}  {printable(_text(value))}")


def printable(text: str) -> str:
    """A name in a file must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return " x ".join(map(str, value))
    return f"{value:.7g}" if isinstance(value, float) else str(value)
