import re
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import distl1
from distl1 import demo
from distl1.demo import scene
from distl1.demo.picture import CAPTION_HEIGHT, GAP

EXTRAS = "PIL matplotlib pandas xarray sklearn h5py netCDF4 tifffile av IPython"


@pytest.fixture(scope="module")
def second_run(tmp_path_factory):
    """The demo over the remains of an earlier one, where no process can import an extra."""
    home = tmp_path_factory.mktemp("demo")
    (home / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({EXTRAS.split()}))"
    )
    folder = home / "distl1-demo"
    demo._claim(folder)
    distl1.factorize(np.ones((4, 4)), 1, output=folder / demo.FIT)
    demo._store(folder / demo.FRAMES, X=np.ones((2, 2, 2, 3)))
    (folder / demo.PICTURE).write_text("old")
    (folder / "notes.txt").write_text("mine")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(home), prepend=":")
        command = [sys.executable, "-m", "distl1", "demo"]
        done = subprocess.run(command, cwd=home, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, done


def test_the_demo_beats_svd_and_draws_its_own_fit_without_extras(second_run):
    folder, done = second_run
    errors = dict(re.findall(r"^  (SVD|distl1) +(\S+)$", done.stdout, re.MULTILINE))
    assert float(errors["distl1"]) < 1e-4 < 1e-2 < float(errors["SVD"])
    assert "objective" in done.stderr
    assert "Warning" not in done.stderr
    assert (folder / "notes.txt").read_text() == "mine"

    fit = distl1.load(folder / demo.FIT)
    sheet = np.asarray(Image.open(folder / demo.PICTURE), float)
    first_row = sheet[CAPTION_HEIGHT:][: scene.HEIGHT, GAP:]
    before, _, after, truth = (part[:, : scene.WIDTH] for part in np.hsplit(first_row, 4))
    np.testing.assert_allclose(after, np.clip(fit.reconstruct()[0], 0, 255), atol=0.51)
    assert abs(after - truth).mean() < 1 < 20 < abs(before - truth).mean()
    assert fit.column_counts.max() < fit.shape[0]  # Every frame has holes, and they were masked.


def test_the_demo_replaces_nothing_that_it_did_not_write(tmp_path):
    (tmp_path / demo.PICTURE).write_text("mine")
    with pytest.raises(distl1.InputError, match="not from an earlier demo"):
        demo.run(tmp_path)
    with pytest.raises(distl1.InputError, match="cannot write into"):
        demo.run(tmp_path / demo.PICTURE)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
