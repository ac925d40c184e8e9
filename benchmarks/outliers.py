"""Outliers as they really come: python benchmarks/outliers.py [occlusions videos stuck ...]

Faces: Extended Yale B (Georghiades, Belhumeur and Kriegman, PAMI 2001; Lee, Ho and Kriegman, PAMI
2005). Clips and their masks: CDnet 2014 (changedetection.net). A fit's error is squared, and the
floor is the least error that its rank allows.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import peers
import zarr
from experiments import DATA, read
from out_of_core import command
from scipy import ndimage
from timing import ratio, times_in_turn

import distl1

FACE_RANK = 20
MEMORY_MIB = 640


def given_faces() -> np.ndarray:
    return read("faces/*/*E[+-]??.pgm").T.reshape(-1, 192, 168)


def given_videos() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in ("traffic", "canoe"):
        stored = np.load(DATA / "video" / f"{name}.npz")
        yield name, stored["frames"], stored["masks"]


def ours(X: np.ndarray, rank: int, **options: object) -> np.ndarray:
    return np.asarray(distl1.factorize(X, rank, **options).reconstruct())


def rpca(X: np.ndarray, rank: int) -> np.ndarray:
    return peers.accelerated_projections(X.reshape(len(X), -1).T, rank).T.reshape(X.shape)


def print_over_floor(name: str, truth: np.ndarray, fits: dict[str, np.ndarray]) -> None:
    flat = truth.reshape(len(truth), -1)
    floor = np.linalg.eigvalsh(flat @ flat.T)[:-FACE_RANK].sum()
    errors = (f"{who} {((fit - truth) ** 2).sum() / floor:.2f}" for who, fit in fits.items())
    print(f"{name}, error over the floor: {', '.join(errors)}", flush=True)


def occluded_faces() -> tuple[np.ndarray, np.ndarray]:
    """At half size, each with a textured square over a fifth of it; and the truth."""
    truth = given_faces().reshape(-1, 96, 2, 84, 2).mean((2, 4))
    rng, X = np.random.default_rng(0), truth.copy()
    for picture in X:
        y, x, grey = rng.integers(56), rng.integers(44), rng.uniform(0, 255)
        texture = 200 * ndimage.gaussian_filter(rng.normal(size=(40, 40)), 3)
        picture[y : y + 40, x : x + 40] = grey + texture
    return X.clip(0, 255), truth


def damaged_faces() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    truth, rng = given_faces(), np.random.default_rng(1)
    draw, dead = rng.random(truth.shape), 255.0 * rng.integers(0, 2, truth.shape)
    yield "E5", np.where(draw < 0.2, dead, truth), truth
    yield "E6", np.where(draw < 0.5, dead, truth), truth
    yield "20% uniform", np.where(draw < 0.2, rng.uniform(0, 255, truth.shape), truth), truth


def occlusions() -> None:
    occluded, truth = occluded_faces()
    for name, X in (("occluded faces", occluded), ("clean faces", truth)):
        fits = {"contiguous": ours(X, FACE_RANK, contiguous=True), "default": ours(X, FACE_RANK)}
        print_over_floor(name, truth, fits | {"rpca": rpca(X, FACE_RANK)})


def f_measure(found: np.ndarray, masks: np.ndarray) -> float:
    moving, scored = masks == 255, (masks == 255) | (masks <= 50)
    return float(2 * (found & moving).sum() / ((found & scored).sum() + moving.sum()))


def videos() -> None:
    import cv2

    for name, frames, masks in given_videos():
        found = {
            f"{'contiguous' if flag else 'default'} at rank {rank}": np.asarray(
                distl1.factorize(frames, rank, contiguous=flag).outliers()
            )
            for flag in (True, False)
            for rank in (1, 3)
        }
        for who, peer in (
            ("MOG2", cv2.createBackgroundSubtractorMOG2()),
            ("GSOC", cv2.bgsegm.createBackgroundSubtractorGSOC()),
        ):
            found[who] = np.array([cv2.medianBlur(peer.apply(it), 5) for it in frames]) == 255
        scores = (f"{who} {f_measure(mask, masks):.3f}" for who, mask in found.items())
        print(f"{name}, F: {', '.join(scores)}", flush=True)


def faulty(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A constant block, a third of the sensors stuck together, or half of them jumping."""
    rng = np.random.default_rng(seed)
    if kind == "block":
        truth = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200))
    else:
        courses = 5 * ndimage.gaussian_filter1d(rng.normal(size=(2000, 3)), 8, 0)
        truth = courses @ rng.normal(size=(3, 24))
    X = truth + 0.05 * rng.normal(size=truth.shape)
    if kind == "block":
        i, j = rng.integers(200), rng.integers(130)
        X[i : i + 90, j : j + 60] = 15
    elif kind == "stuck":
        start = rng.integers(1400)
        X[start : start + 500, rng.permutation(24)[:8]] = 12
    for sensor in rng.permutation(24)[:12] if kind == "jumps" else ():
        start = rng.integers(1400)
        X[start : start + 600, sensor] += rng.choice([-1, 1]) * rng.uniform(3, 10)
    return X, truth


def stuck(seeds: int = 20) -> None:
    for kind in ("block", "stuck", "jumps"):
        plain = partial(ours, time=None if kind == "block" else "rows")
        methods = {"contiguous": partial(plain, contiguous=True), "default": plain, "rpca": rpca}
        failures = dict.fromkeys(methods, 0)
        for X, truth in (faulty(kind, seed) for seed in range(seeds)):
            for who, method in methods.items():
                failures[who] += bool(((method(X, 3) - truth) ** 2).sum() > 0.01 * (truth**2).sum())
        counts = ", ".join(f"{who} {count}" for who, count in failures.items())
        print(f"{kind}, fits in {seeds} with an error above 0.01: {counts}", flush=True)


def squared() -> None:
    for name, X, truth in damaged_faces():
        fits = {"squared": ours(X, FACE_RANK, loss="squared"), "default": ours(X, FACE_RANK)}
        print_over_floor(name, truth, fits | {"rpca": rpca(X, FACE_RANK)})
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(1000, 5)) @ rng.normal(size=(5, 500))
    X = truth + 0.3 * rng.normal(size=truth.shape)
    fits = ours(X, 5, loss="squared"), ours(X, 5), peers.truncated_svd(X, 5)
    ended, plain, svd = (((fit - truth) ** 2).sum() for fit in fits)
    print(f"Gaussian noise, error over SVD's: squared {ended / svd:.3f}, default {plain / svd:.3f}")


def cost() -> None:
    cases: list[tuple[str, np.ndarray, int, dict[str, object]]] = [
        (f"{name} at rank {rank}", frames, rank, {"contiguous": True})
        for name, frames, _ in given_videos()
        for rank in (1, 3)
    ]
    cases.append(("occluded faces", occluded_faces()[0], FACE_RANK, {"contiguous": True}))
    cases += [(name, X, FACE_RANK, {"loss": "squared"}) for name, X, _ in damaged_faces()]
    for name, X, rank, options in cases:
        distl1.factorize(X[:8], 1, **options)  # It loads the kernels.
        fit = partial(distl1.factorize, X, rank)
        slow, plain = times_in_turn(partial(fit, **options), fit, runs=3)
        print(f"{name}, {options}: {np.median(slow):.1f} s, {ratio(slow, plain)} a plain fit")


def memory() -> None:
    """The peak of each process, for a clip and for one of ten times its length."""
    _, frames, _ = next(given_videos())
    with tempfile.TemporaryDirectory() as folder:
        for times in (1, 10):
            clip, out = Path(folder, f"clip{times}.zarr"), Path(folder, f"fit{times}.zarr")
            shape = (times * len(frames), *frames.shape[1:])
            array = zarr.create_array(clip, shape=shape, chunks=(32, *shape[1:]), dtype="u1")
            for start in range(0, shape[0], len(frames)):
                array[start : start + len(frames)] = frames
            print(f"{shape[0]} frames under {MEMORY_MIB} MiB:", flush=True)
            limit = "--memory-limit", f"{MEMORY_MIB}MiB"
            command("fit", clip, "--rank", 3, "--contiguous", *limit, "--output", out)
            command("export", out, Path(folder, f"mask{times}.zarr"), "--what", "outliers")


PARTS = {part.__name__: part for part in (occlusions, videos, stuck, squared, cost, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    names = parser.parse_args().parts or PARTS
    if unknown := set(names) - PARTS.keys():
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    for name in names:
        PARTS[name]()
