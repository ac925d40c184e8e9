"""Plain records that pass between the layers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# A model that release 0.1 pickled looks for `Settings` here.
from distl1.options.model import Center as Center
from distl1.options.model import Method as Method
from distl1.options.model import Settings as Settings

Start = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # U, V and the offset


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives."""

    phase: str  # staging, start, anneal, sweep or select
    iteration: int  # iterations finished
    objective: float | None
    detail: str = ""


@dataclass(frozen=True)
class Snapshot:
    """All that a method needs to go on. Storage keeps it without knowing what is in it."""

    progress: Progress
    arrays: dict[str, np.ndarray]
    notes: dict[str, Any]  # strict JSON: no NaN or infinity


@dataclass(frozen=True)
class Trial:
    """One point of the curve behind `rank="auto"`."""

    rank: int
    ridge: float
    error: float  # mean absolute error on the held-out entries


@dataclass(frozen=True)
class Solution:
    """A finished fit: X ~ U @ V.T, plus the offset."""

    U: np.ndarray  # d x k, float64
    V: np.ndarray  # n x k, float64
    offset: np.ndarray | None  # d values for center="rows", n for center="columns"
    ridge: float  # the one asked for, or the one that rank="auto" chose
    objective: float
    history: np.ndarray  # the objective of each iteration
    phases: tuple[str, ...]  # the phase of each iteration
    converged: bool
    row_counts: np.ndarray  # observed entries in each row
    column_counts: np.ndarray
    row_scores: np.ndarray  # weighted mean |residual| of each row; NaN if nothing is observed
    column_scores: np.ndarray
    outlier_threshold: float  # the default for `outliers()`, in the units of X
    rank_curve: tuple[Trial, ...] = ()
