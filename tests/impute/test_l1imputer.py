import doctest
import pickle

import numpy as np
import pandas as pd
from sklearn.utils.estimator_checks import parametrize_with_checks

import distl1.impute.imputer
from distl1 import L1Imputer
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
