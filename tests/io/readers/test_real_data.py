import numpy as np
import pytest
import scipy.io
import xarray as xr
from PIL import Image

from distl1.core.errors import InputWarning
from distl1.io.readers import open_source
from tests.sources import columns, read, restored, same


def test_faces(real_data):
    files = sorted(map(str, real_data.glob("faces/*/*E[+-]??.pgm")))
    matrix = read(real_data / "faces/*/*E[+-]??.pgm")
    assert matrix.shape == (32256, 256)
    same(matrix, columns([np.asarray(Image.open(file)) for file in files]))
    with pytest.warns(InputWarning, match=r"skipped 4 of 264.*\.info"):
        assert open_source(real_data / "faces").shape == (32256, 260)


@pytest.mark.parametrize("name", ["dino", "dino_trimmed", "giraffe"])
def test_tracks(real_data, name):
    stored = scipy.io.loadmat(path := real_data / "tracks" / f"{name}.mat")
    same(read(path), np.where(stored["W"], stored["M"], np.nan))


def test_tracks_as_text(real_data):
    stored = np.loadtxt(path := real_data / "tracks/viff.xy")
    with pytest.warns(InputWarning, match="delimiter that ends every row"):  # a tab
        same(read(path, missing=-1), np.where(stored == -1, np.nan, stored))


def test_video(real_data):
    source = open_source(real_data / "video/shop.avi")
    assert source.layout.shape == (157, 144, 192, 3)  # Its header promises 158.
    last = source.read(slice(None), slice(150, None))[0]
    same(last, source.read(slice(None), slice(None))[0][:, 150:])


def test_ocean(real_data):
    source = open_source(path := real_data / "ocean/alboranSST_small.nc")
    assert source.shape == (201 * 301, 10)
    xr.testing.assert_identical(restored(source), xr.load_dataset(path)["SST"])
