"""Plain records that pass between the layers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distl1.core.blocks import PerLine


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives."""

    phase: str  # staging, select, start, or a fit's phase; in a fill also learn, fill or write
    iteration: int  # iterations finished
    objective: float | None
    detail: str = ""


@dataclass(frozen=True)
class Snapshot:
    """All that a method needs to go on. Storage keeps it without knowing what is in it."""

    progress: Progress
    arrays: dict[str, PerLine]
    notes: dict[str, Any]  # strict JSON: no NaN or infinity


class Excerpt(NamedTuple):
    """A part of a matrix beside what a model makes of it, for a report. All are rows x columns."""

    rows: np.ndarray
    columns: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    scores: np.ndarray  # above 1 for an outlier
    low: np.ndarray | None = None  # the ends of a fill's 90% interval
    high: np.ndarray | None = None
