import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from distl1.core.errors import InputError
from distl1.core.records import Progress
from distl1.service.database import MAX_STALLS, SCHEMA_VERSION, Database, Footprint
from distl1.service.schemas import Refusal, Submission

REQUEST = Submission(source="X.zarr", rank=2, output="fit.zarr")


def add(database, key=None, writes="fit.zarr"):
    return database.add(REQUEST, key, 10, lambda: Footprint(["X.zarr"], writes))[0].id


def run_sql(folder, script):
    with closing(sqlite3.connect(folder / "jobs.sqlite")) as connection:
        connection.executescript(script)


@pytest.fixture
def database(tmp_path):
    with closing(Database(tmp_path)) as database:
        yield database


def test_a_database_of_version_1_opens(tmp_path):
    run_sql(tmp_path, Path(__file__).with_name("jobs-v1.sql").read_text())
    Database(tmp_path).close()  # The second opening finds it migrated.
    with closing(Database(tmp_path)) as database:
        database.recover()
        interrupted, done = database.newest(10, None, None)
        assert (done.state, done.summary, done.warnings) == ("succeeded", {"rank": 2}, ["a note"])
        assert (interrupted.state, interrupted.iteration) == ("queued", 7)
        assert add(database, key="first") == done.id
        with pytest.raises(Refusal, match=interrupted.id):
            add(database, writes="second.zarr")
        assert database.claim().attempts == 2
        database.record(interrupted.id, Progress("sweep", 8, 9.0), [(8, 9.0)])
        assert (done.kind, database.curve(interrupted.id).objectives) == ("fit", [9.0])


def test_a_database_of_version_2_opens(tmp_path):
    run_sql(tmp_path, Path(__file__).with_name("jobs-v2.sql").read_text())
    with closing(Database(tmp_path)) as database:
        fill, fit = database.newest(10, None, None)
        assert (fill.kind, fill.request.repair, fill.request.bounds) == ("fill", True, (0, None))
        assert (fit.kind, database.curve(fit.id).objectives) == ("fit", [5.0, 3.5])


def test_a_database_of_version_3_opens_and_guards_each_output_of_a_fill(tmp_path):
    run_sql(tmp_path, Path(__file__).with_name("jobs-v3.sql").read_text())
    with closing(Database(tmp_path)) as database:
        (fill,) = database.newest(10, None, None)
        assert fill.request.outputs() == ["filled.csv", "low.csv", "high.csv", "model.zarr"]
        assert (fill.request.by, fill.request.circular) == (["site"], {"wind": 360})
        for output in fill.request.outputs():
            with pytest.raises(Refusal, match=fill.id):
                add(database, writes=f"elsewhere\n{output}")
        add(database, writes="elsewhere")


def test_a_long_curve_is_thinned_and_keeps_its_ends(database):
    job_id = add(database)
    database.record(job_id, Progress("sweep", 2000, 1.0), [(i, 1 / i) for i in range(1, 2001)])
    curve = database.curve(job_id)
    assert curve.iterations == [*range(1, 2000, 5), 2000]
    assert curve.objectives == [1 / i for i in curve.iterations]


def test_a_stored_job_opens_even_if_its_options_would_now_be_refused(database):
    request = Submission(source="X.csv", rank=2, output="fit.zarr", delimiter="ab")
    job, _ = database.add(request, "key", 10, lambda: Footprint(["X.csv"], "fit.zarr"))
    assert database.get(job.id).request == request
    with pytest.raises(InputError, match="delimiter"):
        request.read_options()


def test_a_newer_database_is_refused(tmp_path):
    run_sql(tmp_path, f"PRAGMA user_version = {SCHEMA_VERSION + 1}")
    with pytest.raises(InputError, match="upgrade distl1"):
        Database(tmp_path)


def test_a_second_service_is_refused(database, tmp_path):
    with pytest.raises(InputError, match="another service"):
        Database(tmp_path)


def test_a_job_that_keeps_killing_the_service_is_given_up(database):
    job_id = add(database)
    for _ in range(MAX_STALLS):
        assert database.claim().id == job_id
        database.recover()
    job = database.get(job_id)
    assert job.state == "failed" and "the service was killed" in job.error


def test_a_job_that_gets_further_or_is_stopped_in_order_is_never_given_up(database):
    job_id = add(database)
    for iteration in range(2 * MAX_STALLS):
        database.claim()
        database.record(job_id, Progress("sweep", iteration, 1.0))
        database.recover()
    for _ in range(2 * MAX_STALLS):
        database.claim()
        database.requeue(job_id, None)
    assert database.get(job_id).state == "queued"


def test_a_cancellation_survives_a_restart_and_a_job_ends_once(database):
    job_id = add(database)
    database.claim()
    database.cancel(job_id)
    database.recover()
    database.finish(job_id, "succeeded")
    assert database.get(job_id).state == "cancelled" and database.claim() is None
