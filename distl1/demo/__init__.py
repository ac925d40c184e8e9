"""The demo: damage a generated time lapse, store it as Zarr, and repair it on two workers."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import zarr

from distl1.core.errors import InputError
from distl1.demo import scene
from distl1.demo.picture import contact_sheet, encode_png

FRAMES, FIT, PICTURE = "frames.zarr", "fit.zarr", "before-after.png"
WORKERS = 2
_MARK = ".distl1-demo"


def run(folder: Path, say: Callable[[str], None] = print) -> None:
    """Write the damaged frames, the fit and the picture into `folder`, and tell the story."""
    from distl1 import factorize
    from distl1.execution.cluster import connect

    _claim(folder)
    truth = scene.time_lapse()
    damaged, observed = scene.damage(truth)
    _store(folder / FRAMES, X=damaged, W=observed)
    say(
        f"Stored {len(truth)} frames of a lighthouse in {folder / FRAMES}: "
        f"{scene.DEAD_SHARE:.0%} of the pixels are dead, and holes hide {1 - observed.mean():.0%}."
    )
    say(f"Factoring at rank {scene.RANK} on {WORKERS} workers. A first run also compiles kernels.")
    with connect(workers=WORKERS) as client:
        fit = factorize(
            folder / FRAMES,
            scene.RANK,
            sample_dim="frame",
            client=client,
            output=folder / FIT,
            overwrite=True,
            progress=True,
        )
    repaired = np.asarray(fit.reconstruct())
    baseline = _truncated_svd(damaged, observed, scene.RANK)

    say("\nError against the clean frames, |fit - truth|^2 / |truth|^2:")
    for name, estimate in {"SVD": baseline, "distl1": repaired}.items():
        error = np.sum((estimate - truth) ** 2) / np.sum(truth.astype(float) ** 2)
        say(f"  {name:8}{error:.1e}")

    columns = {"INPUT": damaged, "SVD": baseline, "DISTL1": repaired, "TRUTH": truth}
    step = len(truth) // scene.RANK
    sheet = contact_sheet({caption: frames[::step] for caption, frames in columns.items()})
    (folder / PICTURE).write_bytes(encode_png(sheet))
    say(f"\nPicture: {folder / PICTURE}\nFit:     {folder / FIT}")


def _claim(folder: Path) -> None:
    """Mark the folder as the demo's, so that a later run replaces only what a demo wrote."""
    taken = [name for name in (FRAMES, FIT, PICTURE) if (folder / name).exists()]
    if taken and not (folder / _MARK).exists():
        raise InputError(f"{folder / taken[0]} is not from an earlier demo: choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    except OSError as error:
        raise InputError(f"cannot write into the folder {folder}: {error.strerror}") from error


def _store(path: Path, **arrays: np.ndarray) -> None:
    group = zarr.open_group(path, mode="w")
    for name, frames in arrays.items():
        chunks, dims = (8, *frames.shape[1:]), ("frame", "y", "x", "channel")
        group.create_array(name, data=frames, chunks=chunks, dimension_names=dims)


def _truncated_svd(frames: np.ndarray, observed: np.ndarray, rank: int) -> np.ndarray:
    """SVD knows no gaps, so a hole first gets each of its pixels' mean over time."""
    filled = np.where(observed, frames, frames.mean(axis=0, where=observed))
    flat = filled.reshape(len(frames), -1)
    left = np.linalg.eigh(flat @ flat.T).eigenvectors[:, -rank:]
    return (left @ (left.T @ flat)).reshape(frames.shape)
