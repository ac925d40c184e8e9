"""The HTTP client behind `distl1 submit` and `distl1 jobs`."""

import json
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from distl1.core.errors import InputError, JobError, require, storage_errors
from distl1.core.records import Progress
from distl1.service.config import LARGEST_PAGE, TOKEN_VARIABLE, is_loopback, read_token
from distl1.storage.atomic import replacing
from distl1.storage.locations import redact

SECONDS_BETWEEN_POLLS = 0.25
SECONDS_TO_RESEND = 3.0
SECONDS_FOR_A_RESTART = 300.0

Json = dict[str, Any]


class Unreachable(JobError):
    """The service, or a proxy before it, gave no answer."""


class Client:
    def __init__(self, url: str) -> None:
        self._httpx = httpx = require("httpx", "service")
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise InputError(f"{redact(url)!r} is not a URL: {error}") from error
        if address.scheme not in ("http", "https"):
            raise InputError(f"{redact(url)!r} is not an http:// or https:// URL")
        token = read_token()
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=30,
            trust_env=not is_loopback(address.host),  # A proxy has no business with loopback.
        )

    def submit(self, request: Json, key: str | None, route: str = "jobs") -> Json:
        """Every submission has a key, so one whose answer is lost can be sent again."""
        if key is not None and not (key.isascii() and key.isprintable() and key.strip()):
            raise InputError("an idempotency key consists of printable ASCII characters")
        headers = {"Idempotency-Key": key.strip() if key else uuid.uuid4().hex}
        headers["Content-Type"] = "application/json"
        content = json.dumps(request)  # httpx would raise on a NaN, which the service explains.
        return _patiently(
            lambda: self._send("POST", route, content=content, headers=headers).json(),
            SECONDS_TO_RESEND,
        )

    def get(self, job_id: str) -> Json:
        return self._send("GET", _path(job_id)).json()

    def cancel(self, job_id: str) -> Json:
        return self._send("POST", f"{_path(job_id)}/cancel").json()

    def newest(self, limit: int, state: str | None) -> Json:
        jobs: list[Json] = []
        query: Json = {"state": state} if state else {}
        while True:
            query["limit"] = min(limit - len(jobs), LARGEST_PAGE)
            page = self._send("GET", "jobs", params=query).json()
            jobs += page["jobs"]
            if len(jobs) >= limit or not page["next"]:
                return page | {"jobs": jobs}
            query["before"] = page["next"]

    def wait(self, job_id: str, report: Callable[[Progress], None]) -> Json:
        """Follow a job to its end, also across a restart of the service."""
        job, shown = self.get(job_id), None
        while True:
            phase = job["phase"] if job["phase"] and job["state"] != "queued" else job["state"]
            progress = Progress(phase=phase, iteration=job["iteration"], objective=job["objective"])
            if progress != shown:
                report(shown := progress)
            if job["state"] not in ("queued", "running"):
                return job
            time.sleep(SECONDS_BETWEEN_POLLS)
            job = _patiently(lambda: self.get(job_id), SECONDS_FOR_A_RESTART)

    def download(self, job_id: str, what: str, path: Path) -> None:
        """Write the file whole or not at all."""
        with (
            storage_errors("write", str(path), InputError),
            replacing(path) as draft,
            draft.open("wb") as file,
        ):
            self._send("GET", f"{_path(job_id)}/{what}", file.write, timeout=None)

    def _send(
        self, method: str, path: str, sink: Callable[[bytes], Any] | None = None, **options: Any
    ) -> Any:
        url = redact(str(self._http.base_url))
        try:
            with self._http.stream(method, path, **options) as response:
                if sink and response.is_success:
                    for piece in response.iter_bytes():
                        sink(piece)
                    return response
                response.read()
        except self._httpx.TransportError as error:
            raise Unreachable(f"cannot reach the service at {url}: {error}") from error
        status = response.status_code
        if status in (502, 503, 504):
            raise Unreachable(f"the service at {url} is unavailable (status {status})")
        if not response.headers.get("content-type", "").startswith("application/json"):
            raise JobError(f"{url} gave no answer of a distl1 service (status {status})")
        if response.is_success:
            return response
        detail = str(response.json().get("detail", f"status {status}"))
        if status == 401:
            detail += f": set {TOKEN_VARIABLE}"
        raise (JobError if status == 429 or status >= 500 else InputError)(detail)


def _path(job_id: str) -> str:
    if not job_id.strip("."):
        raise InputError(f"there is no job {job_id!r}")
    return f"jobs/{quote(job_id, safe='')}"


def _patiently(action: Callable[[], Json], seconds: float) -> Json:
    deadline = time.monotonic() + seconds
    while True:
        try:
            return action()
        except Unreachable:
            if time.monotonic() > deadline:
                raise
            time.sleep(SECONDS_BETWEEN_POLLS)
