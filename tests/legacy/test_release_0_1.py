"""pickles-0.1.zip holds an `L1PCA` of X, a centred fit of X as a frame, and 0.1's answers."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("pickles-0.1.zip"), tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_pickled_l1pca_fits_as_well_as_it_did(folder):
    pca = pickle.loads((folder / "pca.pickle").read_bytes())
    with np.load(folder / "answers.npz") as answers:
        X, scores = answers["X"], answers["scores"]
    # Release 0.2 changed the solver of one line, so the scores agree only in how well they fit.
    then, now = (np.nansum(abs(X - pca.inverse_transform(it))) for it in (scores, pca.transform(X)))
    assert now == pytest.approx(then, rel=1e-3)
    np.testing.assert_allclose(pca.inverse_transform(scores)[:3], X[:3], atol=0.3)


def test_a_pickled_fit_gives_its_answers(folder):
    fit = pickle.loads((folder / "fit.pickle").read_bytes())
    with np.load(folder / "answers.npz") as answers:
        np.testing.assert_allclose(fit.impute(), answers["imputed"])
        np.testing.assert_allclose(fit.residual(), answers["residual"], atol=1e-12)
    assert list(fit.impute(labelled=True)) == list("abcdefgh")
