import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import distl1
from tests.helpers import store
from tests.problems import error

PAPERS_ERROR = 0.0312


@pytest.mark.parametrize(("masked", "stride"), [(False, 1), (True, 5)])
def test_faces_with_dead_pixels_on_two_workers(real_data, tmp_path, out, masked, stride):
    files = sorted((real_data / "faces").rglob("*E[+-]??.pgm"))
    clean = np.column_stack([np.asarray(Image.open(file)).ravel() for file in files])
    assert clean.shape == (32256, 256)
    clean = clean[::stride]
    rng = np.random.default_rng(0)
    dead = rng.choice(np.array([0, 255], np.uint8), clean.shape)
    X = np.where(rng.random(clean.shape) < 0.2, dead, clean)
    W = rng.random(X.shape) >= 0.1 if masked else None
    source = store(tmp_path / "faces.zarr", X, (4096, 64), W)
    command = ["fit", source, "--rank", "20", "--workers", "2", "-o", out, "--json"]
    summary = json.loads(subprocess.check_output([sys.executable, "-m", "distl1", *command]))
    assert summary["observed"] == (W.sum() if masked else X.size)
    assert error(distl1.load(out).reconstruct(), clean.astype(float)) < PAPERS_ERROR
