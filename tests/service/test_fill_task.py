"""A fill is stopped at a chosen phase, which only a test within the job's process can do."""

import threading
from contextlib import closing

import numpy as np
import pytest

import distl1
from distl1.core.errors import Cancelled
from distl1.service import confinement, tasks
from distl1.service.child import Caller
from distl1.service.config import Config
from distl1.service.database import Database
from distl1.service.schemas import FillSubmission, Refusal, Submission
from tests.service.harness import GAPPY


def test_an_interrupted_fill_keeps_its_model_and_may_replace_what_it_wrote(tmp_path, monkeypatch):
    monkeypatch.setattr(confinement, "refuse_pickles", lambda: None)  # It lasts for the process.
    np.save(tmp_path / "X.npy", GAPPY)
    config = Config(str(tmp_path), tmp_path / ".distl1", max_running=1, max_queued=9, job_memory=1)

    def add(request):
        return database.add(request, None, 9, lambda: confinement.admit(config, request))[0]

    def attempt(stop_at=None):
        database.recover()
        job, phases, cancel = database.claim(), set(), threading.Event()

        def tell(progress):
            database.record(job.id, progress)
            phases.add(progress.phase)
            if progress.phase == stop_at:
                cancel.set()

        tasks.run_job(Caller(tell, cancel), config, job, None)
        return phases

    with closing(Database(config.state)) as database:
        job = add(FillSubmission(source="X.npy", output="filled.npy"))
        with pytest.raises(Refusal, match=job.id):
            add(Submission(source="X.npy", rank=1, output="filled.npy.unfinished/blocks"))
        with pytest.raises(Cancelled):
            attempt(stop_at="fill")
        assert not (tmp_path / "filled.npy").exists()
        assert attempt() == {"fill", "write"}
        assert np.array_equal(np.load(tmp_path / "filled.npy"), distl1.fill(GAPPY))
        assert "write" in attempt()  # As if the service had died before it noted the success.
