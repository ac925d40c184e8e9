"""The mean of a line's nearest neighbours: a better typical line where the data is curved."""

import numpy as np

MOST_REFERENCES = 2048
_BATCH_LINES = 256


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
