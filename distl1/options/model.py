"""The options of the model. A new one goes last, with the default that keeps earlier results."""

from dataclasses import dataclass
from typing import Any, Literal

from distl1.options.checks import conform
from distl1.options.definition import Options, option

Rank = int | Literal["auto"]
Method = Literal["robust", "l1", "dc"]
Center = Literal["rows", "columns"]


def _rank(value: Any) -> Rank:
    """Its range is checked later, when the message can give the matrix's limit too."""
    return conform("rank", value, Rank)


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
