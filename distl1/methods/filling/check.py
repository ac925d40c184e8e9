"""The held-out check of a fill: which model is best, and how it compares with one-liners."""

from collections.abc import Callable, Iterable

import numpy as np

from distl1.methods.filling.model import Times
from distl1.methods.holdout import HeldOut
from distl1.methods.interpolation import interpolate
from distl1.methods.scaling import levels, medians
from distl1.panels import Item


class Check:
    """Scores predictions on the hidden entries."""

    def __init__(
        self, values: np.ndarray, times: Times | None, in_own_units: bool, seed: int
    ) -> None:
        self.held = HeldOut.of(values, seed, times and times.axis)
        self.counted, self._times = np.ones(len(self.held.truth), bool), times
        self.in_own_units = in_own_units
        self._units = levels(values.T).units()[self.held.places] if in_own_units else 1.0

    def count_only(self, entries: np.ndarray) -> None:
        self.counted = self.held.at_hidden(entries)

    def error(self, predicted: np.ndarray) -> float:
        misses = self.held.misses(self.held.at_hidden(predicted)) / self._units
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
        if not self.counted.any():
            return {}
        typical, times = medians(training.T), self._times
        others = {"median": typical}
        if times and times.of_lines:
            others["interpolation"] = interpolate(training, times.positions)
        elif times:  # Then the lines are the series.
            others["median"] = medians(training)[:, None]
            others["interpolation"] = interpolate(training.T, times.positions).T
        overall = np.nanmedian(training)
        errors = {name: self.error(np.nan_to_num(it, nan=overall)) for name, it in others.items()}
        return {"fill": self.error(predicted)} | errors
