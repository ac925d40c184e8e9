"""The paper's experiments E1 to E11, with the nearest public data where its own is not to be had.

Faces: Extended Yale B (Georghiades, Belhumeur and Kriegman, PAMI 2001; Lee, Ho and Kriegman, PAMI
2005). Tracks: Oxford Visual Geometry Group; Buchanan and Fitzgibbon, CVPR 2005.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import distl1

DATA = Path(os.environ.get("DISTL1_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
Pair = tuple[np.ndarray, np.ndarray]  # the damaged matrix and the truth


def read(pattern: str) -> np.ndarray:
    values, _ = distl1.read(str(DATA / pattern)).read(slice(None), slice(None))
    return values.astype(float)


def synthetic(
    shape: tuple[int, int],
    rank: int,
    size: float,
    seed: int,
    *,
    outliers: float = 0.1,
    missing: float = 0.0,
    added: bool = False,
    noise: float = 0.0,
) -> Pair:
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    X = truth + noise * rng.standard_normal(shape) if noise else truth.copy()
    hit = rng.random(shape) < outliers
    X[hit] = added * X[hit] + rng.uniform(-size, size, hit.sum())
    X[rng.random(shape) < missing] = np.nan
    return X, truth


def faces(dead: float, seed: int) -> Pair:
    truth, rng = read("faces/*/*E[+-]??.pgm"), np.random.default_rng(seed)
    extremes = 255.0 * rng.integers(2, size=truth.shape)
    return np.where(rng.random(truth.shape) < dead, extremes, truth), truth


def tracks(name: str, outliers: float, seed: int) -> Pair:
    truth, rng = read(f"tracks/{name}.mat"), np.random.default_rng(seed)
    hit = (rng.random(truth.shape) < outliers) & ~np.isnan(truth)
    return np.where(hit, rng.uniform(-5000, 5000, truth.shape), truth), truth


def error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The paper's figure: the squared ratio, over the entries whose truth is known."""
    return float(np.nansum((estimate - truth) ** 2) / np.nansum(truth**2))


class Experiment(NamedTuple):
    make: Callable[[int], Pair]
    rank: int
    paper: float
    seeds: int = 1
    summary: Callable[..., float] = np.mean


EXPERIMENTS = {
    "E1": Experiment(partial(synthetic, (30, 30), 3, 40), 3, 3.57e-4, 100),
    "E2": Experiment(partial(synthetic, (7000, 7000), 3, 40), 3, 7.08e-16),
    "E3": Experiment(partial(synthetic, (7000, 7000), 3, 400), 3, 2.04e-12),
    "E4": Experiment(partial(synthetic, (7000, 7000), 3, 4000), 3, 4.39e-14),
    "E5": Experiment(partial(faces, 0.2), 20, 0.0312),
    "E6": Experiment(partial(faces, 0.5), 20, 0.0959),
    "E7": Experiment(partial(synthetic, (20, 30), 3, 5, missing=0.05, added=True), 3, 0.2626, 100),
    "E8": Experiment(partial(synthetic, (10000, 700), 40, 5, missing=0.2), 40, 4.92e-19),
    "E9": Experiment(partial(tracks, "dino_trimmed", 0.1), 4, 0.0031, 5, np.median),
    "E10": Experiment(partial(tracks, "dino", 0.1), 4, 0.0765, 5, np.median),
    "E11": Experiment(partial(tracks, "giraffe", 0.1), 6, 0.0151, 5, np.median),
}
