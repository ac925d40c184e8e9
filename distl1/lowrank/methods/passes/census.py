"""The first pass: count the entries, hash them, and take a sample of the long side's lines."""

from typing import NamedTuple

import numpy as np

from distl1.core.blocks import BlockEngine, block_count, block_lines
from distl1.core.errors import InputError
from distl1.core.panels import Panel
from distl1.kernels import across


class Taken(NamedTuple):
    """Some lines of the long side, none of them empty."""

    lines: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None

    @classmethod
    def of(cls, panel: Panel, here: np.ndarray) -> "Taken":
        here = here[~np.isnan(panel.values[here]).all(axis=1)]
        weights = None if panel.weights is None else panel.weights[here]
        return cls(lines=here + panel.start, values=panel.values[here], weights=weights)

    def merged(self, later: "Taken") -> "Taken":
        parts, weights = (self, later), None
        if self.weights is not None or later.weights is not None:
            given = [np.ones_like(it.values) if it.weights is None else it.weights for it in parts]
            weights = np.vstack(given)
        lines, values = (
            np.hstack([it.lines for it in parts]),
            np.vstack([it.values for it in parts]),
        )
        return Taken(lines=lines, values=values, weights=weights)


class Census(NamedTuple):
    counts: np.ndarray  # the observed entries of each line of the short side
    weights: np.ndarray  # their total weight
    seen_lines: int  # of the long side
    nonzero: int
    digest: int
    sample: Taken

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


def take_census(engine: BlockEngine, sample_lines: int) -> Census:
    """The sample has one line from each stretch, at random, so sorted data does it no harm."""
    edges = np.arange(sample_lines + 1) * max(engine.shape) // sample_lines
    census = engine.reduce(_count, None, np.random.default_rng(0).integers(edges[:-1], edges[1:]))
    if not census.observed:
        raise InputError("nothing is observed: every entry is missing or has weight 0")
    return census


def take(engine: BlockEngine, lines: np.ndarray) -> Taken:
    among = np.isin(np.arange(block_count(engine.shape)), lines // block_lines(engine.shape))
    return engine.reduce(_take, None, np.sort(lines), among=among)


def cover(engine: BlockEngine, census: Census, rare: np.ndarray, wanted: int) -> Taken:
    """Further lines, in which each `rare` line of the short side has about `wanted` entries."""
    return engine.reduce(_cover, None, rare, wanted / census.counts[rare], census.sample.lines)


def lottery(lines: np.ndarray) -> np.ndarray:
    """A fixed number from 0 to 1 for each line, spread evenly over any run of them."""
    return lines.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) / 2.0**64


def _within(panel: Panel, lines: np.ndarray) -> np.ndarray:
    first, last = np.searchsorted(lines, [panel.start, panel.start + len(panel.values)])
    return lines[first:last] - panel.start


def _take(panel: Panel, _own: None, lines: np.ndarray) -> Taken:
    return Taken.of(panel, _within(panel, lines))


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
) -> Taken:
    drawn = lottery(panel.start + np.arange(len(panel.values)))[:, None] < chances
    wanted = (drawn & ~np.isnan(panel.values[:, rare])).any(axis=1)
    wanted[_within(panel, taken)] = False
    return Taken.of(panel, np.flatnonzero(wanted))
