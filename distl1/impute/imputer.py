"""`L1Imputer`: `fill` as a scikit-learn transformer, with samples in rows."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from distl1.core import errors
from distl1.core.bounds import Bounds
from distl1.core.estimator_input import seed_of, validated
from distl1.core.geometry import Geometry
from distl1.core.in_memory import ArrayEngine
from distl1.core.options import Settings
from distl1.core.options.checks import conform
from distl1.execution.limits import serial_blas
from distl1.impute.model.options import ModelOptions
from distl1.impute.model.preparing import prepare

errors.require("sklearn", "sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402


class L1Imputer(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):
    """Fill each sample's NaN from its other features, undisturbed by gross outliers.

    It chooses its model as `distl1.fill` does. Like `KNNImputer`, it keeps training samples: up to
    2048 of them.

    Parameters
    ----------
    bounds
        (low, high), either of which may be None. No filled value leaves them.
    repair
        Also replace the outliers.
    random_state
        An int, a `RandomState`, or None for NumPy's global one.

    Attributes
    ----------
    held_out_
        The mean absolute error of the model, and of each feature's median, on hidden entries.

    Examples
    --------
    >>> X = np.outer(np.arange(1.0, 41), np.arange(1.0, 7))
    >>> L1Imputer().fit(X).transform([[8, 16, 24, 32, 40, np.nan]])[0, 5].round(3).tolist()
    48.0
    """

    def __init__(
        self,
        *,
        bounds: Bounds | None = None,
        repair: bool = False,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.bounds = bounds
        self.repair = repair
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model of X, n_samples x n_features. `y` is ignored."""
        X = validated(self, X, reset=True)
        bounds = Settings.checked({"rank": "auto", "bounds": self.bounds}).bounds
        with serial_blas():
            options = ModelOptions(
                bounds=bounds,
                repair=conform("repair", self.repair, bool),
                seed=seed_of(self.random_state),
            )
            prepared = prepare(
                ArrayEngine(X), Geometry(), options, report=lambda _: None, side="rows"
            )
        self._filler, self.held_out_ = prepared.filler, prepared.facts["held_out"] or {}
        if empty := prepared.facts["columns_left_empty"]:
            message = f"{empty} of {X.shape[1]} features have nothing observed: they stay NaN"
            errors.warn(message)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """X with its NaN filled. A sample with nothing observed gets the typical one."""
        check_is_fitted(self)
        X = validated(self, X, reset=False)
        filler = replace(self._filler, shape=X.shape, fills_empty_lines=True)
        with serial_blas():
            return np.concatenate(
                [filler.fill(span, X[span.window], None, Geometry()) for span in filler.spans()]
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
