import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import distl1
from distl1 import L1PCA
from tests.problems import corrupted, error


@pytest.fixture(scope="module")
def problem():
    X, truth = corrupted((150, 60), 3, missing=0.1)
    levels = np.linspace(-50, 50, 60)
    return X + levels, truth + levels


@pytest.fixture(scope="module")
def model(problem):
    return L1PCA(3).fit(problem[0][:100])


def test_check_estimator():
    results = estimator_checks.check_estimator(L1PCA(), on_skip=None)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # Skipped unless SCIPY_ARRAY_API is set.
    assert len(results) > 40


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_feature_names(check):
    check("L1PCA", L1PCA())


def test_unseen_samples_are_repaired(problem, model):
    X, truth = (part[100:] for part in problem)
    assert error(model.inverse_transform(model.transform(X)), truth) < 1e-10


def test_the_axes_are_those_that_pca_finds_in_the_clean_data(problem, model):
    X, truth = (part[:100] for part in problem)
    pca = PCA(3).fit(truth)
    np.testing.assert_allclose(model.components_, pca.components_, atol=1e-5)
    np.testing.assert_allclose(model.singular_values_, pca.singular_values_, rtol=1e-5)
    np.testing.assert_allclose(model.center_, pca.mean_, atol=1e-4)
    np.testing.assert_allclose(model.transform(X), pca.transform(truth), atol=1e-3)


def test_a_grid_search_and_auto_find_the_rank():
    X, _ = corrupted((150, 50), 3, missing=0.1, noise=0.1)
    search = GridSearchCV(L1PCA(), {"n_components": [1, 3, 8]}, cv=2).fit(X)
    assert search.best_params_ == {"n_components": 3}
    assert L1PCA("auto").fit(X).n_components_ == 3


def test_a_pipeline_predicts_from_damaged_tables(problem):
    X, target = pd.DataFrame(problem[0]).add_prefix("sensor"), problem[1][:, :5].sum(axis=1)
    pipeline = make_pipeline(L1PCA(3), LinearRegression()).set_output(transform="pandas")
    assert pipeline.fit(X[:100], target[:100]).score(X[100:], target[100:]) > 0.9999
    assert list(pipeline[:-1].transform(X)) == ["l1pca0", "l1pca1", "l1pca2"]


def test_a_masked_entry_is_missing(problem, model):
    X = problem[0][:5].copy()
    X[:, 20:] = np.nan
    masked = np.ma.array(np.nan_to_num(X, nan=7), mask=np.isnan(X))
    np.testing.assert_array_equal(model.transform(masked), model.transform(X))


@pytest.mark.parametrize("center", [True, False])
def test_an_empty_feature_stays_nan_and_an_empty_sample_sits_at_the_origin(center):
    X, truth = corrupted()
    X[:, 4] = X[9] = np.nan
    with pytest.warns(distl1.InputWarning) as caught:
        model = L1PCA(3, center=center).fit(X)
    counts = [str(warning.message).partition(" have")[0] for warning in caught]
    assert counts == ["1 of 120 samples", "1 of 80 features"]
    coordinates = model.transform(X)
    repaired = model.inverse_transform(coordinates)
    assert not coordinates[9].any()
    assert not model.transform(X[9:10]).any()
    assert np.isnan(repaired[:, 4]).all()
    assert error(repaired[10:, 5:], truth[10:, 5:]) < 1e-10
    assert np.isfinite(model.score(X))


def test_a_pickled_model_holds_no_training_data(problem, model):
    X = problem[0][:100]
    stored = pickle.dumps(model)
    assert len(stored) < X.nbytes / 2
    np.testing.assert_array_equal(pickle.loads(stored).transform(X), model.transform(X))


@pytest.mark.parametrize("category", [ConvergenceWarning, distl1.ConvergenceWarning])
def test_max_iter_warns_in_both_libraries_terms(problem, category):
    with pytest.warns(category) as caught:
        L1PCA(3, max_iter=1).fit(problem[0])
    assert len(caught) == 1


@pytest.mark.parametrize(
    "setting", [{"n_components": 61}, {"n_components": 0.9}, {"center": "rows"}, {"method": "l2"}]
)
def test_a_bad_parameter_is_named(problem, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        L1PCA(**setting).fit(problem[0])


def test_scikit_learn_is_optional():
    script = "import sys; sys.modules['sklearn'] = None; import distl1; print('ok'); distl1.L1PCA"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "ok\n"
    assert "'sklearn' extra" in done.stderr
