import errno
import os
import shutil
import signal
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import distl1
from distl1 import InputError, JobError, factorize, load
from distl1.lowrank import output
from distl1.storage.checkpoint import read_checkpoint
from tests.driver import run_driver
from tests.helpers import assert_same_fit, files_in, interrupt, resume, store
from tests.problems import corrupted
from tests.s3 import bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::distl1.ConvergenceWarning")


@pytest.mark.parametrize(
    ("rank", "method"), [(2, "robust"), (2, "l1"), (2, "dc"), ("auto", "robust")]
)
def test_every_phase_of_every_method_resumes_to_the_same_result(X, tmp_path, rank, method):
    options = {"method": method, "center": "columns"}
    steps = []
    whole = factorize(X, rank, progress=steps.append, **options)
    phases = [step.phase for step in steps]
    for stop in {len(steps) // 2, len(steps) - 1, *map(phases.index, phases)}:
        options["output"], cancel, seen = tmp_path / f"{stop}.zarr", threading.Event(), []

        def note(step, stop=stop, cancel=cancel, seen=seen):
            seen.append(step)
            if len(seen) > stop:
                cancel.set()

        with pytest.raises(distl1.Cancelled):
            factorize(X, rank, progress=note, cancel=cancel, **options)
        assert_same_fit(factorize(X, rank, progress=note, resume=True, **options), whole)
        # A choice of rank that was under way starts again.
        assert seen == (steps[: stop + 1] if phases[stop] == "select" else []) + steps


def test_a_non_negative_huber_fit_resumes_before_and_after_it_meets_its_bound(X, tmp_path):
    options = {"nonnegative": True, "loss": "huber"}
    X = X + 2 + 0.01 * np.random.default_rng(0).standard_normal(X.shape)
    whole = factorize(X, 3, **options)
    assert whole.V.min() == 0 and whole.phases.count("sweep") > 1
    for after in range(len(whole.history) - 1, 0, -3):
        options["output"] = tmp_path / f"{after}.zarr"
        interrupt(X, 3, after, **options)
        assert_same_fit(resume(X, 3, **options)[0], whole)


@pytest.mark.parametrize("moment", ["anneal", "sweep", "checkpoint", "result"])
def test_a_killed_driver_repeats_at_most_one_iteration(X, tmp_path, out, moment):
    source = store(tmp_path / "x.zarr", X)
    killed = run_driver(moment, "SIGKILL", source, "--rank", 2, "-o", out)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    with pytest.raises(InputError, match="is unfinished"):
        load(out)
    fit, iterations = resume(source, 2, output=out)
    assert iterations == list(range(int(killed.stdout) + 1, len(fit.history) + 1))
    assert_same_fit(load(out), factorize(X, 2))
    assert not [
        path for path in files_in(out) if "checkpoint" in path.name or ".lock" in path.parts
    ]


def test_a_driver_killed_while_staging_keeps_what_it_staged(tmp_path, out):
    X = corrupted((3000, 3000), 1)[0].astype(np.float32)
    source = store(tmp_path / "x.zarr", X, (100, 3000), compressors=None)
    options = {"max_iter": 2, "memory_limit": "48MiB", "scratch": tmp_path / "scratch"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    killed = run_driver("staging", "SIGKILL", source, "--rank", 1, "-o", out, *flags)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    with pytest.raises(InputError, match="is unfinished"):
        load(out)
    resumed, afresh = [], []
    fit = factorize(source, 1, output=out, resume=True, progress=resumed.append, **options)
    assert_same_fit(fit, factorize(source, 1, progress=afresh.append, **options))
    assert len(resumed) <= len(afresh) - 2
    assert not files_in(tmp_path / "scratch")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_saves_the_latest_iteration(X, tmp_path, out, name):
    source = store(tmp_path / "x.zarr", X)
    stopped = run_driver("anneal", name, source, "--rank", 2, "-o", out)
    assert stopped.returncode == 128 + getattr(signal, name)
    assert stopped.stderr == f"distl1: error: stopped by {name}\n"
    fit, iterations = resume(source, 2, output=out)
    assert iterations[0] == int(stopped.stdout) + 1
    assert_same_fit(fit, factorize(X, 2))


def test_checkpoints_follow_the_clock(X, out, monkeypatch):
    steps, saved = [], []
    monkeypatch.setattr(output, "time", SimpleNamespace(monotonic=lambda: 0.5 * len(steps)))

    def note(step):
        steps.append(step)
        saved.append(read_checkpoint(str(out)).progress)

    factorize(X, 2, output=out, progress=note)
    assert len(steps) > 8
    assert saved == [steps[i - i % 4] for i in range(len(steps))]


def test_a_resume_of_another_job_is_refused_and_names_the_difference(X, tmp_path, out):
    init = np.ones((60, 2)).cumsum(0) ** [1, 2], np.ones((40, 2)).cumsum(0) ** [1, 2]
    job = {"X": X, "rank": 2, "method": "dc", "init": init, "output": out}
    interrupt(after=1, **job)
    before = files_in(out)
    one_changed = X.copy()
    one_changed[np.isfinite(X).nonzero()[0][-1], np.isfinite(X).nonzero()[1][-1]] += 1e-9
    for change, message in [
        ({"X": one_changed}, "the data .* differs"),
        ({"mask": np.full(X.shape, 2.0)}, "the data .* differs"),
        ({"X": X[:9], "init": None}, r"shape was \(60, 40\), not \(9, 40\)"),
        ({"init": (2 * init[0], init[1])}, "init differs"),
        ({"rank": 3, "init": None}, "rank was 2, not 3; init differs"),
        ({"method": "l1"}, "method was 'dc', not 'l1'"),
        ({"seed": 1, "ridge": 2}, "ridge was 0.0, not 2.0; seed was 0, not 1"),
        ({"center": "rows"}, "center was None"),
        ({"max_iter": 9}, "max_iter was None, not 9.*overwrite=True"),
        ({"tol": 0.5}, "tol was None"),
        ({"resume": False}, "unfinished fit.*resume=True"),
    ]:
        with pytest.raises(InputError, match=message):
            factorize(**job | {"resume": True} | change)
    assert files_in(out) == before
    _, iterations = resume(**job | {"X": store(tmp_path / "copy.zarr", X, (7, 9))})
    assert iterations[0] == 2


def test_resume_starts_afresh_or_returns_what_is_finished(X, out):
    first, iterations = resume(X, 2, output=out)
    assert iterations[0] == 1
    again, iterations = resume(X, 2, output=out)
    assert iterations == []
    assert_same_fit(again, first)
    with pytest.raises(InputError, match="the data"):
        resume(X + 1, 2, output=out)
    factorize(X, 2).save(out, overwrite=True)
    with pytest.raises(InputError, match="no fingerprint"):
        resume(X + 1, 2, output=out)


def test_with_overwrite_only_the_same_job_is_resumed(X, out):
    interrupt(X, 2, 3, output=out)
    interrupt(X + 1, 2, 2, output=out, resume=True, overwrite=True)
    fit, iterations = resume(X + 1, 2, output=out, overwrite=True)
    assert iterations[0] == 3
    assert_same_fit(fit, factorize(X + 1, 2))


def test_a_damaged_checkpoint_is_never_used(X, out):
    interrupt(X, 2, 3, output=out)
    content = bytearray((out / "checkpoint.npz").read_bytes())
    largest = max(read_checkpoint(str(out)).arrays.values(), key=np.size)
    content[content.index(largest.tobytes())] ^= 1
    (out / "checkpoint.npz").write_bytes(content)
    with pytest.raises(JobError, match=r"checkpoint .* is damaged"):
        resume(X, 2, output=out)


def test_a_checkpoint_from_a_newer_release_is_refused(X, out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("distl1.storage.checkpoint.VERSION", 99)
        interrupt(X, 2, 3, output=out)
    with pytest.raises(InputError, match=r"checkpoint .* version 99"):
        resume(X, 2, output=out)


def test_a_full_disk_keeps_the_last_checkpoint(X, out, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_up(progress):
        if progress.iteration == 3:
            patch.setattr(os, "fsync", full)

    monkeypatch.setattr(output, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    with monkeypatch.context() as patch, pytest.raises(JobError, match=r"fit\.zarr: No space left"):
        factorize(X, 2, output=out, progress=fill_up)
    assert sorted(path.name for path in out.iterdir()) == ["checkpoint.npz", "zarr.json"]
    fit, iterations = resume(X, 2, output=out)
    assert iterations[0] == 4
    assert_same_fit(fit, factorize(X, 2))


@pytest.mark.parametrize("fault", ["corrupt", "gone"])
def test_a_broken_input_keeps_the_last_checkpoint(X, tmp_path, out, fault):
    source = store(tmp_path / "x.zarr", X)
    interrupt(source, 2, 3, output=out)
    if fault == "corrupt":
        Path(source, "c", "1", "0").write_bytes(b"garbage")
    else:
        shutil.rmtree(source)
    with pytest.raises((JobError, InputError), match=r"x\.zarr"):
        resume(source, 2, output=out)
    fit, iterations = resume(store(source, X), 2, output=out)
    assert iterations[0] == 4
    assert_same_fit(fit, factorize(X, 2))


def test_a_second_job_on_the_same_output_is_refused_and_harms_nothing(X, out):
    refused = []

    def intrude(progress):
        if progress.iteration == 2:
            for flags in ({}, {"resume": True}, {"overwrite": True}):
                with pytest.raises(InputError, match="another job is writing") as caught:
                    factorize(X, 1, output=out, **flags)
                refused.append(caught)

    factorize(X, 2, output=out, progress=intrude)
    assert len(refused) == 3
    assert_same_fit(load(out), factorize(X, 2))


def test_input_checkpoints_result_and_export_on_s3(X, bucket):  # noqa: F811
    source, out = store(f"{bucket}/x.zarr", X), f"{bucket}/fit.zarr"
    interrupt(source, 2, 3, output=out)
    with pytest.raises(InputError, match="is unfinished"):
        load(out)
    assert resume(source, 2, output=out)[1][0] == 4
    fit = factorize(X, 2)
    assert_same_fit(load(out), fit)
    load(out).export(f"{bucket}/residual.zarr", "residual")
    exported = distl1.read(f"{bucket}/residual.zarr").read(slice(None), slice(None))[0]
    np.testing.assert_equal(exported, np.asarray(fit.residual()))
    factorize(source, 1, output=out, overwrite=True)
    assert load(out).rank == 1
    for target, message in [
        (out, "overwrite=True"),
        (f"{source}/fit", "overlaps"),
        (f"{bucket}/residual.zarr", "no distl1 result"),
        (f"{bucket}-absent/fit.zarr", "bucket does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            factorize(source, 2, output=target)
