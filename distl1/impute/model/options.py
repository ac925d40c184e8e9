"""What a user can tell the model of a fill, in terms of the matrix alone."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError


class Duration(NamedTuple):
    length: float
    unit: Literal["steps", "seconds"]  # seconds need a dated time axis

    def in_steps(self, step_seconds: float | None) -> float:
        if self.unit == "steps":
            return self.length
        if not step_seconds:
            raise InputError("a length of time needs time stamps: give a number of steps instead")
        return self.length / step_seconds


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    bounds: Bounds | None = None
    repair: bool = False
    seed: int = 0
    season: tuple[Duration, ...] | None = None  # None to find the cycles, () for none
    discrete: bool = False  # round the columns whose observed values are all whole
    circular: tuple[tuple[int, float], ...] = ()  # a column's number, and the length of its circle
    max_gap: Duration | None = None
