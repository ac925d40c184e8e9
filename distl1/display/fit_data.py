"""What the plots, the summary and the report are given of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distl1.core.options.model import Settings
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source

if TYPE_CHECKING:
    from distl1.lowrank.solution import Solution


@dataclass(frozen=True, kw_only=True)
class FitData:
    solution: "Solution"
    settings: Settings
    layout: Layout
    summary: dict[str, Any]  # as `Factorization.summary` gives it
    low_rank: Callable[[np.ndarray, np.ndarray], np.ndarray]  # where rows and columns cross
    patches: Callable[[Source, np.ndarray, np.ndarray], np.ndarray]  # likewise, if it has any
    open_input: Callable[[], Source]  # fails if the input is gone

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.matrix_shape

    @property
    def rank(self) -> int:
        return self.solution.factors.rank
