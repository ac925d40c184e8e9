"""The plainest engine: one panel for each side, for a matrix that a method holds itself."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distl1.contiguity import contiguous
from distl1.panels import SIDES, Item, Named, Panel, Result, Side


class ArrayEngine:
    def __init__(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.shape: tuple[int, int] = values.shape[0], values.shape[1]
        self._panels: dict[Side, Panel] = {}
        for side in SIDES:
            self._panels[side] = Panel(
                side=side,
                start=0,
                values=contiguous(values),
                weights=None if weights is None else contiguous(weights),
            )
            values, weights = values.T, None if weights is None else weights.T

    def map(
        self,
        side: Side,
        kernel: Callable[..., Named],
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        return kernel(self._panels[side], own, fixed, *options)

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return list(map(function, items))
