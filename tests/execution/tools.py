"""Small kernels and helpers that exercise the engines without any of the mathematics."""

import contextlib
import os
import time
import weakref
from pathlib import Path

import numpy as np
import zarr

from distl1.execution import open_engine
from distl1.execution.panel_plan import make_plan
from distl1.io.readers import open_source

_seen = weakref.WeakValueDictionary()


def plan_for(source, rank=2, **options):
    return make_plan(
        source,
        rank,
        task_bytes=lambda lines, length, rank: 8 * rank * (lines + length),
        driver_bytes=lambda shape, rank: 16 * rank * sum(shape),
        **options,
    )


@contextlib.contextmanager
def engine_for(X, mask=None, *, client=None, progress=None, cancel=None, keep_as=None, **options):
    source = open_source(X, mask)
    shared = {"client": client, "cancel": cancel, "keep_as": keep_as and str(keep_as)}
    plan = plan_for(source, **shared, **options)
    with open_engine(source, plan, progress=progress, **shared) as engine:
        engine.plan = plan
        yield engine


def matrix(shape=(203, 150), seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    X = rng.uniform(1, 100, shape).astype(dtype)
    if X.dtype.kind == "f":
        X[rng.random(shape) < 0.1] = np.nan
    return X


def store(path, X, chunks, **options):
    zarr.create_array(str(path), data=X, chunks=chunks, **options)
    return str(path)


def contents(panel, own, fixed):
    assert panel.values.flags.carray
    weights = np.ones_like(panel.values) if panel.weights is None else panel.weights
    return panel.values.T, np.where(np.isnan(panel.values), 0, weights).T


def assert_holds(engine, X, W=None):
    """Both sides give exactly this matrix and these weights."""
    W = np.where(np.isnan(X), 0, 1 if W is None else W)
    for side, turn in (("rows", np.transpose), ("columns", np.asarray)):
        values, weights = engine.map(side, contents, None, None)
        np.testing.assert_array_equal(turn(values), np.where(W > 0, X, np.nan))
        np.testing.assert_array_equal(turn(weights), W)


def product(panel, own, fixed, scale=1):
    assert fixed.flags.carray
    return (own + scale * fixed @ np.nan_to_num(panel.values).T,)


def whereabouts(panel, own, fixed):
    """Each panel's process, and whether it has just been read."""
    fresh = _seen.get(id(panel.values)) is not panel.values
    _seen[id(panel.values)] = panel.values
    return np.array([os.getpid()]), np.array([fresh])


def gated(panel, own, fixed, folder):
    """Say that this process is in mid-step, and go on once the test opens the gate."""
    Path(folder, f"{os.getpid()}.pid").touch()
    until(Path(folder, "open").exists)
    return product(panel, own, fixed)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def idle(client):
    """Nothing of any job is left on the scheduler or on a worker."""
    tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    return not tasks and not any(client.run(lambda dask_worker: len(dask_worker.data)).values())
