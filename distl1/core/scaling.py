"""Lines in different units: measure each one's spread, and fit the matrix divided by it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distl1.core.options.model import Center as Center
from distl1.core.options.model import Method as Method
from distl1.core.options.model import Settings as Settings
from distl1.core.panels import SIDES, Engine, Item, Named, Panel, Result, Side, join, pieces
from distl1.core.sparse_lines import SparseLines

SIGMA_PER_MAD = 1.4826  # of a Gaussian
_FEWEST_FOR_SPREAD = 8  # observations, or most of a shorter line
_MIXED_UNITS = 20.0  # the ratio between the lines' upper and lower deciles of spread


class Scaling(NamedTuple):
    side: Side
    units: np.ndarray  # the spread of each of its lines, by which a fit divides them


class Levels(NamedTuple):
    median: np.ndarray  # of each line; NaN if it is empty
    spread: np.ndarray  # its MAD, or its mean absolute deviation if most of it is one value
    observed: np.ndarray

    def has_spread(self) -> np.ndarray:
        """The lines with enough observations to estimate their spread."""
        fewest = np.clip(2 * self.observed.max() // 3, 3, _FEWEST_FOR_SPREAD)
        return (self.observed >= max(fewest, np.median(self.observed) / 4)) & (self.spread > 0)

    def units(self) -> np.ndarray:
        """Each line's spread, or an estimate from the others if it has too few observations."""
        size, spread = np.nan_to_num(abs(self.median)), np.nan_to_num(self.spread)
        known = self.has_spread()
        sized = known & (size > 0)
        share = min(np.median(spread[sized] / size[sized]), 1.0) if sized.any() else 0.0
        units = np.where(known, spread, np.maximum(spread, share * size))
        units = np.where(units > 0, units, size)
        return np.where(units > 0, units, np.median(units[units > 0]) if units.any() else 1.0)

    def unevenness(self) -> float:
        """The ratio between the upper and the lower decile of the lines' spreads."""
        spread = self.spread[self.has_spread()]
        if len(spread) < 2:
            return 1.0
        low, high = (
            np.quantile(spread, 0.1, method="lower"),
            np.quantile(spread, 0.9, method="higher"),
        )
        return float(high / low)


def medians(values: np.ndarray) -> np.ndarray:
    """The median of each row, ignoring NaN. Several times as fast as `np.nanmedian`."""
    ordered, count = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1)
    lines = np.arange(len(values))
    return ordered[lines, (count - 1) // 2] / 2 + ordered[lines, count // 2].astype(float) / 2


def levels(values: np.ndarray | SparseLines) -> Levels:
    """The median, the spread and the count of each row."""
    if isinstance(values, SparseLines):
        groups = [(lines, levels(block)) for lines, block in values.padded()]
        order = np.argsort(np.concatenate([lines for lines, _ in groups]))
        return Levels._make(each[order] for each in join([found for _, found in groups]))
    median, count = medians(values), (~np.isnan(values)).sum(axis=1)
    deviation = abs(np.subtract(values, median[:, None], order="C"))
    mad, mean = medians(deviation), np.nansum(deviation, axis=1) / np.maximum(count, 1)
    return Levels(median=median, spread=np.where(mad > 0, mad, mean), observed=count)


def panel_levels(panel: Panel, _own: None, _fixed: None) -> Levels:
    return join([levels(piece.values) for _, piece in pieces(panel)])


def side_in_mixed_units(values: np.ndarray | SparseLines) -> Side | None:
    """The side whose lines differ so much in spread that a fit would ignore the small ones."""
    unevenness = levels(values).unevenness(), levels(values.T).unevenness()
    return SIDES[int(np.argmax(unevenness))] if max(unevenness) > _MIXED_UNITS else None


def measure_units(engine: Engine, side: Side) -> Scaling:
    return Scaling(side=side, units=engine.map(side, panel_levels, None, None).units())


def divided(values: Any, scaling: Scaling) -> Any:
    """An array or `SparseLines` in these units, and in its own precision."""
    if isinstance(values, SparseLines):
        units = scaling.units[values.lines if scaling.side == "rows" else values.places]
        return values.with_data(np.divide(values.data, units, out=np.empty_like(values.data)))
    units = scaling.units[:, None] if scaling.side == "rows" else scaling.units
    return np.divide(values, units, out=np.empty_like(values))


def scaled(engine: Engine, scaling: Scaling | None) -> Engine:
    return engine if scaling is None else _Scaled(engine, scaling)


@dataclass(frozen=True)
class _Scaled:
    """An engine that shows kernels the lines of another, divided by their units."""

    whole: Engine
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def sparse(self) -> bool:
        return self.whole.sparse

    def compress(self) -> None:
        self.whole.compress()

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self.whole.each(function, items)

    def map(
        self,
        side: Side,
        kernel: Callable[..., Named],
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        """The units are sent as an extra row of the factor on their side."""
        own_units = side == self.scaling.side
        carrier, units = own if own_units else fixed, self.scaling.units[None]
        stacked = units if carrier is None else np.vstack([carrier, units])
        arrays = (stacked, fixed) if own_units else (own, stacked)
        return self.whole.map(side, _in_units, *arrays, own_units, kernel, options)


def _in_units(
    panel: Panel,
    own: Any,
    fixed: Any,
    own_units: bool,
    kernel: Callable[..., Named],
    options: tuple[Any, ...],
) -> Named:
    if own_units:
        own, units = own[:-1], own[-1]
    else:
        fixed, units = fixed[:-1], fixed[-1]
    outputs = []
    for lines, piece in pieces(panel):
        scaling = Scaling("rows", units[lines]) if own_units else Scaling("columns", units)
        values = divided(piece.values, scaling)
        part = None if own is None else own[:, lines]
        outputs.append(kernel(piece._replace(values=values), part, fixed, *options))
    return join(outputs)
