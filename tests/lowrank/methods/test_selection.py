import json
from dataclasses import asdict, replace

import numpy as np
import pytest
import scipy.optimize

import distl1
from distl1.core.options.model import Settings
from distl1.core.panels import Panel, join
from distl1.lowrank import methods
from tests.problems import corrupted


def test_auto_finds_the_true_rank():
    found = 0
    for seed in range(20):
        rank = 1 + seed % 10
        X, _ = corrupted((200, 150), rank, missing=0.2, noise=0.05, seed=seed)
        found += distl1.factorize(X, "auto").rank == rank
    assert found >= 19


@pytest.mark.parametrize("seed", [2, 5, 7])
def test_further_folds_reveal_components_that_noise_hides_in_one(seed):
    rng = np.random.default_rng(seed)
    U, V = rng.normal(size=(400, 3)), rng.normal(size=(200, 3))
    X = 3 + (U * [0.6, 0.5, 0.5]) @ V.T + rng.normal(size=(400, 200))
    X[rng.random(X.shape) >= 0.15] = np.nan
    assert distl1.factorize(X, "auto", center="both").rank == 3


def test_auto_on_exact_data_keeps_its_curve_and_a_given_ridge():
    X, _ = corrupted(rank=4)
    fit = distl1.factorize(X, "auto", ridge=0.5)
    assert (fit.rank, fit.ridge) == (4, 0.5)
    errors = {trial.rank: trial.error for trial in fit.rank_curve}
    assert errors[1] > errors[2] > errors[3] > errors[4] == pytest.approx(errors[5])


def test_transform_reaches_the_linear_programs_optimum():
    X, _ = corrupted((60, 50), noise=0.3, missing=0.1)
    fit = distl1.factorize(X[:, :40], 3)
    for x, found in zip(X[:, 40:].T, fit.transform(X[:, 40:]), strict=True):
        U, x = fit.U[~np.isnan(x)], x[~np.isnan(x)]
        dual = scipy.optimize.linprog(-x, A_eq=U.T, b_eq=np.zeros(3), bounds=(-1, 1))
        assert np.abs(x - U @ found).sum() == pytest.approx(-dual.fun, rel=2e-4)


class CutEngine:
    """The plainest engine: panels of `size` lines, one after another."""

    sparse = False

    def __init__(self, X, size):
        self.shape, self.size, self.lines = X.shape, size, {"rows": X, "columns": X.T}

    def each(self, function, items):
        return list(map(function, items))

    def map(self, side, kernel, own, fixed, *options):
        outputs = []
        for at in range(0, len(self.lines[side]), self.size):
            cut = slice(at, at + self.size)
            panel = Panel(side, at, self.lines[side][cut], None)
            outputs.append(kernel(panel, None if own is None else own[:, cut], fixed, *options))
        return join(outputs)


def run(*arguments):
    snapshots, steps = [], methods.solve(*arguments)
    while True:
        try:
            snapshots.append(next(steps))
        except StopIteration as stop:
            return snapshots, stop.value


@pytest.mark.parametrize(
    "settings",
    [
        Settings(3),
        Settings(3, "l1", center="rows"),
        Settings(3, "dc", 0.1),
        Settings("auto"),
        Settings(3, center="auto", scale="rows"),
    ],
)
def test_any_snapshot_resumes_to_the_same_bits_on_other_panels(settings):
    X, _ = corrupted((70, 45), 2, missing=0.2, noise=0.05)
    snapshots, whole = run(CutEngine(X, 100), settings)
    stride = max(1, len(snapshots) // 12)
    for snapshot in [*snapshots[:4], *snapshots[4::stride], *snapshots[-3:]]:
        notes = json.loads(json.dumps(snapshot.notes, allow_nan=False))
        _, resumed = run(CutEngine(X, 33), settings, None, replace(snapshot, notes=notes))
        np.testing.assert_equal(asdict(resumed), asdict(whole))
