"""`distl1 submit`."""

from typing import Annotated, Any

import typer
from typer import Option

from distl1.cli import fill, jobs, shared, update
from distl1.cli.flags import Given, fill_flags, flags_of, with_flags
from distl1.core.errors import InputError
from distl1.core.options import ReadOptions, Settings
from distl1.core.options.filling import FillOptions
from distl1.service.client import Client


def _spare_the_rank(context: typer.Context, given: Any) -> Any:
    if given:
        context.default_map = {"rank": "auto"}
    return given


@with_flags(
    settings=flags_of(Settings),
    filling=[option for option in fill_flags() if option.name not in Settings.definitions()],
    reading=[option for option in flags_of(ReadOptions) if not option.secret],
)
def command(
    *,
    source: Annotated[str, typer.Argument(help="The input, relative to the service's root.")],
    settings: Given,
    output: Annotated[str, Option("--output", "-o", help="The result, relative to the root.")],
    is_fill: Annotated[
        bool,
        Option(
            "--fill",
            callback=_spare_the_rank,
            is_eager=True,
            help="Submit a fill, which takes no --rank, and the flags from here to --draw.",
        ),
    ] = False,
    filling: Given,
    model: fill.Model = None,
    save_model: fill.SaveModel = None,
    interval: fill.Interval = None,
    draw: fill.Draw = None,
    earlier: Annotated[
        str | None,
        Option(
            "--update",
            callback=_spare_the_rank,
            is_eager=True,
            help="Add the input's columns to this result of a fit, which has its own settings.",
        ),
    ] = None,
    half_life: update.HalfLife = None,
    wait: jobs.Wait = False,
    idempotency_key: Annotated[
        str | None, Option(help="Sent again with the same key, it makes no second job.")
    ] = None,
    url: jobs.Url = jobs.DEFAULT_URL,
    as_json: jobs.Json = False,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    min_workers: shared.MinWorkers = None,
    mask: shared.Mask = None,
    reading: Given,
) -> None:
    """Submit a fit, a fill or an update to a running service, and print its id."""
    asked = {"model": model, "save_model": save_model, "interval": interval, "draw": draw}
    of_a_fill = FillOptions.checked(filling).given()
    of_a_fill |= {name: value for name, value in asked.items() if value is not None}
    if (is_fill or earlier) and settings["rank"] == "auto":
        del settings["rank"]
    if earlier:
        for name in [*["fill"] * is_fill, *settings, *of_a_fill]:
            raise InputError(f"--{name.replace('_', '-')} cannot go with --update")
    elif half_life is not None:
        raise InputError("--half-life needs --update")
    wrong = settings.keys() - FillOptions.definitions().keys() if is_fill else of_a_fill
    for name in wrong:
        problem = "is for a fit, and cannot go with" if is_fill else "needs"
        raise InputError(f"--{name.replace('_', '-')} {problem} --fill")
    request = {"source": source, "output": output, "mask": mask, **settings, **of_a_fill, **reading}
    if earlier:
        request |= {"fit": earlier, "half_life": half_life}
    if min_workers:
        request["min_workers"] = min_workers
    request |= {"resume": resume, "overwrite": overwrite}
    client = Client(url)
    route = "jobs/update" if earlier else "jobs/fill" if is_fill else "jobs"
    job = client.submit(request, idempotency_key, route)
    if wait:
        job = jobs.follow(client, job["id"])
    if wait or as_json:
        jobs.show(job, as_json)
    else:
        typer.echo(job["id"])
    if wait:
        jobs.require_success(job)
