"""Lines as draws from a Gaussian whose covariance is low rank plus diagonal: factor analysis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distl1.impute.model.storing import Stored
from distl1.kernels.inverse import invert_in_place

BATCH_ENTRIES = 2**20  # of the lines' k x k covariances, at once
# A batch's other arrays stay in the cache, and under the 128 KiB from which a Dask worker's malloc
# asks the system for each. Fewer lines would not pay for the features' moments.
_SMALL_ENTRIES, _FEWEST_LINES = 15_000, 128


class Posterior(NamedTuple):
    """Of the coefficients of some lines."""

    means: np.ndarray  # lines x k
    covariances: np.ndarray  # lines x k x k


@dataclass(frozen=True, eq=False)
class Gaussian(Stored, kind="gaussian"):
    """A line is mean + loadings @ c + noise, where c is standard normal."""

    mean: np.ndarray
    loadings: np.ndarray  # features x k
    noise: np.ndarray  # each feature's variance

    def posterior(self, deviations: np.ndarray, weights: np.ndarray) -> Posterior:
        """Given the lines less their means, with 0 in both arrays where an entry is missing."""
        precisions = weights / self.noise
        return posterior(precisions, deviations, self.loadings, outer(self.loadings), 1.0)

    def complete(self, values: np.ndarray, weights: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The expected value of every entry, without its noise, if the lines have this `mean`."""
        deviations = np.where(weights > 0, values - mean, 0.0)
        parts = [
            self.posterior(deviations[lines], weights[lines]).means
            for lines in self.batches(len(values))
        ]
        return mean + np.concatenate(parts) @ self.loadings.T

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """Of each gap, given the entries of its line that have a weight."""
        moments = outer(self.loadings)
        parts = [
            traces(self.posterior(0 * weights[lines], weights[lines]).covariances, moments)
            for lines in self.batches(len(weights))
        ]
        return self.noise + np.maximum(np.concatenate(parts), 0)

    def deviations(self, lines: int, random: np.random.Generator) -> np.ndarray:
        """Random lines, less the mean."""
        features, k = self.loadings.shape
        noise = np.sqrt(self.noise) * random.standard_normal((lines, features))
        return random.standard_normal((lines, k)) @ self.loadings.T + noise

    def batches(self, lines: int) -> list[slice]:
        features, k = self.loadings.shape
        size = min(max(_SMALL_ENTRIES // features, _FEWEST_LINES), max(BATCH_ENTRIES // k**2, 1))
        return [slice(at, at + size) for at in range(0, lines, size)]

    def precision(self) -> "Precision":
        """The inverse of the covariance, by Woodbury's identity."""
        scaled = self.loadings / self.noise[:, None]
        inner = np.eye(scaled.shape[1]) + self.loadings.T @ scaled
        return Precision(1 / self.noise, np.linalg.solve(np.linalg.cholesky(inner), scaled.T).T)


class Precision(NamedTuple):
    """diag(`weights`) - `correction` @ `correction`.T"""

    weights: np.ndarray
    correction: np.ndarray

    def times(self, lines: np.ndarray) -> np.ndarray:
        return lines * self.weights - (lines @ self.correction) @ self.correction.T

    def diagonal(self) -> np.ndarray:
        return np.maximum(self.weights - (self.correction**2).sum(axis=1), 1e-9 * self.weights)


def outer(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ni,nj->nij", vectors, vectors)


def traces(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """trace(a @ b) for each pair of a matrix a of `first` and a symmetric b of `second`."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def posterior(
    precisions: np.ndarray,
    targets: np.ndarray,
    means: np.ndarray,
    moments: np.ndarray,
    prior: np.ndarray | float,
    typical: np.ndarray | float = 0.0,
) -> Posterior:
    """Bayesian regression of each line of `targets` on the other side's coefficients.

    Those have these `means` and second `moments`. `prior` is each coefficient's precision, about
    its `typical` value.
    """
    k = means.shape[1]
    grams = (precisions @ moments.reshape(len(moments), -1)).reshape(-1, k, k)
    diagonal = np.einsum("nii->ni", grams)
    diagonal += prior + 1e-14 * diagonal  # Rounding must not leave a thin line's matrix singular.
    invert_in_place(grams)
    right = (precisions * targets) @ means + prior * typical
    return Posterior(means=np.einsum("nij,nj->ni", grams, right), covariances=grams)
