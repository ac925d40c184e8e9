"""`distl1 demo`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[
        Path, typer.Argument(help="Where to write the frames, the fit and the picture.")
    ] = Path("distl1-demo"),
) -> None:
    """Repair a damaged time lapse on two workers, and draw it before and after."""
    from distl1 import demo

    demo.run(folder, typer.echo)
