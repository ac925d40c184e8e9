"""`distl1 jobs`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from distl1.cli import info
from distl1.core.errors import InputError, JobError
from distl1.service.client import Client
from distl1.service.config import DEFAULT_PORT

DEFAULT_URL = f"http://127.0.0.1:{DEFAULT_PORT}"

Url = Annotated[str, typer.Option(envvar="DISTL1_URL", help="Where the service listens.")]
Wait = Annotated[bool, typer.Option("--wait", help="Show the job's progress until it ends.")]
Json = Annotated[bool, typer.Option("--json", help="Print the service's JSON.")]


def command(
    job_id: Annotated[str | None, typer.Argument(help="A job. Without it, list them.")] = None,
    wait: Wait = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Cancel the job.")] = False,
    factors: Annotated[Path | None, typer.Option(help="Save U and V to this .npz file.")] = None,
    filled: Annotated[
        Path | None,
        typer.Option(help="Save a fill's output to this file. A folder comes as a ZIP."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Save the report to this HTML file.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those files.")] = False,
    state: Annotated[str | None, typer.Option(help="List only jobs in this state.")] = None,
    limit: Annotated[int, typer.Option(help="List at most this many.")] = 50,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """List the jobs of a running service, or inspect, cancel or download one."""
    client = Client(url)
    wanted = {"factors": factors, "filled": filled, "report": report}
    downloads = {what: path for what, path in wanted.items() if path}
    if job_id is None:
        if wait or cancel or downloads:
            raise InputError("--wait, --cancel and the downloads need the id of a job")
        page = client.newest(limit, state)
        typer.echo(json.dumps(page) if as_json else _table(page))
        return
    for path in downloads.values():
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists: replace it with --overwrite")
    job = client.cancel(job_id) if cancel else client.get(job_id)
    if wait:
        job = follow(client, job_id)
    show(job, as_json)
    if wait and not cancel:
        require_success(job)
    for what, path in downloads.items():
        client.download(job_id, what, path)


def follow(client: Client, job_id: str) -> dict[str, Any]:
    from distl1.display.progress import reporter

    try:
        with reporter() as report:
            return client.wait(job_id, report)
    except KeyboardInterrupt:
        typer.echo(f"The job goes on. To stop it: distl1 jobs {job_id} --cancel", err=True)
        raise


def show(job: dict[str, Any], as_json: bool) -> None:
    request = {name: job["request"].get(name) for name in ("source", "rank", "output")}
    progress = {name: job[name] for name in ("phase", "iteration", "objective", "error")}
    brief = {"id": job["id"], "state": job["state"], **request, **progress}
    brief |= {
        name: (job["summary"] or {}).get(name) for name in ("held_out", "error_units", "coverage")
    }
    if job["cancel_requested"] and job["state"] == "running":
        brief["state"] = "running, asked to stop"
    brief["warnings"] = "; ".join(job["warnings"]) or None
    info.show(job if as_json else brief, as_json)


def require_success(job: dict[str, Any]) -> None:
    if job["state"] != "succeeded":
        cause = f"failed: {job['error']}" if job["error"] else f"was {job['state']}"
        raise JobError(f"job {job['id']} {cause}")


def _table(page: dict[str, Any]) -> str:
    rows = [("ID", "STATE", "SUBMITTED (UTC)", "ITERATION", "OBJECTIVE", "OUTPUT")]
    rows += [
        (
            job["id"],
            job["state"],
            job["submitted_at"][:19].replace("T", " "),
            str(job["iteration"]),
            "" if job["objective"] is None else f"{job['objective']:.7g}",
            job["request"]["output"],
        )
        for job in page["jobs"]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [info.printable("  ".join(map(str.ljust, row, widths)).rstrip()) for row in rows]
    return "\n".join(lines + ["... and older ones: raise --limit"] * bool(page["next"]))
