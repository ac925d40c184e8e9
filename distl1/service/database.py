"""The jobs, in SQLite. A change is on disk before the method that makes it returns."""

import fcntl
import json
import sqlite3
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, get_args

from distl1.core.errors import InputError, refuse_newer
from distl1.core.records import Progress
from distl1.service.schemas import Curve, Job, JobRequest, Refusal, State

MAX_STALLS = 5
CURVE_POINTS = 500

_JOBS = """
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    request TEXT NOT NULL,
    reads TEXT NOT NULL,  -- a JSON list of paths under the root, with links resolved
    writes TEXT NOT NULL,  -- one such path
    state TEXT NOT NULL DEFAULT 'queued',
    submitted_at TEXT NOT NULL,
    started_at TEXT,
    finished_at TEXT,
    attempts INTEGER NOT NULL DEFAULT 0,
    stalls INTEGER NOT NULL DEFAULT 0,  -- interruptions since the last new iteration
    cancel_requested INTEGER NOT NULL DEFAULT 0,
    phase TEXT,
    iteration INTEGER NOT NULL DEFAULT 0,
    objective REAL,
    error TEXT,
    warnings TEXT NOT NULL DEFAULT '[]',
    summary TEXT NOT NULL DEFAULT 'null'
);
CREATE INDEX jobs_by_state ON jobs (state);
"""
# From this version on, a request may also be a fill's.
_OBJECTIVES = """
CREATE TABLE objectives (
    job TEXT NOT NULL REFERENCES jobs (id),
    iteration INTEGER NOT NULL,
    objective REAL NOT NULL,
    PRIMARY KEY (job, iteration)
) WITHOUT ROWID;
"""
_OUTPUTS = """
-- From this version on, a request may be an update's or have more options,
-- and `writes` has a line for each of its paths.
"""
# Each leads to the next version, and an empty file has 0.
_MIGRATIONS = (_JOBS, _OBJECTIVES, _OUTPUTS)
SCHEMA_VERSION = len(_MIGRATIONS)


class Footprint(NamedTuple):
    """The paths under the root that a job touches."""

    reads: list[str]
    writes: str  # a line for each


class Database:
    """One service owns a database. Reads have their own connection, so no write holds them up."""

    def __init__(self, folder: Path) -> None:
        path = folder / "jobs.sqlite"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._owner = (folder / "lock").open("w")
            fcntl.flock(self._owner, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._writer, self._reader = _connect(path), _connect(path)
            version = self._writer.execute("PRAGMA user_version").fetchone()[0]
            if steps := "".join(_MIGRATIONS[version:]):
                self._writer.executescript(
                    f"BEGIN; {steps} PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;"
                )
        except BlockingIOError:
            raise InputError(f"another service is using {folder}") from None
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the job database {path}: {error}") from error
        refuse_newer(str(path), version, SCHEMA_VERSION)
        self._write_lock, self._read_lock = threading.Lock(), threading.Lock()

    def close(self) -> None:
        for resource in (self._reader, self._writer, self._owner):
            resource.close()

    def get(self, job_id: str) -> Job:
        if rows := self._read("SELECT * FROM jobs WHERE id = ?", job_id):
            return _job(rows[0])
        raise Refusal(404, f"there is no job {job_id!r}")

    def newest(self, limit: int, state: State | None, before: str | None) -> list[Job]:
        rows = self._read(
            "SELECT * FROM jobs WHERE state = coalesce(?, state) AND number < coalesce("
            "(SELECT number FROM jobs WHERE id = ?), 1e18) ORDER BY number DESC LIMIT ?",
            *(state, before and self.get(before).id, limit),
        )
        return [_job(row) for row in rows]

    def curve(self, job_id: str) -> Curve:
        last = self.get(job_id).iteration
        rows = self._read(
            "SELECT iteration, objective FROM objectives WHERE job = ? "
            "AND ((iteration - 1) % ? = 0 OR iteration = ?) ORDER BY iteration",
            *(job_id, last // CURVE_POINTS + 1, last),
        )
        return Curve(iterations=[row[0] for row in rows], objectives=[row[1] for row in rows])

    def counts(self) -> dict[str, int]:
        rows = self._read("SELECT state, count(*) FROM jobs GROUP BY state")
        return dict.fromkeys(get_args(State), 0) | {row[0]: row[1] for row in rows}

    def add(
        self,
        request: JobRequest,
        key: str | None,
        max_queued: int,
        admit: Callable[[], Footprint],
    ) -> tuple[Job, bool]:
        """Queue a job unless `key` has one already. Returns the job and whether it is new.

        `admit` looks at the storage, which may be slow, so it runs outside the transaction.
        """
        if job := self._resent(request, key):
            return job, False
        try:
            footprint = admit()
        except Refusal:
            if job := self._resent(request, key):  # The first copy has just made the output.
                return job, False
            raise
        with self._writing() as sql:
            if job := self._resent(request, key):
                return job, False
            active = self._read(
                "SELECT id, state, reads, writes FROM jobs WHERE state IN ('queued', 'running')"
            )
            for other in active:
                _refuse_conflict(footprint, other)
            if sum(other["state"] == "queued" for other in active) >= max_queued:
                raise Refusal(429, f"the queue is full ({max_queued} waiting): try again later")
            job_id = uuid.uuid4().hex[:16]
            sql.execute(
                "INSERT INTO jobs (id, idempotency_key, request, submitted_at, reads, writes) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                (job_id, key, request.model_dump_json(), _now(), *_encoded(footprint)),
            )
        return self.get(job_id), True

    def claim(self) -> Job | None:
        """Mark the oldest queued job as running, and return it."""
        with self._writing() as sql:
            rows = self._read("SELECT id FROM jobs WHERE state = 'queued' ORDER BY number LIMIT 1")
            if not rows:
                return None
            sql.execute(
                "UPDATE jobs SET state = 'running', attempts = attempts + 1, "
                "started_at = coalesce(started_at, ?) WHERE id = ?",
                (_now(), rows[0]["id"]),
            )
        return self.get(rows[0]["id"])

    def record(
        self, job_id: str, progress: Progress, curve: Iterable[tuple[int, float]] = ()
    ) -> None:
        """Note how far a job is. What it repeats after an interruption does not set it back."""
        with self._writing() as sql:
            sql.execute(
                "UPDATE jobs SET phase = :phase, objective = coalesce(:objective, objective), "
                "stalls = stalls * (iteration = :iteration), iteration = :iteration "
                "WHERE id = :id AND iteration <= :iteration",
                {"id": job_id, **vars(progress)},
            )
            points = ((job_id, *point) for point in curve)
            sql.executemany("INSERT OR REPLACE INTO objectives VALUES (?, ?, ?)", points)

    def finish(
        self,
        job_id: str,
        state: State,
        error: str | None = None,
        summary: dict[str, Any] | None = None,
        warnings: list[str] | None = None,
    ) -> None:
        with self._writing() as sql:
            sql.execute(
                "UPDATE jobs SET state = ?, finished_at = ?, error = ?, summary = ?, warnings = ? "
                "WHERE id = ? AND state = 'running'",
                (state, _now(), error, json.dumps(summary), json.dumps(warnings or []), job_id),
            )

    def cancel(self, job_id: str) -> Job:
        """End a queued job now, or flag a running one for its supervisor."""
        with self._writing() as sql:
            state = self.get(job_id).state
            if state in ("succeeded", "failed"):
                raise Refusal(409, f"job {job_id} has already {state}")
            sql.execute("UPDATE jobs SET cancel_requested = 1 WHERE id = ?", (job_id,))
            if state == "queued":
                sql.execute(
                    "UPDATE jobs SET state = 'cancelled', finished_at = ? WHERE id = ?",
                    (_now(), job_id),
                )
        return self.get(job_id)

    def requeue(self, job_id: str, cause: str | None) -> None:
        """Put an interrupted job back. One that is always interrupted may be the `cause` itself."""
        with self._writing() as sql:
            requeued = sql.execute(
                "UPDATE jobs SET state = 'queued', stalls = stalls + :stall WHERE id = :id AND "
                "state = 'running' AND NOT cancel_requested AND stalls + :stall < :most",
                {"id": job_id, "stall": cause is not None, "most": MAX_STALLS},
            ).rowcount
        if requeued:
            return
        if self.get(job_id).cancel_requested:
            self.finish(job_id, "cancelled")
        else:
            error = f"interrupted {MAX_STALLS} times without getting further; last cause: {cause}"
            self.finish(job_id, "failed", error)

    def recover(self) -> None:
        """Requeue what an earlier service left running."""
        for row in self._read("SELECT id FROM jobs WHERE state = 'running'"):
            self.requeue(row["id"], "the service was killed")

    def _resent(self, request: JobRequest, key: str | None) -> Job | None:
        rows = self._read("SELECT * FROM jobs WHERE idempotency_key = ?", key)
        job = _job(rows[0]) if rows else None
        if job and job.request != request:
            raise Refusal(409, f"this idempotency key belongs to job {job.id}, another request")
        return job

    def _read(self, query: str, *values: Any) -> list[sqlite3.Row]:
        with self._read_lock:
            return self._reader.execute(query, values).fetchall()

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._write_lock, self._writer:
            yield self._writer


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
    return connection


def _job(row: sqlite3.Row) -> Job:
    decoded = {name: json.loads(row[name]) for name in ("request", "warnings", "summary")}
    return Job.model_validate(dict(row) | decoded)


def _encoded(footprint: Footprint) -> tuple[str, str]:
    return json.dumps(footprint.reads), footprint.writes


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _refuse_conflict(new: Footprint, other: sqlite3.Row) -> None:
    writes = new.writes.split("\n")
    pairs = [*product([*writes, *new.reads], other["writes"].split("\n"))]
    pairs += product(writes, json.loads(other["reads"]))
    for mine, theirs in pairs:
        if f"{mine}/".startswith(f"{theirs}/") or f"{theirs}/".startswith(f"{mine}/"):
            raise Refusal(409, f"{mine!r} overlaps {theirs!r}, which job {other['id']} is using")
