"""The options of the model. A new one goes last, with the default that keeps earlier results."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError
from distl1.core.options.checks import conform
from distl1.core.options.definition import Options, option

Rank = int | Literal["auto"]
Method = Literal["robust", "l1", "dc"]
Center = Literal["rows", "columns", "both", "auto"]
Scale = Literal["rows", "columns", "auto"]
Loss = Literal["l1", "huber", "squared"]


def _rank(value: Any) -> Rank:
    """Its range is checked later, when the message can give the matrix's limit too."""
    return conform("rank", value, Rank)


def _bounds(value: Any) -> Bounds | None:
    if isinstance(value, list | tuple) and len(value) == 2:  # An infinite end is no bound.
        ends = zip(value, (-math.inf, math.inf), strict=True)
        value = [None if isinstance(end, float) and end == far else end for end, far in ends]
    low, high = conform("bounds", value, Bounds)
    if low is not None and high is not None and low > high:
        raise InputError(f"bounds must be (low, high), but {low:g} is above {high:g}")
    return None if low is None and high is None else (low, high)


@dataclass(frozen=True)
class Settings(Options):
    """Everything besides the data and `init` that decides a result."""

    rank: Rank = option("The number of components, or 'auto'.", least=1, check=_rank)
    method: Method = option("The algorithm.", "robust")
    ridge: float = option("A penalty on the size of the factors.", 0.0, least=0)
    center: Center | None = option("Fit a robust offset for each of these.", None)
    seed: int = option("The same seed gives the same result.", 0, least=0)
    max_iter: int | None = option("Stop after so many iterations.", None, least=1)
    tol: float | None = option("Stop once the fit changes by less.", None, least=0)
    scale: Scale | None = option("These lines are in different units.", None)
    time: str | None = option(
        "The axis that is ordered in time: rows, columns or a dimension's name.",
        None,
        metavar="DIM",
    )
    bounds: Bounds | None = option(
        "No fitted value leaves these. Either may be 'none'.",
        None,
        check=_bounds,
        metavar="LOW HIGH",
    )
    nonnegative: bool = option("Keep every entry of U and V at zero or above.", False)
    loss: Loss = option(
        "With huber, residuals within the noise count squared; with squared, all but outliers.",
        "l1",
    )
    contiguous: bool = option("Outliers come in patches and runs, and are set aside whole.", False)

    @property
    def learns_mixture(self) -> bool:
        """Whether the fit learns the law of its noise and of its outliers."""
        return self.contiguous or self.loss == "squared"

    def __post_init__(self) -> None:
        if self.nonnegative and self.center:
            raise InputError(
                f"nonnegative cannot go with center={self.center!r}: the parts would describe "
                "deviations from the offsets, which have either sign. Raise the rank instead"
            )
        if self.nonnegative and self.bounds and (self.bounds[1] or 0) < 0:
            raise InputError("nonnegative cannot go with bounds below zero")
        if self.learns_mixture and self.method != "robust":
            name = "contiguous" if self.contiguous else "loss='squared'"
            raise InputError(
                f"{name} cannot go with method={self.method!r}, which sets no outliers aside: "
                "use 'robust'"
            )
        if self.loss == "huber" and self.method == "dc":
            raise InputError(
                "loss='huber' cannot go with method='dc', whose weighted medians minimise L1: "
                "use 'robust' or 'l1'"
            )
