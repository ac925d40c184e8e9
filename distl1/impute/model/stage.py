"""What a stage of the model is given and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distl1.core.geometry import Picture
from distl1.impute.model.storing import Stored


class Places(NamedTuple):
    """Where the lines and the features of a block lie in time and in space."""

    lines: np.ndarray  # their numbers in the whole matrix
    time_axis: int | None = None  # 0 if the lines are time steps, and 1 if the features are
    times: np.ndarray = np.empty(0)  # along that axis, in units of the usual step
    groups: np.ndarray | None = None  # of each line
    picture: Picture | None = None  # if the lines are its pixels
    step_seconds: float | None = None  # the length of the usual step, if the times are dates

    @property
    def clock(self) -> np.ndarray:
        """The times, with the groups so far apart that no step of one is near a step of another."""
        if self.groups is None or self.time_axis != 0:
            return self.times
        return self.times + (self.groups - self.groups.min()) * 1e4 * (np.ptp(self.times) + 1)

    def of_features(self, features: np.ndarray) -> "Places":
        return self._replace(times=self.times[features]) if self.time_axis == 1 else self


class Block(NamedTuple):
    """Standardised lines x features, on their way through the stages."""

    values: np.ndarray  # meaningless where the weight is 0
    weights: np.ndarray  # 0 in the gaps and at the outliers
    places: Places
    mean: np.ndarray  # of each entry, before the rest of its line is taken into account
    completed: np.ndarray  # the values, with the best estimate so far in the gaps
    # What stages have taken out: an entry is offset + scale * its value here.
    offset: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    random: np.random.Generator | None = None  # if the stage is to draw the gaps, not estimate them

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, places: Places) -> "Block":
        completed = np.where(weights > 0, values, 0.0)
        return cls(values, weights, places, np.zeros(values.shape), completed)

    @property
    def seen(self) -> np.ndarray:
        return self.weights > 0

    @property
    def standardised(self) -> np.ndarray:
        """The completed values, with all that was taken out put back."""
        return self.offset + self.scale * self.completed

    def without(self, offset: np.ndarray, scale: np.ndarray | float = 1.0) -> "Block":
        rest = Block.of((self.values - offset) / scale, self.weights, self.places)
        return rest._replace(offset=self.offset + self.scale * offset, scale=self.scale * scale)

    def estimated(self, estimate: np.ndarray) -> "Block":
        return self._replace(completed=np.where(self.seen, self.values, estimate))


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage(Stored, ABC):
    """One source of knowledge about the gaps. It refines a block's mean or its completed values."""

    @abstractmethod
    def apply(self, block: Block) -> Block: ...

    @abstractmethod
    def describe(self) -> str:
        """A few words for the summary."""

    def perturbed(self, random: np.random.Generator) -> "Stage":
        """With parameters drawn from their posterior, where that is wide enough to matter."""
        return self
