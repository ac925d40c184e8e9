"""`learn_fill` and `FillModel`: keep the model of a fill, for error bars, draws and later data."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from distl1.core.bounds import Bounds
from distl1.core.errors import InputError
from distl1.core.options.checks import conform
from distl1.core.options.filling import FillOptions
from distl1.impute.calls import call
from distl1.impute.job import Wanted, a_draw, an_interval
from distl1.impute.learned import Learned, write_model
from distl1.storage import locations


def learn_fill(
    X: Any,
    time: str | Sequence[str] | None = None,
    bounds: Bounds | None = None,
    repair: bool = False,
    *,
    by: str | Sequence[str] | None = None,
    season: Any = "auto",
    discrete: bool = False,
    circular: Mapping[Any, float] | float | None = None,
    max_gap: Any = None,
    seed: int = 0,
    **options: Any,
) -> "FillModel":
    """Learn the model that `distl1.fill` would, and keep it.

    Parameters
    ----------
    X, time, bounds, repair, by, season, discrete, circular, max_gap, seed
        As for `distl1.fill`. The model keeps them.
    options
        The other arguments of `distl1.fill`, but for those of its output: `mask`, `report`,
        `client` and so on, and those of `distl1.read`.

    Returns
    -------
    FillModel

    Examples
    --------
    >>> import numpy as np
    >>> model = learn_fill(np.outer(np.arange(1.0, 41), np.arange(1.0, 4)))
    >>> model.fill([[8, 16, np.nan]]).round(2).tolist()
    [[8.0, 16.0, 24.0]]
    """
    if wrong := [name for name in ("output", "return_summary", "save_model") if name in options]:
        raise TypeError(f"learn_fill() has no argument {wrong[0]}: see its model's methods")
    return FillModel(call(X, FillOptions.checked(locals()), [], **options)[2])


class FillModel:
    """What `distl1.learn_fill` returns, and `distl1.load` opens.

    Its methods take data like that which it was learned on: other rows of a table, later times of
    series, or other pictures on the same grid. Each result has that data's own kind, shape and
    labels, and is lazy if the data is read in pieces.

    Columns are matched by name, or else by position. One that is absent is an error, as is another
    grid. A column that the model lacks is passed through, and a category that it has not seen
    counts as unknown, each with a warning. A series that it has not seen is filled like the others.

    The `options` of each method are those of `distl1.fill` that do not decide the model: `mask`,
    `format`, `resume`, `overwrite`, `client` and so on, and those of `distl1.read`, which default
    to the ones that the model was learned with.
    """

    def __init__(self, learned: Learned) -> None:
        self._learned = learned

    def __repr__(self) -> str:
        size = " x ".join(map(str, self._learned.schema.shape))
        return f"<distl1 fill model for samples of {size}: {self._learned.facts['model']}>"

    def summary(self) -> dict[str, Any]:
        """The facts on its own data, with the `held_out` errors and `coverage`."""
        return copy.deepcopy(self._learned.schema.facts() | self._learned.facts)

    def fill(
        self,
        X: Any,
        *,
        output: locations.Location | None = None,
        return_summary: bool = False,
        **options: Any,
    ) -> Any:
        """X with its gaps filled, or None with `output`."""
        (filled,), summary, _ = call(X, self._learned, [Wanted(output)], **options)
        return (filled, summary) if return_summary else filled

    def interval(
        self,
        X: Any,
        level: float = 0.9,
        *,
        output: tuple[locations.Location, locations.Location] | None = None,
        **options: Any,
    ) -> tuple[Any, Any]:
        """The low and the high end of a range that holds each missing value with chance `level`.

        Both equal X where it was observed. Categories have no range, and keep their gaps.
        `output` is a pair of places to stream the ends to, in place of returning them.
        """
        if output is not None and not (isinstance(output, tuple | list) and len(output) == 2):
            raise InputError("an interval's output is a pair: one for each end")
        low, high = call(X, self._learned, an_interval(level, *output or ()), **options)[0]
        return low, high

    def sample(
        self, X: Any, seed: int = 0, *, output: locations.Location | None = None, **options: Any
    ) -> Any:
        """X with a random draw in its gaps: one of several imputations, each with its own seed."""
        return call(X, self._learned, [a_draw(seed, output)], **options)[0][0]

    def save(self, path: locations.Location, *, overwrite: bool = False) -> None:
        """Write a Zarr store that `distl1.load` opens. It holds some of the training data."""
        overwrite = conform("overwrite", overwrite, bool)
        write_model(self._learned, locations.normalise(path), overwrite)
