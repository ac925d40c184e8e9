"""Take jobs from the queue and see each to its end, in a process of its own."""

import asyncio
import contextlib
import logging
import math
import shutil
import sqlite3
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from distl1.core.errors import Cancelled, InputError, JobError, as_fields
from distl1.core.records import Progress
from distl1.service import tasks
from distl1.service.child import Child, Crashed
from distl1.service.cluster import Cluster
from distl1.service.config import Config
from distl1.service.database import Database
from distl1.service.metrics import Metrics
from distl1.service.schemas import FillSubmission, Job, Refusal, Submission
from distl1.storage import locations

SECONDS_BETWEEN_RECORDS = 0.25
SECONDS_BETWEEN_POLLS = 0.1
SECONDS_AFTER_A_FAULT = 2.0

log = logging.getLogger("distl1.service")


class Supervisor:
    def __init__(self, config: Config, database: Database) -> None:
        self.config, self.database = config, database
        self._stopping = threading.Event()
        self.cluster = Cluster(config, self._stopping, self._has_queue)
        self.metrics = Metrics(database, self.cluster)
        self._threads = [threading.Thread(target=self.cluster.watch)]
        self._threads += [threading.Thread(target=self._work) for _ in range(config.max_running)]
        self._downloads = config.state / "downloads"
        # Two processes, so that a slow report does not hold up anyone's result.
        self._writers = {
            what: (ThreadPoolExecutor(1), Child(config.job_memory)) for what in ("report", "result")
        }

    def start(self) -> None:
        self.database.recover()
        shutil.rmtree(self._downloads, ignore_errors=True)
        self._downloads.mkdir()
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Stop the running jobs at a checkpoint, and leave them in the queue."""
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        for executor, child in self._writers.values():
            executor.submit(child.kill)
            executor.shutdown()
        self.cluster.close()

    async def write_download(self, job: Job, what: tasks.Download) -> tuple[Path, str]:
        """Make a temporary file, which is the caller's to delete. Gives also a name for it."""
        executor, child = self._writers["report" if what == "report.html" else "result"]
        path = self._downloads / f"{uuid.uuid4().hex}-{what}"
        call = (tasks.WRITERS[what], self.config, job, path)
        try:
            name = await asyncio.wrap_future(
                executor.submit(child.call, *call, should_stop=self._stopping.is_set, grace=0)
            )
        except (InputError, JobError) as error:
            path.unlink(missing_ok=True)
            status = 410 if isinstance(error, InputError) else 500
            raise Refusal(status, f"cannot make {what}: {self._for_clients(error)}") from error
        return path, name

    def _has_queue(self) -> bool:
        with contextlib.suppress(sqlite3.Error):  # `_work` reports it, and the watch goes on.
            return bool(self.database.newest(1, "queued", None))
        return False

    def _work(self) -> None:
        child, job = Child(self.config.job_memory), None
        while not self._stopping.is_set():
            try:
                if job is not None:  # The database failed under it, on a full disk for instance.
                    self.database.requeue(job.id, "the job database could not be written")
                    job = None
                if not child.alive:
                    child.call(tasks.warm_up, should_stop=self._stopping.is_set, grace=0)
                cluster = self.cluster.state
                if cluster and cluster.workers and (job := self.database.claim()):
                    self._run(child, job, cluster)
                    job = None
                else:
                    self._stopping.wait(SECONDS_BETWEEN_POLLS)
            except Exception:
                if not self._stopping.is_set():
                    log.exception("cannot run jobs")
                self._stopping.wait(SECONDS_AFTER_A_FAULT)
        child.kill()

    def _run(self, child: Child, job: Job, cluster: tasks.ClusterState) -> None:
        log.info("job %s started (attempt %d)", job.id, job.attempts)
        started, recorder = time.monotonic(), _Recorder(self.database, self.metrics, job)

        def should_stop() -> bool:
            recorder.flush_if_due()
            return self._stopping.is_set() or self.database.get(job.id).cancel_requested

        try:
            try:
                summary, notes = child.call(
                    tasks.run_job,
                    *(self.config, job, cluster),
                    should_stop=should_stop,
                    listen=recorder.take,
                )
            finally:
                recorder.flush()
        except InputError as error:
            self.database.finish(job.id, "failed", self._for_clients(error))
        except JobError as error:
            self._after_fault(job, cluster, error)
        else:
            notes = [self._for_clients(note) for note in notes]
            self.database.finish(job.id, "succeeded", summary=summary, warnings=notes)
        ended = self.database.get(job.id)
        self.metrics.attempts.labels(ended.state).observe(time.monotonic() - started)
        log.info("job %s %s%s", job.id, ended.state, f": {ended.error!r}" if ended.error else "")

    def _after_fault(self, job: Job, cluster: tasks.ClusterState, error: JobError) -> None:
        if isinstance(error, Cancelled) or self._stopping.is_set():
            self.database.requeue(job.id, None)
        elif isinstance(error, Crashed):
            self.database.requeue(job.id, str(error))
        elif not (now := self.cluster.refresh()) or now.identity != cluster.identity:
            self.database.requeue(job.id, "the scheduler was lost")
        elif not now.workers:
            self.database.requeue(job.id, "the workers were lost")
        else:
            self.database.finish(job.id, "failed", self._for_clients(error))

    def _for_clients(self, message: object) -> str:
        """Name files as clients do, from the root. A name that is not UTF-8 would break JSON."""
        text = locations.redact(str(message).replace(f"{self.config.root}/", ""))
        text = as_fields(text, {*Submission.model_fields, *FillSubmission.model_fields})
        return text.encode(errors="replace").decode()[:2000]


class _Recorder:
    """Writes a job's progress to the database, at a pace that the disk can keep."""

    def __init__(self, database: Database, metrics: Metrics, job: Job) -> None:
        self._database, self._metrics, self._job = database, metrics, job
        self._held: Progress | None = None
        self._curve: dict[int, float] = {}
        self._due, self._iteration = 0.0, 0

    def take(self, progress: Progress) -> None:
        if progress.phase == "select":  # The iterations of a trial fit are not the job's.
            progress = Progress(phase="select", iteration=0, objective=None)
        if progress.iteration > self._iteration:
            self._iteration = progress.iteration
            self._metrics.iterations.inc()
        if progress.objective is None or math.isfinite(progress.objective):
            self._held = progress
            if progress.objective is not None and progress.iteration:
                self._curve[progress.iteration] = progress.objective

    def flush_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._held is not None:
            self._database.record(self._job.id, self._held, self._curve.items())
            self._curve.clear()
            self._held, self._due = None, time.monotonic() + SECONDS_BETWEEN_RECORDS
