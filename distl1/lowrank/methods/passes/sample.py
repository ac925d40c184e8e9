"""The first pass and its sample: when a sample of lines determines the short factor, and its size.

The *census* is that pass. It counts the entries, hashes them, and takes the sample.
"""

import math
from typing import NamedTuple

import numpy as np

from distl1.core.blocks import BlockEngine, PassCosts, block_count, block_lines
from distl1.core.geometry import TimeAxis
from distl1.core.options.model import Settings
from distl1.core.panels import Panel, by_length
from distl1.core.sampling import lines_in, stratified
from distl1.kernels import across
from distl1.lowrank.methods.costs import driver_bytes, task_bytes
from distl1.lowrank.methods.fitting import method_for
from distl1.lowrank.methods.selection import largest_rank, sample_entries
from distl1.lowrank.methods.survey import require_observed

_FEWEST_ENTRIES = 2**22  # A smaller matrix is fitted whole in a moment.
_LEAST_SPACING = 16  # The sample is at most one line in so many, or it would save little.
_LINES_PER_COMPONENT = 128
_USUAL_ENTRIES, _MOST_ENTRIES, _MOST_LINES = 2**23, 2**25, 2**16
_MOST_EQUATIONS = 2**23  # numbers in the normal equations of the whole short side
# With fewer or more isolated observations, as in point tracks, the sample's fit can end in a poor
# minimum that the passes do not leave.
_LEAST_DENSITY, _MOST_ISOLATION = 0.3, 0.7
_LARGE_FACTOR = 2**23  # entries
_COVER = 32  # observations of each line of the short side, or 8 for each component
_LEAST_COVER = 16

_BLOCK_COPIES = 3  # in units, of the lines that still move, and of the coarse places
_RESIDUAL_BYTES = 8  # for each entry: those of the lines of high leverage, half of them twice
_FACTOR_COPIES = 8  # of a block's lines
_KNOT_BYTES = 20 * 2**20  # the bins and the list of `sweeps.weighted_medians`
_SAMPLE_COPIES = 4  # while its halves are merged and sent, and later in both orientations


class SampledLines(NamedTuple):
    """Some lines of the long side, none of them empty."""

    lines: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None

    @classmethod
    def of(cls, panel: Panel, here: np.ndarray) -> "SampledLines":
        here = here[~np.isnan(panel.values[here]).all(axis=1)]
        weights = None if panel.weights is None else panel.weights[here]
        return cls(lines=here + panel.start, values=panel.values[here], weights=weights)

    def merged(self, later: "SampledLines") -> "SampledLines":
        parts, weights = (self, later), None
        if self.weights is not None or later.weights is not None:
            given = [np.ones_like(it.values) if it.weights is None else it.weights for it in parts]
            weights = np.vstack(given)
        lines, values = (
            np.hstack([it.lines for it in parts]),
            np.vstack([it.values for it in parts]),
        )
        return SampledLines(lines=lines, values=values, weights=weights)


class Census(NamedTuple):
    counts: np.ndarray  # the observed entries of each line of the short side
    weights: np.ndarray  # their total weight
    seen_lines: int  # of the long side
    nonzero: int
    digest: int
    sample: SampledLines

    def merged(self, later: "Census") -> "Census":
        return Census(
            counts=self.counts + later.counts,
            weights=self.weights + later.weights,
            seen_lines=self.seen_lines + later.seen_lines,
            nonzero=self.nonzero + later.nonzero,
            digest=self.digest + later.digest,
            sample=self.sample.merged(later.sample),
        )

    @property
    def observed(self) -> int:
        return int(self.counts.sum())

    @property
    def density(self) -> float:
        return self.observed / (self.seen_lines * np.count_nonzero(self.counts))

    @property
    def fingerprint(self) -> str:
        return f"{self.digest % 2**64:016x}"


def take_census(engine: BlockEngine, count: int) -> Census:
    """Count and hash the entries, and take a stratified sample of `count` lines."""
    census = engine.reduce(_count, None, stratified(max(engine.shape), count))
    require_observed(census.counts)
    return census


def take(engine: BlockEngine, lines: np.ndarray) -> SampledLines:
    among = np.isin(np.arange(block_count(engine.shape)), lines // block_lines(engine.shape))
    return engine.reduce(_take, None, np.sort(lines), among=among)


def cover(engine: BlockEngine, census: Census, rare: np.ndarray, wanted: int) -> SampledLines:
    """Further lines, in which each `rare` line of the short side has about `wanted` entries."""
    return engine.reduce(_cover, None, rare, wanted / census.counts[rare], census.sample.lines)


def uniform_hash(lines: np.ndarray) -> np.ndarray:
    """Fibonacci hashing: a fixed number in [0, 1) for each line, evenly spread over any range."""
    return lines.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) / 2.0**64


def _take(panel: Panel, _own: None, lines: np.ndarray) -> SampledLines:
    return SampledLines.of(panel, lines_in(panel, lines))


def _count(panel: Panel, _own: None, lines: np.ndarray) -> Census:
    counted = across.count(panel.values, panel.weights, panel.start)
    return Census(
        counts=counted.observed,
        weights=counted.weight,
        seen_lines=int(np.count_nonzero(counted.line_observed)),
        nonzero=counted.nonzero,
        digest=counted.digest,
        sample=_take(panel, None, lines),
    )


def _cover(
    panel: Panel, _own: None, rare: np.ndarray, chances: np.ndarray, taken: np.ndarray
) -> SampledLines:
    drawn = uniform_hash(panel.start + np.arange(len(panel.values)))[:, None] < chances
    wanted = (drawn & ~np.isnan(panel.values[:, rare])).any(axis=1)
    wanted[lines_in(panel, taken)] = False
    return SampledLines.of(panel, np.flatnonzero(wanted))


def suit(shape: tuple[int, int], settings: Settings, time: TimeAxis | None) -> bool:
    """Whether passes are possible. Scaling or time along the long side rules them out."""
    is_tied = by_length(shape)[1] in (settings.scale, time and time.side)
    return not is_tied and sample_size(shape, settings) > 0


def are_quicker(shape: tuple[int, int], settings: Settings) -> bool:
    """Whether to prefer passes. Sweeps across blocks are slow, and pay only for a large factor."""
    sweeps_across = method_for(settings).order is not None
    return not sweeps_across or has_large_factor(shape, largest_rank(shape, settings))


def sample_size(shape: tuple[int, int], settings: Settings) -> int:
    """`sample_lines`, or 0 if that is fewer than an "auto" option needs."""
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
    """Whether the long factor is too large to send to every worker."""
    return max(shape) * rank > _LARGE_FACTOR


def is_dense_enough(census: Census, shape: tuple[int, int], rank: int) -> bool:
    """Whether the sample sees enough. Empty lines, such as a map's land, do not count."""
    count = len(census.sample.lines)
    if has_large_factor(shape, rank):
        return count > rank
    is_enough = census.density >= _LEAST_DENSITY and count >= _LINES_PER_COMPONENT * rank / 2
    return is_enough and (census.density == 1 or _isolation(census.sample.values) < _MOST_ISOLATION)


def _isolation(values: np.ndarray) -> float:
    """The second singular value of the normalised pattern: near 1 if only neighbours overlap."""
    pattern = (~np.isnan(values[:: max(len(values) // 512, 1)])).astype(np.float32)
    along, across = pattern.sum(axis=1), np.maximum(pattern.sum(axis=0), 1)
    probe, value = np.random.default_rng(0).standard_normal(len(across), np.float32), 0.0
    for _ in range(4):
        probe -= np.average(probe, weights=across)
        probe /= np.sqrt(probe**2 @ across) or 1
        probe = (pattern @ probe / along) @ pattern / across
        value = float(probe**2 @ across) ** 0.25
    return value


def with_rare_lines_covered(engine: BlockEngine, census: Census, rank: int) -> SampledLines | None:
    """The sample, extended to cover short-side lines that it rarely observes. None if too many."""
    sample, wanted = census.sample, max(_COVER, 8 * rank)
    seen = np.count_nonzero(~np.isnan(sample.values), axis=0)
    rare = np.flatnonzero(seen < np.minimum(census.counts, wanted))
    if not len(rare):
        return sample
    each = min(2 * wanted, len(sample.lines) // len(rare))
    if each < _LEAST_COVER and census.counts[rare].sum() > len(sample.lines):
        return None
    return sample.merged(cover(engine, census, rare, max(each, _LEAST_COVER)))


def pass_costs(
    shape: tuple[int, int], rank: int, settings: Settings, entry_bytes: int
) -> PassCosts:
    """The memory that the passes need, for the plan."""
    lines, length, unknowns = block_lines(shape), min(shape), rank + 2
    sampled = sample_size(shape, settings)
    entries = lines * length * (_BLOCK_COPIES * entry_bytes + _RESIDUAL_BYTES)
    work = entries + task_bytes(lines, length, rank) + 8 * _FACTOR_COPIES * lines * unknowns
    sample = _SAMPLE_COPIES * sampled * length * entry_bytes
    equations = 8 * length * (math.comb(unknowns + 1, 2) + unknowns)
    fit_of_sample = driver_bytes((sampled, length), rank, settings)
    return PassCosts(
        block=max(work + _KNOT_BYTES, sample),
        summary=equations + 32 * length,
        driver=sample + fit_of_sample + 6 * equations,
        line=8 * (unknowns + 2),
    )
