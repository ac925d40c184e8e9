"""`L1PCA`: the factorization as a scikit-learn transformer, with samples in rows."""

import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self

import numpy as np

from distl1.core import errors
from distl1.core.estimator_input import ACCEPTED, seed_of, validated
from distl1.core.options.model import Loss, Method
from distl1.core.principal import principal_axes
from distl1.lowrank.factorization import Factorization, without_input
from distl1.lowrank.factorize import factorize

errors.require("sklearn", "sklearn")

from sklearn import base, exceptions, utils  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

_SCORE_FOLDS = 5


class _ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either library's warning catches it."""


@contextmanager
def _without_warnings() -> Iterator[None]:
    """`L1PCA` gives both kinds again, in scikit-learn's terms."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", errors.ConvergenceWarning)
        warnings.simplefilter("ignore", errors.InputWarning)
        yield


class L1PCA(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Principal components that ignore gross outliers, and take NaN as missing.

    Parameters
    ----------
    n_components
        From 1 to min(n_samples, n_features), or "auto" to choose it on held-out entries.
    center
        Whether to fit a robust offset for each feature.
    method, loss, contiguous, ridge, max_iter, tol
        As in `distl1.factorize`.
    random_state
        An int, a `RandomState`, or None for NumPy's global one.

    Attributes
    ----------
    components_, singular_values_
        n_components x n_features, orthonormal and strongest first; and their strengths.
    center_
        Each feature's offset: 0 without `center`, NaN for a feature that was never observed.
    n_components_, n_iter_, objective_
        The rank, the iterations taken, and the sum of absolute residuals on the training data.

    Examples
    --------
    >>> X = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> X[0, 0], X[7, 5] = 1000, np.nan
    >>> model = L1PCA(n_components=1, center=False).fit(X)
    >>> model.inverse_transform(model.transform(X))[[0, 7], [0, 5]].round(3).tolist()
    [1.0, 48.0]
    """

    loss: Loss = "l1"  # for a model that was pickled without these
    contiguous: bool = False

    def __init__(
        self,
        n_components: int | Literal["auto"] = 2,
        *,
        center: bool = True,
        method: Method = "robust",
        ridge: float = 0.0,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        loss: Loss = "l1",
        contiguous: bool = False,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.method = method
        self.ridge = ridge
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.loss = loss
        self.contiguous = contiguous

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X, n_samples x n_features. `y` is ignored."""
        X = validated(self, X, reset=True)
        self._check_parameters(*X.shape)
        with _without_warnings():
            fit = factorize(
                X.T,
                self.n_components,
                method=self.method,
                loss=self.loss,
                contiguous=self.contiguous,
                ridge=self.ridge,
                center="rows" if self.center else None,
                seed=seed_of(self.random_state),
                max_iter=self.max_iter,
                tol=self.tol,
                client=False,  # X is in memory, and a grid search may be running on the cluster.
            )
        return self._keep(fit, X)

    def partial_fit(self, X: Any, y: Any = None, *, half_life: float | None = None) -> Self:
        """Add samples, as `Factorization.update` adds columns. The first call is a `fit`."""
        if not hasattr(self, "_fit"):
            return self.fit(X)
        X = validated(self, X, reset=False)
        if self.n_components not in ("auto", self.n_components_):
            raise errors.InputError(
                f"n_components has changed from {self.n_components_} to {self.n_components}: "
                "call fit to start again"
            )
        with _without_warnings():
            fit = self._fit.update(X.T, half_life=half_life, client=False)
        return self._keep(fit, X)

    def _keep(self, fit: Factorization, X: np.ndarray) -> Self:
        """Set the attributes from a fit whose last columns are the samples X."""
        self.n_components_, self.n_iter_ = fit.rank, len(fit.history)
        self.objective_ = fit.objective
        if not fit.converged:
            message = f"L1PCA had not converged after {self.n_iter_} iterations: raise max_iter"
            errors.warn(message, _ConvergenceWarning)
        for counts, lines, outcome in (
            (fit.column_counts[-len(X) :], "samples", "their coordinates are zero"),
            (fit.row_counts, "features", "they stay NaN"),
        ):
            if empty := (counts == 0).sum():
                message = f"{empty} of {len(counts)} {lines} have nothing observed: {outcome}"
                errors.warn(message)

        # As in PCA, the coordinates of the training samples average zero, and the offset moves.
        self._origin = fit.V[fit.column_counts > 0].mean(axis=0) * bool(fit.center)
        spread = (fit.V - self._origin) * (fit.column_counts > 0)[:, None]
        axes, self.singular_values_, _ = principal_axes(fit.U, spread)
        offset = 0 if fit.offset is None else fit.offset + fit.U @ self._origin
        self.components_ = axes.T.astype(X.dtype)
        self.center_ = np.where(fit.row_counts > 0, offset, np.nan).astype(X.dtype)
        self._to_axes = fit.U.T @ axes
        self._fit = without_input(fit)  # A pickled model must hold none of the training data.
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each sample's coordinates, under the model's loss. Zero if nothing in it is observed."""
        check_is_fitted(self)
        return self._coordinates(validated(self, X, reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these coordinates stand for, free of outliers and gaps."""
        check_is_fitted(self)
        X = utils.check_array(X, **ACCEPTED)
        if X.shape[1] != self.n_components_:
            raise errors.InputError(
                f"X has {X.shape[1]} columns, but the model has {self.n_components_} components"
            )
        return X @ self.components_ + self.center_

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean absolute error of predicting each entry from other features of its sample.

        The error of the entries that were themselves projected would fall with every component
        added, and a search over `n_components` would always pick the largest.
        """
        check_is_fitted(self)
        X = validated(self, X, reset=False)
        folds = np.random.default_rng(0).permutation(X.shape[1]) % _SCORE_FOLDS
        predicted = np.empty_like(X)
        for fold in np.unique(folds):
            hidden = folds == fold
            coordinates = self._coordinates(np.where(hidden, np.nan, X))
            predicted[:, hidden] = self.inverse_transform(coordinates)[:, hidden]
        misses = abs(X - predicted)
        if np.isnan(misses).all():
            raise errors.InputError("nothing is observed in X that the model could be scored on")
        return -float(np.nanmean(misses, dtype=float))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _check_parameters(self, samples: int, features: int) -> None:
        rank, most = self.n_components, min(samples, features)
        if rank != "auto" and not (isinstance(rank, numbers.Integral) and 1 <= rank <= most):
            raise errors.InputError(
                f"n_components must be 'auto' or from 1 to {most} with n_samples={samples} and "
                f"n_features={features}, not {rank!r}"
            )
        if not isinstance(self.center, bool | np.bool_):
            raise errors.InputError(f"center must be True or False, not {self.center!r}")

    def _coordinates(self, X: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(X + self.center_).all(axis=1)
        coordinates = np.zeros((len(X), self.n_components_), X.dtype)
        if seen.any():
            coefficients = self._fit.transform(X[seen].T, client=False)
            coordinates[seen] = (coefficients - self._origin) @ self._to_axes
        return coordinates
