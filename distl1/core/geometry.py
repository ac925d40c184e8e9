"""Which entries of a matrix are neighbours, and what its columns hold. Both models get this."""

import math
from typing import Literal, NamedTuple

import numpy as np

from distl1.core.panels import Side

_MONTH = 365.2425 * 86_400 / 12  # seconds

Kind = Literal["real", "whole", "boolean", "category"]


class TimeAxis(NamedTuple):
    side: Side
    positions: np.ndarray  # of each of its lines, in any order
    dated: bool = False  # whether the positions are seconds since 1970; if not, their unit is free

    def usual_step(self) -> float:
        """The median one. Months differ in length, so whole months count as twelfths of a year."""
        steps = np.diff(np.sort(self.positions))
        step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
        months = round(step / _MONTH)
        is_monthly = self.dated and months in (1, 2, 3, 4, 6, 12) and np.ptp(steps[steps > 0]) > 0
        return months * _MONTH if is_monthly and abs(step - months * _MONTH) < 2 * 86_400 else step


class Picture(NamedTuple):
    """The rows as pixels: row = ((plane * height + y) * width + x) * channels + channel.

    Planes are the bands or depths that come before the picture's axes, and channels the colours
    that come after them.
    """

    height: int
    width: int
    channels: int = 1
    planes: int = 1
    spacing: tuple[float, float] = (1.0, 1.0)  # between pixels along y and x, in one unit

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.planes, self.height, self.width, self.channels

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def scanline(self) -> int:
        """How many rows of the matrix lie between a pixel and the one below it."""
        return self.width * self.channels


class Geometry(NamedTuple):
    time: TimeAxis | None = None
    picture: Picture | None = None
    groups: np.ndarray | None = None  # for each row, the number of the series that it belongs to
    kinds: tuple[Kind, ...] | None = None  # of each column of a table
