"""The kinds of data that chose the rules in methods/tuning.py. Each has a known truth."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from experiments import DATA, Pair, faces, synthetic, tracks
from numpy.random import Generator, default_rng


class Family(NamedTuple):
    make: Callable[[int], Pair]
    rank: int
    seeds: int = 6
    method: str = "robust"
    centered: tuple[str, ...] = ()


def seeded(make: Callable[..., Pair]) -> Callable[..., Pair]:
    return lambda seed, **options: make(default_rng(seed), **options)


def damaged(
    rng: Generator,
    truth: np.ndarray,
    noise: float = 0.0,
    outliers: float = 0.1,
    size: float = 40.0,
    missing: float = 0.0,
) -> Pair:
    X = truth + noise * rng.standard_normal(truth.shape)
    X += (rng.random(X.shape) < outliers) * rng.uniform(-size, size, X.shape)
    return np.where(rng.random(X.shape) < missing, np.nan, X), truth


def gaussian(rng: Generator, rows: int, columns: int, strengths: list[float]) -> np.ndarray:
    k = len(strengths)
    return rng.standard_normal((rows, k)) * strengths @ rng.standard_normal((k, columns))


@seeded
def ill_conditioned(rng: Generator) -> Pair:
    return damaged(rng, gaussian(rng, 100, 80, [1, 0.1, 1e-2, 1e-4]), missing=0.1)


@seeded
def large_offset(rng: Generator) -> Pair:
    return damaged(rng, gaussian(rng, 120, 80, [1, 1, 1]) + 1e4, missing=0.1)


@seeded
def constant_border(rng: Generator, rows: int) -> Pair:
    X, truth = damaged(rng, rng.standard_normal((400, 1)) + gaussian(rng, 400, 200, [1, 1]), 0.1)
    X[:rows] = truth[:rows] = 3
    return X, truth


@seeded
def mostly_zeros(rng: Generator) -> Pair:
    U, V = (rng.standard_normal((m, 3)) * (rng.random((m, 3)) < 0.25) for m in (150, 120))
    return damaged(rng, U @ V.T, outliers=0.05, missing=0.1)


@seeded
def large_rows(rng: Generator, factor: float) -> Pair:
    truth = gaussian(rng, 150, 200, [1, 1, 1])
    truth[:3] *= factor
    X, truth = damaged(rng, truth, missing=0.1)
    X[3:10, 30:] = np.nan
    return X, truth


@seeded
def mixed_units(rng: Generator) -> Pair:
    X, truth = damaged(rng, gaussian(rng, 300, 40, [1, 1, 1]), 0.1, missing=0.1)
    units = 10 ** rng.uniform(0, 3, 40)
    return X * units, truth * units


@seeded
def noisy_lines(rng: Generator) -> Pair:
    X, truth = damaged(rng, gaussian(rng, 200, 150, [1, 1, 1]), 0.05, missing=0.1)
    X[:20], truth[:20] = 300 * X[:20], 300 * truth[:20]
    return X, truth


@seeded
def wild_rows(rng: Generator) -> Pair:
    X, truth = damaged(rng, rng.random((120, 3)) @ rng.random((3, 80)), 0.01, outliers=0)
    X[:3], truth[:3] = -9999, np.nan
    return X, truth


@seeded
def brief_light(rng: Generator) -> Pair:
    time = np.linspace(0, 1, 90)
    light = 20 * np.outer(np.arange(1000) < 100, np.maximum(0, time - 0.65))
    scene = rng.uniform(5, 10, (1000, 2)) @ np.array([np.ones(90), np.sin(6 * time)])
    return damaged(rng, scene + light, missing=0.1)


@seeded
def passing_object(rng: Generator) -> Pair:
    truth = np.outer(rng.uniform(50, 150, 24 * 24), rng.normal(1, 0.1, 60))
    frames = damaged(rng, truth, 1.0, outliers=0)[0].reshape(24, 24, 60)
    for time in range(60):
        frames[8:16, time * 18 // 60 :, time][:, :6] = 240
    return frames.reshape(truth.shape), truth


@seeded
def bright_edge(rng: Generator) -> Pair:
    X, truth = damaged(rng, rng.random((32 * 32, 3)) @ rng.random((3, 60)), 0.01, 0.05, 3)
    X[::32, :20] = 50
    return X, truth


@seeded
def clusters(rng: Generator, count: int, outliers: float) -> Pair:
    truth = np.equal.outer(rng.integers(count, size=160), rng.integers(count, size=120)) * 1.0
    return damaged(rng, truth, 0.01, outliers, 3)


@seeded
def spots(rng: Generator) -> Pair:
    y, x = np.indices((24, 24))
    shapes = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b in rng.uniform(3, 21, (3, 2))]
    return damaged(rng, np.reshape(shapes, (3, -1)).T @ rng.gamma(2, 1, (3, 80)), outliers=0)


@seeded
def faint_signal(rng: Generator) -> Pair:
    return damaged(rng, gaussian(rng, 160, 120, [0.3, 0.3]), 1.0, outliers=0)


@seeded
def rare_outliers(rng: Generator) -> Pair:
    return damaged(rng, gaussian(rng, 160, 120, [0.3, 0.3]), 1.0, 0.001, 300)


@seeded
def decaying_spectrum(rng: Generator) -> Pair:
    truth = 5 + gaussian(rng, 300, 100, [1 / i for i in range(1, 60)])
    return damaged(rng, truth, outliers=0.3, size=10, missing=0.2)


@seeded
def long_lines(rng: Generator) -> Pair:
    return damaged(rng, gaussian(rng, 2500, 2000, [1, 0.1, 1e-2, 1e-4]), outliers=0.3)


@seeded
def outliers_alone(rng: Generator) -> Pair:
    return damaged(rng, gaussian(rng, 160, 120, [1e-3]), 0.01, 0.05, 3)


@seeded
def thin_lines(rng: Generator, noise: float) -> Pair:
    """Only the rows that are seen 1 to 4 times are scored, and they lie near 1000."""
    X, truth = damaged(rng, 1000 + gaussian(rng, 200, 60, [3, 2, 1]), noise, 0.02, missing=0.1)
    for row in range(40):
        X[row] = np.where(rng.permutation(60) <= row % 4, truth[row], np.nan)
    truth[40:] = np.nan
    return X, truth


@seeded
def all_lines_thin(rng: Generator) -> Pair:
    X, truth = damaged(rng, 1000 + gaussian(rng, 500, 10, [3, 2, 1]), 0.1, outliers=0, missing=0.5)
    return X, np.where(np.isnan(X).all(axis=1, keepdims=True), np.nan, truth)


@seeded
def long_tail(rng: Generator) -> Pair:
    """As in ratings: a few columns hold most of the entries, and most hold one or two."""
    offsets = 3 + 0.4 * rng.standard_normal((900, 1)) + 0.4 * rng.standard_normal(2000)
    truth = offsets + gaussian(rng, 900, 2000, [0.3, 0.2])
    rates = np.outer(rng.lognormal(0, 1, 900), 1 / np.arange(1, 2001))
    seen = rng.random(truth.shape) < 1 - np.exp(-rates * 25_000 / rates.sum())
    seen[rng.integers(900, size=2000), np.arange(2000)] = seen[:, 0] = True
    return np.where(seen, truth + 0.6 * rng.standard_normal(truth.shape), np.nan), truth


@seeded
def banded(rng: Generator) -> Pair:
    X, truth = damaged(rng, gaussian(rng, 60, 400, [1, 1, 1]), 0.01, 0.05)
    unseen = abs(np.arange(60)[:, None] - rng.uniform(0, 60, 400)) > 7
    return np.where(unseen, np.nan, X), np.where(unseen, np.nan, truth)


@seeded
def rare_component(rng: Generator, noise: float) -> Pair:
    """One component lives in 1% of the rows, and only those are scored."""
    truth = gaussian(rng, 3000, 60, [1, 1, 1])
    truth[:30] += gaussian(rng, 30, 60, [2])
    X, truth = damaged(rng, truth, noise, missing=0.2)
    truth[30:] = np.nan
    return X, truth


def few_faces(seed: int) -> Pair:
    X, truth = faces(0.5, seed)
    return X[::16], truth[::16]


FAMILIES = {
    "small": Family(partial(synthetic, (30, 30), 3, 40), 3, 40),
    "small, gaps": Family(partial(synthetic, (20, 30), 3, 5, missing=0.05, added=True), 3, 40),
    "noise": Family(partial(synthetic, (200, 150), 5, 40, missing=0.2, noise=0.1), 5),
    "40% outliers": Family(partial(synthetic, (200, 200), 5, 40, outliers=0.4), 5),
    "55% outliers": Family(partial(synthetic, (250, 200), 4, 40, outliers=0.55), 4),
    "60% outliers": Family(partial(synthetic, (200, 200), 5, 40, outliers=0.6), 5),
    "long lines": Family(long_lines, 4, 1),
    "full rank": Family(partial(synthetic, (40, 8), 8, 40, outliers=0), 8),
    "80% gaps": Family(partial(synthetic, (200, 200), 5, 40, missing=0.8), 5),
    "gaps and outliers": Family(
        partial(synthetic, (200, 200), 5, 40, outliers=0.3, missing=0.5), 5
    ),
    "high rank": Family(partial(synthetic, (300, 200), 20, 5, missing=0.2), 20, 3),
    "spare rank": Family(partial(synthetic, (120, 80), 3, 40, missing=0.1), 8),
    "spare rank, noise": Family(partial(synthetic, (120, 80), 3, 40, missing=0.3, noise=0.3), 10),
    "nearly full rank": Family(partial(synthetic, (100, 8), 6, 40, outliers=0), 6),
    "few spare entries": Family(partial(synthetic, (200, 8), 5, 40, outliers=0, noise=0.1), 5),
    "ill-conditioned": Family(ill_conditioned, 4),
    "large offset": Family(large_offset, 4),
    "narrow border": Family(partial(constant_border, rows=120), 3, 3),
    "wide border": Family(partial(constant_border, rows=280), 3, 3),
    "mostly zeros": Family(mostly_zeros, 3),
    "rows x 100": Family(partial(large_rows, factor=100), 3),
    "rows x 1000": Family(partial(large_rows, factor=1000), 3),
    "mixed units": Family(mixed_units, 3),
    "large noisy rows": Family(noisy_lines, 3),
    "wild rows": Family(wild_rows, 3, 20),
    "brief light": Family(brief_light, 3, 3),
    "passing object": Family(passing_object, 3),
    "bright edge": Family(bright_edge, 3, 3),
    "clusters": Family(partial(clusters, count=4, outliers=0.05), 4),
    "clean clusters": Family(partial(clusters, count=6, outliers=0), 6),
    "spots": Family(spots, 3),
    "faint signal": Family(faint_signal, 2),
    "rare outliers": Family(rare_outliers, 2),
    "outliers alone": Family(outliers_alone, 4),
    "decaying spectrum": Family(decaying_spectrum, 15, 3),
    "thin lines": Family(partial(thin_lines, noise=0.1), 4),
    "thin, exact": Family(partial(thin_lines, noise=0), 4),
    "thin, spare rank": Family(partial(thin_lines, noise=0), 8),
    "long tail": Family(long_tail, 2, centered=("rows", "columns")),
    "all lines thin": Family(all_lines_thin, 6, 3),
    "banded": Family(banded, 3, 3),
    "rare component": Family(partial(rare_component, noise=0.05), 4, 3),
    "rare, exact": Family(partial(rare_component, noise=0), 4, 3),
    "l1, noise": Family(partial(synthetic, (100, 80), 3, 40, noise=0.1), 3, 3, "l1"),
    "l1, wide border": Family(partial(constant_border, rows=280), 3, 2, "l1"),
}
if DATA.is_dir():
    FAMILIES |= {
        "faces": Family(few_faces, 20, 1),
        "dinosaur": Family(partial(tracks, "dino_trimmed", 0.1), 4, 3),
        "giraffe": Family(partial(tracks, "giraffe", 0.1), 6, 3),
        "l1, dinosaur": Family(partial(tracks, "dino_trimmed", 0.0), 4, 1, "l1"),
    }
