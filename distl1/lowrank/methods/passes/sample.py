"""When a sample of the long side determines the short factor, and how large it has to be."""

import math

import numpy as np

from distl1.core.blocks import BlockEngine
from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.core.panels import by_length
from distl1.lowrank.methods.fitting import method_for
from distl1.lowrank.methods.passes.census import Census, Taken, cover
from distl1.lowrank.methods.selection import largest_rank, sample_entries

_FEWEST_ENTRIES = 2**22  # A smaller matrix is fitted whole in a moment.
_LEAST_SPACING = 16  # The sample is at most one line in so many, or it would save little.
_LINES_PER_COMPONENT = 128
_USUAL_ENTRIES, _MOST_ENTRIES, _MOST_LINES = 2**23, 2**25, 2**16
_MOST_EQUATIONS = 2**23  # numbers in the normal equations of the whole short side
# Beyond these, as in point tracks, a sample can end in a poor minimum that no pass gets out of.
_LEAST_DENSITY, _MOST_ISOLATION = 0.3, 0.7
_LARGE_FACTOR = 2**23  # entries
_COVER = 32  # observations of each line of the short side, or 8 for each component
_LEAST_COVER = 16


def suit(shape: tuple[int, int], settings: Settings, time: TimeAxis | None) -> bool:
    """Whether passes are possible. Units or times along the long side tie its lines together."""
    is_tied = by_length(shape)[1] in (settings.scale, time and time.side)
    return not is_tied and sample_size(shape, settings) > 0


def are_quicker(shape: tuple[int, int], settings: Settings) -> bool:
    """Whether to prefer passes. A sweep across blocks is so slow that it takes a large factor."""
    sweeps_across = method_for(settings).order is not None
    return not sweeps_across or has_large_factor(shape, largest_rank(shape, settings))


def sample_size(shape: tuple[int, int], settings: Settings) -> int:
    """`sample_lines`, and 0 too if they are fewer than an "auto" option is chosen on."""
    count = sample_lines(shape, 1 if settings.rank == "auto" else settings.rank)
    return count if count * min(shape) >= sample_entries(shape, settings) else 0


def sample_lines(shape: tuple[int, int], rank: int) -> int:
    """How many lines to sample, or 0 if no sample will do for a matrix of this shape."""
    lines, length = max(shape), min(shape)
    needed = _LINES_PER_COMPONENT * rank
    count = min(lines // _LEAST_SPACING, max(min(_USUAL_ENTRIES // length, _MOST_LINES), needed))
    fits = count * length <= _MOST_ENTRIES and length * math.comb(rank + 3, 2) <= _MOST_EQUATIONS
    is_enough = count >= needed or has_large_factor(shape, rank)
    return count if fits and is_enough and lines * length >= _FEWEST_ENTRIES else 0


def has_large_factor(shape: tuple[int, int], rank: int) -> bool:
    """Whether the long factor is too large to hand around, however thin the data is."""
    return max(shape) * rank > _LARGE_FACTOR


def is_dense_enough(census: Census, shape: tuple[int, int], rank: int) -> bool:
    """Whether the sample sees enough. Empty lines, such as a map's land, do not count."""
    count = len(census.sample.lines)
    if has_large_factor(shape, rank):
        return count > rank
    is_enough = census.density >= _LEAST_DENSITY and count >= _LINES_PER_COMPONENT * rank / 2
    return is_enough and (census.density == 1 or _isolation(census.sample.values) < _MOST_ISOLATION)


def _isolation(values: np.ndarray) -> float:
    """The second singular value of the normalised pattern: near 1 if lines only meet neighbours."""
    pattern = (~np.isnan(values[:: max(len(values) // 512, 1)])).astype(np.float32)
    along, across = pattern.sum(axis=1), np.maximum(pattern.sum(axis=0), 1)
    probe, value = np.random.default_rng(0).standard_normal(len(across), np.float32), 0.0
    for _ in range(4):
        probe -= np.average(probe, weights=across)
        probe /= np.sqrt(probe**2 @ across) or 1
        probe = (pattern @ probe / along) @ pattern / across
        value = float(probe**2 @ across) ** 0.25
    return value


def with_rare_lines_covered(engine: BlockEngine, census: Census, rank: int) -> Taken | None:
    """The sample, and lines for those of the short side that it hardly sees. None for too many."""
    sample, wanted = census.sample, max(_COVER, 8 * rank)
    seen = np.count_nonzero(~np.isnan(sample.values), axis=0)
    rare = np.flatnonzero(seen < np.minimum(census.counts, wanted))
    if not len(rare):
        return sample
    each = min(2 * wanted, len(sample.lines) // len(rare))
    if each < _LEAST_COVER and census.counts[rare].sum() > len(sample.lines):
        return None
    return sample.merged(cover(engine, census, rare, max(each, _LEAST_COVER)))
