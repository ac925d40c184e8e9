"""The held-out check of a fill: which model is best, and how it compares with the alternatives."""

from collections.abc import Callable, Iterable

import numpy as np

from distl1.core.holdout import HeldOut
from distl1.core.interpolation import interpolate
from distl1.core.panels import Item
from distl1.core.scaling import levels, medians
from distl1.impute.model.encoding import Encoding
from distl1.impute.model.means import group_medians
from distl1.impute.model.random_field import inpainted
from distl1.impute.model.stage import Places


class Check:
    """Scores predictions of a sample's columns on its hidden entries."""

    def __init__(
        self, values: np.ndarray, places: Places, encoding: Encoding, in_own_units: bool, seed: int
    ) -> None:
        # A picture takes another's clouds, whether or not the pictures are in order.
        axis = places.time_axis if places.picture is None else 1
        self.held = held = HeldOut.of(values, seed, axis)
        self.shown = ~np.isnan(held.training)
        self.in_own_units, self._places, self._encoding = in_own_units, places, encoding
        self.is_number = encoding.levels[held.places] == 0
        spreads = levels(values.T).units()
        units = spreads if in_own_units else np.ones(values.shape[1])
        self._units = np.where(self.is_number, units[held.places], 1.0)
        self._weights = np.ones(len(held.truth))  # of the hidden entries, in a choice
        self._rounding = 1e-5 * (1.0 if in_own_units else float(np.median(spreads)))

    def choose_on(self, inliers: np.ndarray) -> None:
        """Make choices on these values, which are without the outliers.

        A series counts in its mean absolute deviation: one that mostly rests has a tiny MAD.
        """
        weights = 1.0 * ~np.isnan(self.held.at_hidden(inliers))
        if self.in_own_units and self._places.time_axis == 0:
            deviations = abs(inliers - medians(inliers.T))
            sizes = np.nansum(deviations, axis=0) / np.maximum((deviations >= 0).sum(axis=0), 1)
            sizes = sizes[self.held.places]
            weights *= np.divide(
                self._units, sizes, out=np.ones(len(sizes)), where=self.is_number & (sizes > 0)
            )
        self._weights = weights

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        held = self.held
        apart = self._encoding.distances(held.at_hidden(predicted), held.truth, held.places)
        return np.minimum(apart, held.worst_miss) / self._units

    def error(self, predicted: np.ndarray) -> float:
        counted = (self._weights > 0) & (self.is_number | self.in_own_units | ~self.is_number.any())
        misses = self._weights * self.misses(predicted)
        return float(misses[counted].mean()) if counted.any() else 0.0

    def wrong_categories(self, predicted: np.ndarray) -> float | None:
        return (
            None if self.is_number.all() else float(self.misses(predicted)[~self.is_number].mean())
        )

    def by_column(self, predicted: np.ndarray) -> np.ndarray:
        """The sum of the misses in each column."""
        misses = self.misses(predicted) * self._weights
        return np.bincount(self.held.places, misses, self.shown.shape[1])

    def best(
        self, models: Iterable[Item], predict: Callable[[Item], np.ndarray], margin: float = 0.0
    ) -> Item:
        """The first, unless another has an error that is lower by more than this share."""
        models = list(models)
        if len(models) == 1:
            return models[0]
        errors = [self.error(predict(it)) for it in models]
        errors[0] = (1 - margin) * errors[0] - self._rounding
        return models[int(np.argmin(errors))]

    def alternatives(self, training: np.ndarray, periods: list[float]) -> dict[str, np.ndarray]:
        """They see `training`, which is without the outliers too."""
        found, typical = _alternatives(training, self._places, periods), np.nanmedian(training)
        return {name: np.nan_to_num(each, nan=typical) for name, each in found.items()}

    def comparison(self, predictions: dict[str, np.ndarray]) -> dict[str, float]:
        """The errors on all hidden numbers, even those that the model takes for outliers."""
        if not self.is_number.any():
            return {}
        return {
            name: float(self.misses(it)[self.is_number].mean()) for name, it in predictions.items()
        }


def _alternatives(
    values: np.ndarray, places: Places, periods: list[float]
) -> dict[str, np.ndarray]:
    """What a user would try first, given the same geometry."""
    median = medians(values)[:, None] if places.time_axis == 1 else medians(values.T)
    found = {"median": median}
    if places.groups is not None:
        within = group_medians(values, places.groups)
        found["group median"] = np.where(np.isnan(within), median, within)
    if places.time_axis == 1:
        found["interpolation"] = interpolate(values.T, places.times).T
    elif places.time_axis == 0:
        found["interpolation"] = interpolate(values, places.clock)
    if periods:
        phases = np.round((places.times - places.times[0]) % periods[0]) % round(periods[0])
        profile = np.nan_to_num(group_medians(values - median, phases))
        found["seasonal interpolation"] = profile + interpolate(values - profile, places.clock)
    if places.picture is not None:
        found["inpainting"] = inpainted(values, places)
    return found
