"""checkpoints-v1.zip holds unfinished fits of X, each stopped in the phase that names it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.api.helpers import resume

ROWS, COLUMNS = np.arange(40.0)[:, None], np.arange(30.0)
CLEAN = (ROWS % 7 - 3) * (COLUMNS % 5 - 2) + (ROWS % 3 + 1) * (COLUMNS % 4 + 1)
X = np.where((ROWS * ROWS + 3 * COLUMNS) % 17 == 0, 99.0, CLEAN)
JOBS = {
    "anneal": {"rank": 2, "center": "rows"},
    "sweep": {"rank": 2, "method": "dc"},
    "select": {"rank": "auto"},
}


@pytest.mark.parametrize("phase", JOBS)
def test_a_checkpoint_of_version_1_goes_on(phase, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("checkpoints-v1.zip"), tmp_path)
    fit, iterations = resume(X, output=tmp_path / phase, **JOBS[phase])
    assert iterations[0] == 4
    np.testing.assert_allclose(fit.reconstruct(), CLEAN, atol=1e-3)
