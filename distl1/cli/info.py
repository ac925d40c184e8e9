"""`distl1 info`."""

import json
from typing import Annotated, Any

import typer

from distl1.cli.flags import Given, flags_of, with_flags
from distl1.core.errors import storage_errors
from distl1.core.options import ReadOptions

Json = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]


@with_flags(reading=flags_of(ReadOptions))
def command(
    *,
    location: Annotated[str, typer.Argument(help="A result, a saved model or an input.")],
    as_json: Json = False,
    reading: Given,
) -> None:
    """Describe a result store, a fill's model, or an input as `fit` would read it."""
    from distl1.impute import learned
    from distl1.impute.fill_model import FillModel
    from distl1.lowrank.summary import describe_location
    from distl1.storage import locations

    options = ReadOptions.checked(reading).storage_options
    store = locations.with_options(locations.normalise(location), options)
    with storage_errors("read", store):
        is_model = learned.is_model(store)
    if is_model:
        summary = {"state": "model of a fill"} | FillModel(learned.read_model(store)).summary()
    else:
        summary = describe_location(location, **reading)
    show(summary, as_json)


def show(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(summary))
        return
    shown = {key.replace("_", " "): value for key, value in summary.items() if value is not None}
    width = max(map(len, shown))
    for name, value in shown.items():
        typer.echo(f"{name:<{width}}  {printable(_text(name, value))}")


def printable(text: str) -> str:
    """A name in a file must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _text(name: str, value: Any) -> str:
    if name == "error units":
        return f"each {value[:-1]}'s spread"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return ", ".join(f"{key} {item:.4g}" for key, item in value.items() if item is not None)
    if isinstance(value, list):
        return (" x " if name.endswith(("shape", "chunks")) else ", ").join(map(str, value))
    return f"{value:.7g}" if isinstance(value, float) else str(value)
