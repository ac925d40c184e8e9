import doctest
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import distl1.impute.imputer
from distl1 import L1Imputer
from tests.impute.frames import animals, hidden
from tests.problems import table


@parametrize_with_checks([L1Imputer()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_example_in_the_docstring():
    assert doctest.testmod(distl1.impute.imputer).failed == 0


def test_it_fills_as_fill_does_and_new_samples_as_well():
    X, truth = table(400)
    imputer = pickle.loads(pickle.dumps(L1Imputer().fit(X[:300])))
    np.testing.assert_allclose(imputer.transform(X[:300]), distl1.fill(X[:300]))
    misses = abs(imputer.transform(X) - truth) / truth.std(axis=0)
    assert misses[300:].mean() < 1.3 * misses[:300].mean()
    assert imputer.held_out_["fill"] < imputer.held_out_["median"]


def test_an_empty_sample_gets_the_typical_one_and_frames_keep_their_names():
    frame = pd.DataFrame(table()[0], columns=list("abcdef"))
    imputer = L1Imputer().set_output(transform="pandas").fit(frame)
    typical = imputer.transform(frame[:1] * np.nan).iloc[0]
    assert ((frame.quantile(0.2) < typical) & (typical < frame.quantile(0.8))).all()


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
def test_a_frame_with_categories_is_filled_also_one_row_at_a_time(library):
    truth = animals().drop(columns="name")
    X, gaps = hidden(truth, ["mass", "species"])
    imputer = L1Imputer().fit(library(X[:200]))
    filled = pd.DataFrame(dict(zip(X, imputer.transform(library(X)).to_numpy().T, strict=True)))
    assert filled.notna().all().all()
    assert abs(filled.mass - truth.mass)[~gaps.species].max() < 10
    assert (filled.species == truth.species)[gaps.species & ~gaps.mass].mean() > 0.8
    row = gaps.species.argmax()
    assert imputer.transform(library(X[row : row + 1]))["species"].item() == filled.species[row]


@pytest.mark.parametrize("with_text", [False, True])
def test_a_feature_that_was_empty_becomes_zero_or_is_dropped(with_text):
    X = hidden(animals(60), ["mass"])[0].assign(age=np.nan)[
        ["age", "mass", "species"][: 2 + with_text]
    ]
    with pytest.warns(distl1.InputWarning, match="features have nothing observed: their gaps"):
        kept = L1Imputer().set_output(transform="pandas").fit_transform(X)
    with pytest.warns(distl1.InputWarning, match="they are dropped"):
        imputer = L1Imputer(keep_empty_features=False).set_output(transform="pandas").fit(X)
    assert (kept.pop("age") == 0).all() and kept.notna().all().all()
    pd.testing.assert_frame_equal(imputer.transform(X), kept)
