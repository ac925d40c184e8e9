"""`L1Imputer`: `fill` as a scikit-learn transformer, with samples in rows."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from distl1.core import errors
from distl1.core.bounds import Bounds, clipped
from distl1.core.estimator_input import seed_of, validated
from distl1.core.options.checks import conform
from distl1.core.options.filling import FillOptions
from distl1.execution.resources import Resources
from distl1.impute.calls import call
from distl1.impute.job import FillJob, Wanted, a_draw
from distl1.impute.learned import Learned
from distl1.impute.schema import Schema, schema_of_samples
from distl1.io.inputs.tables import frame_library, number_positions
from distl1.io.readers import open_source

errors.require("sklearn", "sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

_NO_FACTS = {"columns_left_empty": 0}  # `fit` has told of those.


class L1Imputer(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):
    """Fill each sample's gaps from its other features, undisturbed by gross outliers.

    It chooses its model as `distl1.fill` does, but takes the samples as independent: it uses no
    time. Like `KNNImputer`, it keeps some training samples. A frame may have columns of text or
    categories. They inform the numbers and are filled too, and the result is then a frame.

    Parameters
    ----------
    bounds
        (low, high), either of which may be None. No filled value leaves them.
    repair
        Also replace the outliers.
    random_state
        An int, a `RandomState`, or None for NumPy's global one.
    discrete
        Keep whole numbers whole.
    keep_empty_features
        A feature that had nothing observed in training is filled with 0, or else dropped.
    sample_posterior
        Fill with a random draw. Each `random_state` gives one of several imputations.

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
        discrete: bool = False,
        keep_empty_features: bool = True,
        sample_posterior: bool = False,
    ) -> None:
        self.bounds = bounds
        self.repair = repair
        self.random_state = random_state
        self.discrete = discrete
        self.keep_empty_features = keep_empty_features
        self.sample_posterior = sample_posterior

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model of X, n_samples x n_features. `y` is ignored."""
        self._is_mixed = _is_mixed(X)
        X = self._validated(X, reset=True)
        for name in ("keep_empty_features", "sample_posterior"):
            conform(name, getattr(self, name), bool)
        options = FillOptions.checked(self.get_params() | {"seed": seed_of(self.random_state)})
        source = open_source(X)
        job = FillJob(source, options, [], schema=schema_of_samples(source))
        _, summary, learned = job.run(Resources.checked(False, None, None), False, None)
        assert learned.filler
        filler = replace(learned.filler, fills_empty_lines=True)
        self._learned = replace(learned, filler=filler, facts=_NO_FACTS)
        self.held_out_ = summary["held_out"] or {}
        is_empty = np.isnan(source.read(slice(None), slice(None))[0]).all(axis=0)
        self._empty = np.array(number_positions(source.layout))[is_empty].tolist()
        if self._empty:
            fate = "their gaps become 0" if self.keep_empty_features else "they are dropped"
            count = f"{len(self._empty)} of {self.n_features_in_}"
            errors.warn(f"{count} features have nothing observed: {fate}")
        return self

    def transform(self, X: Any) -> Any:
        """X with its gaps filled. A sample with nothing observed gets the typical one."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        wanted = a_draw(self._learned.options.seed, None) if self.sample_posterior else Wanted()
        (filled,), _, _ = call(X, self._learned, [wanted], client=False, progress=False)
        if not self._empty:
            return filled
        if not self.keep_empty_features:
            return (filled.iloc if hasattr(filled, "iloc") else filled)[:, self._kept()]
        zero = float(clipped(np.zeros(1), self._learned.options.bounds)[0])
        if not self._is_mixed:
            filled[:, self._empty] = np.nan_to_num(filled[:, self._empty], nan=zero)
            return filled
        names = [filled.columns[position] for position in self._empty]
        if hasattr(filled, "iloc"):
            return filled.astype(dict.fromkeys(names, float)).fillna(dict.fromkeys(names, zero))
        return filled.with_columns(
            filled[n].cast(float).fill_nan(zero).fill_null(zero) for n in names
        )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the features that `transform` gives."""
        return super().get_feature_names_out(input_features)[self._kept()]

    def _kept(self) -> list[int]:
        dropped = () if self.keep_empty_features else self._empty
        return [feature for feature in range(self.n_features_in_) if feature not in dropped]

    def _validated(self, X: Any, *, reset: bool) -> Any:
        if not self._is_mixed:
            return validated(self, X, reset=reset)
        if not frame_library(X):
            raise errors.InputError("the imputer was fitted on a frame with text: give it a frame")
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2 pickled a bare filler, and left the features that were empty as NaN."""
        added = {"discrete": False, "keep_empty_features": True, "sample_posterior": False}
        if filler := state.pop("_filler", None):
            learned = Learned(
                options=FillOptions(),
                reading={},
                schema=Schema(samples="rows", shape=[filler.shape[1]]),
                facts=_NO_FACTS,
                filler=replace(filler, fills_empty_lines=True),
            )
            state |= {"_learned": learned, "_is_mixed": False, "_empty": []}
        super().__setstate__(added | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_mixed(X: Any) -> bool:
    """Whether it is a frame with more than numbers in it."""
    if frame_library(X) == "polars":
        return not all(it.is_numeric() or str(it) in ("Boolean", "Null") for it in X.dtypes)
    if frame_library(X) != "pandas":
        return False
    return any(
        column.dtype.name == "category"
        or (column.dtype.kind not in "biuf" and not _is_numbers(column))
        for _, column in X.items()
    )


def _is_numbers(column: Any) -> bool:
    """Objects that scikit-learn can convert, as it has always done for this estimator."""
    try:
        np.asarray(column, float)
    except (TypeError, ValueError):
        return False
    return column.dtype.kind not in "mM"
