"""The options that say what to fit and where, shared by `fit`, `submit` and `serve`."""

from typing import Annotated

from typer import Option

Rank = Annotated[str, Option(help="The number of components, or 'auto'.")]
Method = Annotated[str, Option(help="robust, l1 or dc.")]
Center = Annotated[str | None, Option(help="Fit an offset for: rows or columns.")]
Ridge = Annotated[float, Option(help="A penalty on the size of the factors.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
MaxIter = Annotated[int | None, Option(help="Stop after so many iterations.")]
Tol = Annotated[float | None, Option(help="Stop once the fit changes by less.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint, if any.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]

Workers = Annotated[int | None, Option(help="Start so many local worker processes.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]
SchedulerFile = Annotated[str | None, Option(help="A Dask scheduler's file.")]
Scratch = Annotated[
    str | None, Option(help="A folder or URL for a staged copy. All workers must see it.")
]


def parse_rank(rank: str) -> int | str:
    return int(rank) if rank.removeprefix("-").isdecimal() else rank
