"""The HTTP API. A handler that may wait for a disk is a plain function, and so gets a thread."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import metadata, resources
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Header, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST

from distl1.service import confinement, fill_results, gate, page
from distl1.service.config import LARGEST_PAGE
from distl1.service.schemas import (
    Curve,
    FillSubmission,
    Job,
    JobPage,
    JobRequest,
    Problem,
    Refusal,
    State,
    Submission,
    UpdateSubmission,
)
from distl1.service.supervisor import Supervisor
from distl1.service.tasks import Download


def _problems(**reasons: str) -> dict[int | str, dict[str, Any]]:
    """Document refusals, given as `_404="why"`."""
    return {int(code[1:]): {"model": Problem, "description": why} for code, why in reasons.items()}


async def _supervisor(request: Request) -> Supervisor:
    return request.app.state.supervisor


Service = Annotated[Supervisor, Depends(_supervisor)]

probes = APIRouter(tags=["probes"])
guarded = APIRouter(
    dependencies=[Depends(HTTPBearer(auto_error=False))],  # For the schema: the gate enforces it.
    responses=_problems(_401="The token is missing or wrong.", _422="The request is not valid."),
)
_UNKNOWN = _problems(_404="There is no such job.")
_NO_RESULT = _UNKNOWN | _problems(_409="It has no such result.", _410="Its result is gone.")
_SUBMITTED = _problems(
    _409="The output exists or is in use, or the key belongs to another request.",
    _413=f"The body is larger than {gate.MAX_BODY_BYTES} bytes.",
    _415="The body is not JSON.",
    _429="The queue is full.",
) | {200: {"model": Job, "description": "The job that has this idempotency key."}}

Key = Annotated[str | None, Header(min_length=1, max_length=200)]


@guarded.post("/jobs", status_code=201, tags=["jobs"], responses=_SUBMITTED)
def submit_job(
    service: Service, request: Submission, response: Response, idempotency_key: Key = None
) -> Job:
    """Queue a fit. Sent again with the same `Idempotency-Key`, it makes no second job."""
    return _queue(service, request, response, idempotency_key)


@guarded.post("/jobs/fill", status_code=201, tags=["jobs"], responses=_SUBMITTED)
def submit_fill(
    service: Service, request: FillSubmission, response: Response, idempotency_key: Key = None
) -> Job:
    """Queue a fill. From then on it is a job like any other."""
    return _queue(service, request, response, idempotency_key)


@guarded.post("/jobs/update", status_code=201, tags=["jobs"], responses=_SUBMITTED)
def submit_update(
    service: Service, request: UpdateSubmission, response: Response, idempotency_key: Key = None
) -> Job:
    """Queue an update, which adds new columns to a fit without reading the earlier ones."""
    return _queue(service, request, response, idempotency_key)


def _queue(service: Supervisor, request: JobRequest, response: Response, key: str | None) -> Job:
    config = service.config
    job, is_new = service.database.add(
        request, key, config.max_queued, lambda: confinement.admit(config, request)
    )
    response.status_code = 201 if is_new else 200
    response.headers["Location"] = f"/jobs/{job.id}"
    return job


@guarded.get("/jobs", tags=["jobs"])
def list_jobs(
    service: Service,
    state: State | None = None,
    limit: Annotated[int, Query(ge=1, le=LARGEST_PAGE)] = 100,
    before: Annotated[str | None, Query(description="Only jobs older than this one.")] = None,
) -> JobPage:
    jobs = service.database.newest(limit + 1, state, before)
    return JobPage(jobs=jobs[:limit], next=jobs[limit - 1].id if len(jobs) > limit else None)


@guarded.get("/jobs/{job_id}", tags=["jobs"], responses=_UNKNOWN)
async def get_job(service: Service, job_id: str) -> Job:
    return service.database.get(job_id)


@guarded.get("/jobs/{job_id}/curve", tags=["jobs"], responses=_UNKNOWN)
def get_curve(service: Service, job_id: str) -> Curve:
    """The objective so far. Only a fit has one."""
    return service.database.curve(job_id)


@guarded.post(
    "/jobs/{job_id}/cancel", tags=["jobs"], responses=_UNKNOWN | _problems(_409="It has ended.")
)
def cancel_job(service: Service, job_id: str) -> Job:
    """A queued job is cancelled at once, a running one within seconds. Its checkpoint stays."""
    return service.database.cancel(job_id)


@guarded.get(
    "/jobs/{job_id}/factors", tags=["results"], response_class=FileResponse, responses=_NO_RESULT
)
async def get_factors(service: Service, job_id: str) -> Response:
    """A `.npz` file with `U`, `V` and, if centred, `offset` or `row_offset` and `column_offset`."""
    return await _download(service, _succeeded(service, job_id, "fit"), "factors.npz")


@guarded.get(
    "/jobs/{job_id}/filled", tags=["results"], response_class=FileResponse, responses=_NO_RESULT
)
async def get_filled(service: Service, job_id: str) -> Response:
    """The output of a fill. A folder or a Zarr store comes as a ZIP file."""
    return await _download(service, _succeeded(service, job_id, "fill"), "filled")


@guarded.get(
    "/jobs/{job_id}/report", tags=["results"], response_class=FileResponse, responses=_NO_RESULT
)
async def get_report(service: Service, job_id: str) -> Response:
    """The self-contained HTML file of `distl1 report`, or of `distl1 fill --report`."""
    job = _succeeded(service, job_id)
    if job.kind == "fit":
        return await _download(service, job, "report.html")
    if job.kind == "update":
        raise Refusal(409, f"job {job_id} is an update: a report needs all columns of the input")
    if not (path := fill_results.report_path(service.config, job)).exists():
        raise Refusal(410, f"the report of job {job_id} has been removed")
    return FileResponse(path, filename=f"{job_id}-report.html")


def _succeeded(service: Supervisor, job_id: str, kind: str | None = None) -> Job:
    job = service.database.get(job_id)
    result = "fill" if job.kind == "fill" else "fit"  # That of an update is a fit too.
    if kind not in (None, result):
        raise Refusal(409, f"job {job_id} is a {result}, and only a {kind} has this result")
    if job.state != "succeeded":
        raise Refusal(409, f"job {job_id} has no result: its state is {job.state}")
    return job


async def _download(service: Supervisor, job: Job, what: Download) -> Response:
    path, name = await service.write_download(job, what)
    return _TemporaryFile(path, filename=name)


class _TemporaryFile(FileResponse):
    async def __call__(self, *arguments: Any) -> None:  # type: ignore[override]
        try:
            await super().__call__(*arguments)
        finally:
            Path(self.path).unlink()


@guarded.get("/metrics", tags=["monitoring"], response_class=Response)
def get_metrics(service: Service) -> Response:
    """Metrics in Prometheus's text format."""
    return Response(service.metrics.text(), media_type=CONTENT_TYPE_LATEST)


@guarded.get("/", include_in_schema=False)
async def get_page() -> Response:
    return HTMLResponse(page.HTML, headers=page.HEADERS)


@guarded.get("/docs", include_in_schema=False)
async def get_docs() -> Response:
    return HTMLResponse(gate.DOCS_PAGE)


@guarded.get("/docs/{name}", include_in_schema=False)
def get_docs_asset(name: Literal["swagger-ui.css", "swagger-ui-bundle.js"]) -> Response:
    return FileResponse(str(resources.files("fastapi_swagger.resources") / name))


@probes.get("/healthz")
async def health() -> dict[str, str]:
    """The server answers."""
    return {"status": "ok"}


@probes.get("/readyz", responses=_problems(_503="There is no scheduler, or it has no worker."))
async def readiness(service: Service) -> dict[str, str]:
    """Jobs can run."""
    if not service.cluster.workers:
        raise Refusal(503, "no Dask worker is available")
    return {"status": "ok"}


def _invalid(request: Request, error: Exception) -> Response:
    """One line, like every other refusal, and without an echo of the input."""
    assert isinstance(error, RequestValidationError)
    faults: dict[str, str] = {}
    for fault in error.errors():
        field, text = ascii(fault["loc"][:2][-1]), fault["msg"]
        if fault["type"] == "json_invalid":
            faults[field] = "the body is not valid JSON"
        elif field not in faults:
            faults[field] = f"{field}: {text}"
        elif text not in faults[field]:  # A field of several types has a fault for each.
            faults[field] += f", or {text.removeprefix('Input should be ')}"
    return gate.answer(request, Refusal(422, "; ".join(faults.values())))


def _failed(request: Request, error: Exception) -> Response:
    """For a full disk or a bucket out of reach. The server logs the traceback."""
    detail = f"the service failed ({type(error).__name__}): see its log"
    return gate.answer(request, Refusal(500, detail))


def make_app(supervisor: Supervisor, token: str | None) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        supervisor.start()
        try:
            yield
        finally:
            supervisor.stop()

    app = FastAPI(
        title="distl1",
        summary="Robust low-rank factorization jobs on a shared Dask cluster.",
        version=metadata.version("distl1"),
        docs_url=None,
        redoc_url=None,
        lifespan=lifespan,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.supervisor = supervisor
    app.add_exception_handler(Refusal, gate.answer)
    app.add_exception_handler(RequestValidationError, _invalid)
    app.add_exception_handler(Exception, _failed)
    app.include_router(guarded)
    app.include_router(probes)
    app.add_middleware(gate.Gate, token=token, metrics=supervisor.metrics)
    return app
