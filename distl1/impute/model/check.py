"""The held-out check of a fill: which model is best, and how it compares with one-liners."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from distl1.core.holdout import HeldOut
from distl1.core.panels import Item
from distl1.core.scaling import levels
from distl1.impute.model.stage import Places


class Check:
    """Scores predictions on the hidden entries."""

    def __init__(self, values: np.ndarray, places: Places, in_own_units: bool, seed: int) -> None:
        self.held = HeldOut.of(values, seed, places.time_axis)
        self.counted, self._places = np.ones(len(self.held.truth), bool), places
        self.in_own_units = in_own_units
        self._units = levels(values.T).units()[self.held.places] if in_own_units else 1.0

    def count_only(self, entries: np.ndarray) -> None:
        self.counted = self.held.at_hidden(entries)

    def error(self, predicted: np.ndarray) -> float:
        return self._mean_miss(self.held.at_hidden(predicted))

    def _mean_miss(self, at_hidden: np.ndarray) -> float:
        misses = self.held.misses(at_hidden) / self._units
        return float(misses[self.counted].mean()) if self.counted.any() else 0.0

    def best(
        self,
        models: Iterable[Item],
        predict: Callable[[Item], np.ndarray],
        margin: float = 0.0,
    ) -> Item:
        """The first, unless another has an error that is lower by more than this share."""
        first, *others = models
        if not others:
            return first
        errors = [
            (1 - margin) * self.error(predict(first)),
            *(self.error(predict(it)) for it in others),
        ]
        return [first, *others][int(np.argmin(errors))]

    def comparison(self, predicted: np.ndarray, training: np.ndarray) -> dict[str, float]:
        """The one-liners see `training`, which is without the outliers too."""
        if not self.counted.any():
            return {}
        held, axis = replace(self.held, training=training), self._places.time_axis
        found = {
            "fill": held.at_hidden(predicted),
            "median": held.by_medians(axis or 0),
        }
        if axis is not None:
            found["interpolation"] = held.by_interpolation(axis, self._places.times)
        return {name: self._mean_miss(each) for name, each in found.items()}
