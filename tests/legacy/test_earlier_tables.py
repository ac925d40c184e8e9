"""tables-0.1.zip holds tables that are now read otherwise, each with release 0.1's fit of it."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from distl1 import InputError, load

pytestmark = pytest.mark.filterwarnings("error:this is not the input")
nan = np.nan
FITTED = {
    "spaced.csv": [[1, 2000.39], [2, 2001.36], [4, 2003.43]],
    "words.csv": [[1.5, 9.1], [0.2, 3.3], [3.7, 7.2], [2.1, 5]],
    "words-without-header.csv": [[1.5, 9.1], [0.2, 3.3], [3.7, 7.2], [2.1, 5], [2.2, 5.5]],
    "second-header.csv": [[1, 2, 1, 2], [5, 6, 7, 8.5], [2, 3.5, 4, 5]],
    "counted-rows.csv": [[0, 1.5, 2, 3, 4], [1, 5, 6, 7, 8.5], [2, 2, 3.5, 4, 5]],
    "dates.csv": [[1, 2], [2, 4], [3, nan]],
    "annotated.h5ad": [[1, 2], [2, 4], [3, 7], [4, 8]],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    shutil.unpack_archive(Path(__file__).with_name("tables-0.1.zip"), folder)
    return folder


@pytest.mark.filterwarnings("ignore:line ")
@pytest.mark.parametrize("name", FITTED)
def test_the_views_show_the_matrix_that_was_fitted(folder, name):
    fit = load((folder / name).with_suffix(".zarr"), source=folder / name)
    np.testing.assert_allclose(fit.residual() + fit.reconstruct(), FITTED[name])


def test_a_frame_whose_id_was_fitted(folder):
    frame = pd.DataFrame({"id": [7, 3, 5], "a": [1.5, 2, 3], "b": [3, 4, 6.0]})
    filled = load(folder / "frame.zarr", source=frame).impute(labelled=True)
    pd.testing.assert_frame_equal(filled, frame.astype(float))


def test_another_table_is_still_refused(folder):
    with pytest.raises(InputError, match=r"a \(4, 2\) matrix, but this input is \(3, 2\)"):
        load(folder / "words.zarr", source=folder / "dates.csv")
