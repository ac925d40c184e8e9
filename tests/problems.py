"""Seeded test problems with a known answer."""

import numpy as np


def corrupted(shape=(120, 80), rank=3, *, outliers=0.1, missing=0.0, noise=0.0, size=40, seed=0):
    """Return (X with outliers and NaN, the clean low-rank matrix)."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    X = truth + noise * rng.standard_normal(shape)
    X = np.where(rng.random(shape) < outliers, rng.uniform(-size, size, shape), X)
    X[rng.random(shape) < missing] = np.nan
    return X, truth


def error(estimate, truth):
    """The paper's squared ratio."""
    return float(np.sum((np.asarray(estimate) - truth) ** 2) / np.sum(truth**2))
