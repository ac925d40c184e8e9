"""What a fit has learned of its noise and its outliers. With the factors, it gives the mask."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from distl1.core.geometry import Geometry, Picture
from distl1.core.panels import OTHER, SIDES, Side, by_length


class Neighbours(NamedTuple):
    """Which entries are judged together."""

    side: Side  # its lines are judged whole, a block of them at a time
    runs: tuple[Side, ...]  # the sides whose successive lines are neighbours
    picture: Picture | None = None

    @classmethod
    def of(cls, geometry: Geometry, shape: tuple[int, int]) -> Self:
        in_time = (geometry.time.side,) if geometry.time else ()
        if geometry.picture:
            return cls("columns", in_time, Picture(*geometry.picture[:4]))
        return cls(by_length(shape)[1], in_time or SIDES)

    @property
    def sensors(self) -> Side:
        """The side whose lines are pixels or sensors. Without a hint, it is the short one."""
        return OTHER[self.runs[0] if len(self.runs) == 1 else self.side]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        picture = stored["picture"] and Picture(*stored["picture"][:4])
        return cls(stored["side"], tuple(stored["runs"]), picture)


@dataclass(frozen=True, kw_only=True)
class Law:
    """The mixture that an entry is drawn from, in the units in which the matrix is fitted."""

    level: float  # the scale of a typical entry's noise
    centre: float  # outliers' values x are binned by (x - centre) / (|x - centre| + width)
    width: float
    bins: tuple[float, ...] = (1.0,)  # the share of the outliers in each
    share: float = 0.05  # of the entries outside patches that are outliers
    dead: tuple[
        tuple[float, float], ...
    ] = ()  # a value of X, and its odds of being true at the fit

    least_level: float = 0.0
    variance: float = 1.0  # of the inliers, in squared levels

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        lists: dict[str, Any] = {
            "bins": tuple(stored["bins"]),
            "dead": tuple(map(tuple, stored["dead"])),
        }
        return cls(**stored | lists)


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise:
    """An entry's noise has the scale law.level * scales["rows"][i] * scales["columns"][j]."""

    law: Law
    scales: dict[Side, np.ndarray]
    neighbours: Neighbours | None = None  # None where each entry is judged alone

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {f"{side[:-1]}_noise": self.scales[side] for side in SIDES}

    def to_json(self) -> dict[str, Any]:
        """All but its `arrays`."""
        return {
            "law": self.law.to_json(),
            "neighbours": self.neighbours and self.neighbours._asdict(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], arrays: dict[str, Any]) -> Self:
        return cls(
            law=Law.from_json(stored["law"]),
            scales={side: arrays[f"{side[:-1]}_noise"] for side in SIDES},
            neighbours=stored["neighbours"] and Neighbours.from_json(stored["neighbours"]),
        )
