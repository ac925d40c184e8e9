"""Robust low-rank factorization of matrices with outliers and gaps, beyond memory."""

import importlib
from typing import TYPE_CHECKING, Any

from distl1 import legacy
from distl1.core.errors import Cancelled, ConvergenceWarning, InputError, InputWarning, JobError

if TYPE_CHECKING:
    from distl1.impute.fill import fill
    from distl1.impute.fill_model import FillModel, learn_fill
    from distl1.impute.imputer import L1Imputer as L1Imputer
    from distl1.io.readers import open_source as read
    from distl1.loading import load
    from distl1.lowrank.estimator import L1PCA as L1PCA
    from distl1.lowrank.factorization import Factorization
    from distl1.lowrank.factorize import factorize

legacy.keep_old_module_names()

# L1PCA and L1Imputer are public too, but need scikit-learn, which `import *` must not.
__all__ = [
    "Cancelled",
    "ConvergenceWarning",
    "Factorization",
    "FillModel",
    "InputError",
    "InputWarning",
    "JobError",
    "factorize",
    "fill",
    "learn_fill",
    "load",
    "read",
]

# Imported on first use: the command line and each worker need only part of the package.
_LAZY = {
    "Factorization": ("lowrank.factorization", "Factorization"),
    "FillModel": ("impute.fill_model", "FillModel"),
    "L1PCA": ("lowrank.estimator", "L1PCA"),
    "L1Imputer": ("impute.imputer", "L1Imputer"),
    "fill": ("impute.fill", "fill"),
    "factorize": ("lowrank.factorize", "factorize"),
    "learn_fill": ("impute.fill_model", "learn_fill"),
    "load": ("loading", "load"),
    "read": ("io.readers", "open_source"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("distl1")
    if name in legacy.MOVED:
        return importlib.import_module(f"distl1.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'distl1' has no attribute {name!r}")
    module, attribute = _LAZY[name]
    globals()[name] = getattr(importlib.import_module(f"distl1.{module}"), attribute)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
