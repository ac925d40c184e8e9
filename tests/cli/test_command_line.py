import contextlib
import json
import os
import pty
import signal
import socket
import subprocess
import sys
import time
import warnings

import dask
import distributed  # noqa: F401  Imported inside `dask.config.set`, it would lose its defaults.
import numpy as np
import psutil
import pytest

import distl1
from tests.helpers import assert_same_fit, files_in, interrupt, resume, run, store
from tests.problems import corrupted

COMMAND = [sys.executable, "-m", "distl1"]


@pytest.fixture
def source(X, tmp_path):
    return store(tmp_path / "x.zarr", X)


def test_fit_then_info(capsys, X, source, out):
    code, text, log = run(capsys, "fit", source, "--rank", 2, "-o", out, "--json")
    assert code == 0 and "objective" in log and "\x1b" not in log and "\r" not in log
    assert_same_fit(distl1.load(out), distl1.factorize(X, 2))
    summary = json.loads(text)
    assert (summary["shape"], summary["rank"], summary["converged"]) == ([60, 40], 2, True)
    assert summary["objective"] == distl1.load(out).objective
    assert json.loads(run(capsys, "info", out, "--json")[1]) == summary
    assert "60 x 40" in run(capsys, "info", out)[1]
    assert json.loads(run(capsys, "info", source, "--json")[1])["chunks"] == [32, 32]


def test_info_takes_the_read_options_that_its_errors_name(capsys, X, tmp_path):
    np.savez(tmp_path / "x.npz", a=X, b=X[:9])
    assert "--variable" in run(capsys, "info", tmp_path / "x.npz")[2]
    text = run(capsys, "info", tmp_path / "x.npz", "--variable=b", "--sample-dim=0", "--json")[1]
    assert json.loads(text)["shape"] == [40, 9]


def test_every_setting_reaches_the_fit(capsys, X, tmp_path, out):
    W = np.random.default_rng(1).random(X.shape)
    np.savez(tmp_path / "x.npz", a=np.nan_to_num(X, nan=-1), b=X)
    np.save(tmp_path / "w.npy", W)
    options = {"method": "dc", "ridge": 0.5, "center": "rows", "seed": 4, "max_iter": 2, "tol": 0.0}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--variable=a", "--missing", "-1", "--sample-dim=0", "--mask", tmp_path / "w.npy"]
    code, _, log = run(capsys, "fit", tmp_path / "x.npz", "--rank=2", "-o", out, *flags)
    assert code == 0
    assert log.splitlines()[-1].startswith("distl1: warning: the fit had not converged")
    with pytest.warns(distl1.ConvergenceWarning):
        expected = distl1.factorize(X.T, 2, mask=W.T, **options)
    assert_same_fit(distl1.load(out), expected)
    assert distl1.load(out).settings == expected.settings


def test_info_on_an_unfinished_fit_and_resume(capsys, source, out):
    interrupt(source, "auto", 1, output=out)
    summary = json.loads(run(capsys, "info", out, "--json")[1])
    assert (summary["state"], summary["phase"], summary["rank"]) == ("unfinished", "select", "auto")
    assert run(capsys, "fit", source, "--rank=auto", "-o", out, "--resume")[0] == 0
    assert run(capsys, "fit", source, "--rank=1", "-o", out, "--overwrite")[0] == 0
    assert distl1.load(out).rank == 1


def test_a_dry_run_prints_the_plan_and_writes_nothing(capsys, source, tmp_path, out):
    code, text, _ = run(capsys, "fit", source, "--rank=2", "--dry-run", "-o", out)
    assert code == 0 and "peak memory" in text and not out.exists()
    flags = "--rank=2", "--dry-run", "--json", "--memory-limit=1GiB"
    assert json.loads(run(capsys, "fit", source, *flags)[1])["memory_limit"] == 2**30
    assert run(capsys, "fit", source, "--rank=2", "--dry-run", "-o", tmp_path)[0] == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit x.zarr --rank 99 -o o.zarr --workers 2", "from 1 to 40"),
        ("fit x.zarr --rank two -o o.zarr", "whole number or 'auto'"),
        ("fit x.zarr -o o.zarr", "--rank"),
        ("fit x.zarr --rank 2", "--output"),
        ("fit x.zarr --rank 2 -o o.zarr --seed x", "--seed"),
        ("fit x.zarr --rank 2 -o o.zarr --memory-limit lots", "lots"),
        ("fit x.zarr --rank 2 -o o.zarr --scratch o.zarr/tmp", "inside the output"),
        ("fit x.zarr --rank 2 -o x.zarr --overwrite", "overlaps"),
        ("fit x.zarr --rank 2 -o file/o.zarr", "cannot write to"),
        ("fit absent\x1b[2J.zarr --rank 2 -o o.zarr", "absent"),
        ("info absent.zarr", "absent.zarr"),
        ("export x.zarr o.zarr", "no distl1 result"),
        ("fti", "fti"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(
    capsys, source, tmp_path, monkeypatch, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    code, text, log = run(capsys, *arguments.split())
    assert (code, text) == (2, "")
    assert log.startswith("distl1: error: ") and cause in log and log[:-1].isprintable()
    assert not (tmp_path / "o.zarr").exists()


def test_an_unreachable_scheduler_leaves_the_checkpoint(capsys, source, out):
    interrupt(source, 2, 3, output=out)
    before = files_in(out)
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        flags = "--resume", "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        code, _, log = run(capsys, "fit", source, "--rank=2", "-o", out, *flags)
    assert code == 1 and "cannot reach" in log and log.count("\n") == 1
    assert files_in(out) == before


def test_export(capsys, X, source, tmp_path, out):
    fit = distl1.factorize(X, 2, output=out)
    target = tmp_path / "view.zarr"
    assert "--source" in run(capsys, "export", out, target, "--what=imputed")[2]
    for flags, view in [
        ([], fit.reconstruct()),
        (["--what=imputed"], fit.impute()),
        (["--what=residual"], fit.residual()),
        (["--what=outliers", "--threshold=20"], fit.outliers(20)),
    ]:
        assert run(capsys, "export", out, target, "--source", source, "--overwrite", *flags)[0] == 0
        written = distl1.read(target).read(slice(None), slice(None))[0]
        np.testing.assert_equal(written, np.asarray(view))
    assert run(capsys, "export", out, target)[0] == 2


def test_help_and_version(capsys):
    assert "export" in run(capsys)[1]
    assert "--rank" in run(capsys, "fit", "-h")[1]
    assert run(capsys, "--version")[:2] == (0, f"distl1 {distl1.__version__}\n")


def test_a_terminal_gets_a_bar_with_the_objective(source, out):
    screen, terminal = pty.openpty()
    command = [*COMMAND, "fit", source, "--rank=2", "-o", out, "--json"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as fit:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", buffering=0) as stream:
            while piece := stream.read(4096):
                shown += piece
        assert json.loads(fit.stdout.read())["rank"] == 2
    assert b"objective" in shown and b"\x1b[" in shown


def test_ctrl_c_while_the_workers_start(tmp_path, out):
    source = store(tmp_path / "x.zarr", corrupted(noise=0.1)[0])
    command = [*COMMAND, "fit", source, "--rank=3", "-o", out, "--workers=1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as fit:
        while fit.poll() is None and len(psutil.Process(fit.pid).children()) < 2:
            time.sleep(0.005)  # The first child is the tracker of multiprocessing.
        os.killpg(fit.pid, signal.SIGINT)
        log = fit.stderr.read()
    assert (fit.returncode, log) == (130, "distl1: error: stopped by SIGINT\n")


def test_ctrl_c_stops_a_fit_and_its_workers(tmp_path, out):
    source = store(tmp_path / "x.zarr", corrupted((400, 300), 8, noise=0.1)[0], (100, 100))
    options = {"method": "dc", "tol": 0.0, "max_iter": 25}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    command = [*COMMAND, "fit", source, "--rank=8", "-o", out, "--workers=2", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as fit:
        for line in fit.stderr:
            print(line, end="")
            if "iteration" in line:
                break
        children = psutil.Process(fit.pid).children(recursive=True)
        os.killpg(fit.pid, signal.SIGINT)
        log = fit.stderr.read()
    assert fit.returncode == 130
    assert "Traceback" not in log and log.endswith("stopped by SIGINT\n")
    assert len(children) >= 2
    deadline = time.monotonic() + 60
    for child in children:
        with contextlib.suppress(psutil.NoSuchProcess):
            while child.status() != psutil.STATUS_ZOMBIE:  # A container may never reap it.
                assert time.monotonic() < deadline
                time.sleep(0.01)
    with warnings.catch_warnings(action="ignore", category=distl1.ConvergenceWarning):
        resumed, iterations = resume(source, 8, output=out, **options)
        assert_same_fit(resumed, distl1.factorize(source, 8, **options))
    assert iterations[0] > 1
