"""checkpoints-v1.zip holds unfinished fits of X, each stopped in the phase that names it.

stores-v2.zip holds a result, an unfinished fit and an unfinished fill of GAPPY.
stores-v3.zip holds a result of `long_matrix`, and a fit of it stopped after its first pass.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distl1
from distl1.core import blocks
from tests.helpers import resume

ROWS, COLUMNS = np.arange(40.0)[:, None], np.arange(30.0)
CLEAN = (ROWS % 7 - 3) * (COLUMNS % 5 - 2) + (ROWS % 3 + 1) * (COLUMNS % 4 + 1)
X = np.where((ROWS * ROWS + 3 * COLUMNS) % 17 == 0, 99.0, CLEAN)
JOBS = {
    "anneal": {"rank": 2, "center": "rows"},
    "sweep": {"rank": 2, "method": "dc"},
    "select": {"rank": "auto"},
    "chosen": {"rank": "auto"},
    "start": {"rank": 2},
}
GAPPY = np.where((ROWS == 9) | ((ROWS + 2 * COLUMNS) % 11 == 0), np.nan, X)
JOBS_2 = {"rank": "auto", "center": "both", "scale": "columns", "time": "rows", "bounds": (-9, 99)}


@pytest.mark.parametrize("phase", JOBS)
def test_a_checkpoint_of_version_1_goes_on(phase, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("checkpoints-v1.zip"), tmp_path)
    fit, iterations = resume(X, output=tmp_path / phase, **JOBS[phase])
    assert iterations[0] == (1 if phase in ("select", "start") else 4)  # A choice starts again.
    assert phase != "chosen" or len({trial.ridge for trial in fit.rank_curve}) > 1
    np.testing.assert_allclose(fit.reconstruct(), CLEAN, atol=1e-3)


def test_the_stores_of_version_2_open_and_go_on(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("stores-v2.zip"), tmp_path)
    loaded = distl1.load(tmp_path / "result", source=GAPPY)
    assert (loaded.center, loaded.scale, len(loaded.rank_curve)) == ("both", "columns", 6)
    assert loaded.held_out["fit"] < loaded.held_out["interpolation"]
    resumed, iterations = resume(GAPPY, output=tmp_path / "anneal", **JOBS_2)
    assert iterations[0] == 4

    phases = []
    options = {"resume": True, "progress": lambda at: phases.append(at.phase)}
    distl1.fill(GAPPY, "rows", output=tmp_path / "filled.npy", **options)
    assert "learn" not in phases

    expected = CLEAN.copy()
    expected[9] = (CLEAN[8] + CLEAN[10]) / 2
    for fit in (loaded, resumed):
        np.testing.assert_allclose(fit.repair(), expected, atol=1e-3)
    gaps = np.isnan(GAPPY)
    np.testing.assert_allclose(np.load(tmp_path / "filled.npy")[gaps], expected[gaps], atol=1e-3)


JOBS_3 = {"rank": 1, "method": "l1", "nonnegative": True}


def long_matrix():
    rows, columns = np.arange(4096.0)[:, None], np.arange(1024.0)
    clean = (rows % 7 + 1) * (columns % 5 + 1)
    return np.where((rows * rows + 3 * columns) % 17 == 0, 99.0, clean), clean


def test_the_stores_of_version_3_open_and_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "SMALL_FACTOR", 0)
    shutil.unpack_archive(Path(__file__).with_name("stores-v3.zip"), tmp_path)
    long, clean = long_matrix()
    resumed, iterations = resume(long, output=tmp_path / "pass", **JOBS_3)
    assert len(iterations) == 1
    for fit in (distl1.load(tmp_path / "result"), resumed):
        np.testing.assert_allclose(fit.U @ fit.V.T, clean, atol=1e-9)
        assert fit.summary()["observed"] == fit.row_counts.sum() == clean.size


def test_a_stopped_fill_of_version_4_goes_on_with_its_stored_stages(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("fill-checkpoint-v4.zip"), tmp_path)
    monkeypatch.delattr("distl1.impute.model.preparing.prepare")
    stored = np.load(tmp_path / "series.npz")
    distl1.fill(stored["X"], "rows", output=tmp_path / "series.npy", resume=True)
    np.testing.assert_allclose(np.load(tmp_path / "series.npy"), stored["filled"], atol=1e-6)
