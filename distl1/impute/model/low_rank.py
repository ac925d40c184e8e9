"""The rest of a line predicts its gaps: a low-rank Gaussian, about the mean of similar lines."""

from dataclasses import dataclass, replace

import numpy as np

from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.stage import Block, Stage

_MOST_REFERENCES = 2048
_FEWEST_REFERENCES = 8
_BATCH_LINES = 256


@dataclass(frozen=True, kw_only=True, eq=False)
class LowRank(Stage, kind="low rank"):
    """The conditional mean of the gaps, given the observed entries of their line."""

    levels: Gaussian
    references: np.ndarray | None = None  # complete lines
    locality: float = 0.0  # how far a line's mean moves to that of its nearest references
    counts: np.ndarray | None = None  # the observations of each feature that it was learned from

    def describe(self) -> str:
        return f"rank {self.levels.loadings.shape[1]}" + ", similar lines" * bool(self.locality)

    def apply(self, block: Block, near: np.ndarray | None = None) -> Block:
        """`near` are the lines' `local_means`, if the caller has them already."""
        mean = block.mean + self.levels.mean
        if self.locality and self.references is not None:
            if near is None:
                near = local_means(self.references, block.values - block.mean, block.seen)
            mean = mean + self.locality * (near - self.levels.mean)
        estimate = self.levels.complete(block.values, block.weights, mean)
        if block.random is not None:  # Matheron's rule: add the error of filling a simulated line.
            simulated = self.levels.deviations(len(mean), block.random)
            estimate += simulated - self.levels.complete(simulated, block.weights, np.zeros(1))
        return block._replace(mean=mean).estimated(estimate)

    def perturbed(self, random: np.random.Generator) -> "LowRank":
        if self.counts is None:
            return self
        levels = self.levels
        features, k = levels.loadings.shape
        errors = random.standard_normal((features, k + 2)) / np.sqrt(self.counts + 1.0)[:, None]
        moves = errors[:, 1:] * np.sqrt(levels.noise)[:, None]
        noise = levels.noise * np.exp(2**0.5 * errors[:, 0])
        drawn = Gaussian(levels.mean + moves[:, 0], levels.loadings + moves[:, 1:], noise)
        return replace(self, levels=drawn)


def references_of(levels: Gaussian, block: Block) -> np.ndarray | None:
    """Lines from all over the block, less their means, and completed."""
    lines = np.flatnonzero(block.seen.any(axis=1))
    lines = lines[np.unique(np.linspace(0, len(lines) - 1, _MOST_REFERENCES).astype(int))]
    if len(lines) < _FEWEST_REFERENCES:
        return None
    values, weights = (block.values - block.mean)[lines], block.weights[lines]
    return np.where(weights > 0, values, levels.complete(values, weights, levels.mean))


def local_means(references: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For each line, a weighted mean of the complete `references` nearest in what it has `seen`."""
    count = min(max(round(len(references) ** 0.5), 3), len(references) - 2)
    centre, spread = references.mean(axis=0), references.std(axis=0) + 1e-12
    points, parts = (references - centre) / spread, []
    terms = np.hstack([-2 * points, points**2]).T
    for at in range(0, len(values), _BATCH_LINES):
        here = seen[at : at + _BATCH_LINES]
        lines = np.where(here, (values[at : at + _BATCH_LINES] - centre) / spread, 0.0)
        size = (lines**2).sum(axis=1, keepdims=True)
        distances = np.hstack([lines, here]) @ terms
        nearest = np.argpartition(distances, count + 1, axis=1)[:, : count + 2]
        near = np.maximum(np.take_along_axis(distances, nearest, axis=1) + size, 0)
        weights = (1 - near / (1.0001 * near.max(axis=1, keepdims=True) + 1e-9)) ** 2
        # A line that is itself a reference would only find its own first estimate.
        own = np.arange(len(lines)), near.argmin(axis=1)
        weights[own] *= near[own] > 1e-10 * size[:, 0]
        weights /= weights.sum(axis=1, keepdims=True)
        parts.append(sum(weights[:, [i]] * references[nearest[:, i]] for i in range(count + 2)))
    return np.concatenate(parts)
