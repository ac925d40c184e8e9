"""What a value's place alone predicts: its group's level, and its phase in a cycle."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, sparse

from distl1.core.interpolation import interpolate
from distl1.core.scaling import medians
from distl1.impute.model.marginals import PointMass
from distl1.impute.model.options import Duration
from distl1.impute.model.stage import Block, Places, Stage
from distl1.impute.model.variational import learn_gaussian

_CALENDAR = np.array([1, 7, 365.2425]) * 86_400  # a day, a week and a year, in seconds
_MOST_PHASES = 336  # a week of half hours
_FOLDS = 8  # of whole cycles: how far their profiles differ tells what is noise
_LEAST_SPREAD = 0.05  # of a phase, as a share of the usual one
_CLEAR_PEAK = 30.0  # times the spectrum around it; in noise, about one in a million peaks is


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupLevels(Stage, kind="group levels"):
    """Take out each group's own medians. They come from the block, so a new group has them too."""

    def describe(self) -> str:
        return "groups"

    def apply(self, block: Block) -> Block:
        if block.places.groups is None:
            return block
        values = np.where(block.seen, block.values, np.nan)
        found = group_medians(values, block.places.groups)
        _, firsts, groups = np.unique(block.places.groups, return_index=True, return_inverse=True)
        return block.without(_completed(found[firsts])[groups])


def _completed(levels: np.ndarray) -> np.ndarray:
    """Groups x features. A level that was never seen follows from the group's other levels."""
    seen = ~np.isnan(levels)
    if seen.all() or min(seen.any(axis=0).sum(), seen.any(axis=1).sum()) < 2:
        return np.nan_to_num(levels)
    gaussian = learn_gaussian(levels, 1.0 * seen, lambda: None, robust=False)
    return np.where(seen, levels, gaussian.complete(levels, 1.0 * seen, gaussian.mean))


def group_medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each entry, the median of its feature within its group."""
    order, found = np.argsort(groups, kind="stable"), np.empty(values.shape)
    for lines in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        found[lines] = medians(values[lines].T)
    return found


@dataclass(frozen=True, kw_only=True, eq=False)
class Cycle(Stage, kind="cycle"):
    """Take out each series' mean at its phase in a cycle.

    One with a point mass, such as solar power at night, is also divided by its spread at the phase.
    """

    period: float  # in usual steps
    shift: float  # the phase of the first row of the profiles
    means: np.ndarray  # phases x features
    spreads: np.ndarray

    def describe(self) -> str:
        return f"a cycle of {self.period:.5g} steps"

    def apply(self, block: Block) -> Block:
        count = len(self.means)
        phases = (block.places.times - self.shift) / self.period * count
        before, share = np.floor(phases).astype(int), (phases % 1)[:, None]
        mean, spread = (
            (1 - share) * profile[before % count] + share * profile[(before + 1) % count]
            for profile in (self.means, self.spreads)
        )
        return block.without(mean, spread)

    @classmethod
    def learned(cls, block: Block, period: float) -> "Cycle":
        places, seen, count = block.places, block.seen, min(round(period), _MOST_PHASES)
        shift = float(places.times[0] % period)
        turns, phases = np.divmod(np.round((places.times - shift) / period * count), count)
        cells = (turns % _FOLDS * count + phases).astype(int)
        values, means = np.where(seen, block.values, 0.0), np.zeros((count, seen.shape[1]))
        for _ in range(3):  # Where there are gaps, a moving mean takes in a part of the cycle.
            rest = values - means[cells % count]
            level = _moving_mean(rest, seen, places.clock, period)
            means = _profile(values - level, seen, cells, count)
        rest = values - means[cells % count]
        sizes = abs(rest - np.nan_to_num(medians(np.where(seen, rest, np.nan).T)))
        usual = (sizes * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1) + 1e-12
        spreads = np.maximum(1 + _profile(sizes / usual - 1, seen, cells, count), _LEAST_SPREAD)
        spreads[:, [PointMass.of(it) is None for it in np.where(seen, block.values, np.nan).T]] = 1
        return cls(period=period, shift=shift, means=means, spreads=spreads)


def _moving_mean(
    values: np.ndarray, seen: np.ndarray, clock: np.ndarray, width: float
) -> np.ndarray:
    order = np.argsort(clock, kind="stable")
    first, last = (np.searchsorted(clock[order], clock + end * width) for end in (-0.5, 0.5))
    sums, counts = (
        np.pad(np.cumsum(it[order], axis=0), ((1, 0), (0, 0))) for it in (values * seen, seen)
    )
    return (sums[last] - sums[first]) / np.maximum(counts[last] - counts[first], 1)


def _profile(values: np.ndarray, seen: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """The mean at each phase, with each harmonic shrunk by its noise (a Wiener filter)."""
    steps = np.arange(len(cells))
    adding = sparse.csr_array((np.ones(len(cells)), (cells, steps)), (_FOLDS * count, len(cells)))
    sums, counts = ((adding @ it).reshape(_FOLDS, count, -1) for it in (values * seen, 1.0 * seen))
    total = counts.sum(axis=0)
    mean = sums.sum(axis=0) / np.maximum(total, 1)
    folds = max(counts.any(axis=(1, 2)).sum(), 2)
    errors = (sums - counts * mean) / np.maximum(total, 1)
    noise = (abs(fft.rfft(errors, axis=1)) ** 2).sum(axis=0) * folds / (folds - 1)
    harmonics = fft.rfft(mean, axis=0)
    harmonics *= np.maximum(1 - 2 * noise / (abs(harmonics) ** 2 + 1e-300), 0)
    return fft.irfft(harmonics, count, axis=0)


def periods_of(block: Block, season: tuple[Duration, ...] | None) -> list[float]:
    """In usual steps, the shortest first: those given, or else those that the data repeats."""
    places = block.places
    if season is not None:
        given = (it.in_steps(places.step_seconds) for it in season)
        return sorted(period for period in given if period >= 2)
    found = list(_CALENDAR / places.step_seconds) if places.step_seconds else []
    if (peak := _spectral_peak(block)) and not any(
        _divides(peak, it) and it < 8 * peak for it in found
    ):
        found.append(peak)
    return sorted(float(it) for it in found if 2 <= it <= _longest_stretch(places) / 2)


def _divides(part: float, whole: float) -> bool:
    return abs(whole / part - round(whole / part)) < 0.05 * whole / part


def _longest_stretch(places: Places) -> float:
    return min(float(np.ptp(places.times)) + 1, 8.0 * len(places.times))


def _spectral_peak(block: Block) -> float | None:
    """The period of the strongest line in the series' spectrum, if it stands out clearly."""
    order = np.argsort(block.places.clock, kind="stable")
    if (steps := len(order)) < 32:
        return None
    rows = np.cumsum(np.round(np.diff(block.places.clock[order], prepend=np.inf)).clip(1)) - 1
    rows = rows.astype(int) if rows[-1] < 4 * steps else np.arange(steps)  # Absent rows are gaps.
    series = np.full((steps := int(rows[-1]) + 1, block.values.shape[1]), np.nan)
    series[rows] = np.where(block.seen, block.values, np.nan)[order]
    series = np.nan_to_num(interpolate(series, np.arange(steps, dtype=float)))
    series = (series - series.mean(axis=0)) * np.hanning(steps)[:, None]
    fine = 8  # frequencies for each that the length resolves
    some = series[:, :: -(-series.shape[1] // 32)]
    power = (abs(fft.rfft(some, fine * steps, axis=0)) ** 2).sum(axis=1)
    around = np.repeat(ndimage.median_filter(power[::fine], 17, mode="nearest"), fine)[: len(power)]
    clear = power > _CLEAR_PEAK * around + 1e-12 * power.max()
    clear[: 4 * fine] = False
    if not clear.any():
        return None
    period = fine * steps / np.argmax(power * clear)
    # A whole number of steps is likelier than a period that the data cannot tell from it.
    return float(round(period) if abs(period - round(period)) < period**2 / (4 * steps) else period)
