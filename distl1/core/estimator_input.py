"""What the scikit-learn estimators accept."""

import numbers
from typing import Any

import numpy as np

ACCEPTED = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


def validated(estimator: Any, X: Any, *, reset: bool) -> np.ndarray:
    from sklearn.utils.validation import validate_data

    if np.ma.isMaskedArray(X):  # scikit-learn would drop the mask and use what lies under it.
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
    return validate_data(estimator, X, reset=reset, **ACCEPTED)


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    from sklearn.utils import check_random_state

    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))
