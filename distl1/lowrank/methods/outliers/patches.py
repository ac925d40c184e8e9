"""From each entry's odds to the patches: a Markov random field over its neighbours."""

import numpy as np

from distl1.core.geometry import Picture
from distl1.core.panels import OTHER
from distl1.kernels import patches as kernels
from distl1.lowrank.noise import Neighbours

BLOCK_ENTRIES = 2**19
BLOCK_LINES = 2**12
_MARGINS = (1, 32)

# In log odds.
MOST_EVIDENCE = 4.0  # of one entry for a patch, so that a few wild ones do not make one
_LEAST_EVIDENCE = -1.25  # of a pixel, as a part of a thing may look like what it hides
_BORDER = 16.0  # the cost of a border between two neighbours
_CONTRAST = 0.25  # in a picture, a jump of 1 / this scales in the residual halves that
_FRAME_BORDER = 0.5  # between a pixel and itself in the next picture: things move
_SPIKE = 30.0  # scales
_SWEEPS = 2
_THINNED_FROM = 64  # pixels a side


def blocks(shape: tuple[int, int], neighbours: Neighbours) -> tuple[list[int], int]:
    """The edges of the blocks of lines, and their margin. The mask depends on them, so they
    depend on the shape alone.
    """
    lines, length = shape if neighbours.side == "rows" else shape[::-1]
    has_margin = neighbours.side in neighbours.runs
    size = int(np.clip(BLOCK_ENTRIES // length, 4 if has_margin else 1, BLOCK_LINES))
    count = -(-lines // size)
    margin = 1 if neighbours.picture else int(np.clip(size // 4, *_MARGINS))
    return [lines * i // count for i in range(count + 1)], margin * (has_margin and count > 1)


def find(neighbours: Neighbours, evidence: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The patches in a block of lines. `evidence` is 0 in the gaps."""
    side = neighbours.side
    if neighbours.picture:
        if side in neighbours.runs:
            evidence = evidence + _along(evidence, _FRAME_BORDER)
        return in_pictures(neighbours.picture, evidence, z)[0]
    # Without a picture, neighbours along one axis may be unrelated, so either axis suffices.
    found = np.zeros(evidence.shape, bool)
    if side in neighbours.runs:
        found |= evidence + _along(evidence, _BORDER) > 0
    if OTHER[side] in neighbours.runs:
        found |= evidence + _along(evidence.T, _BORDER).T > 0
    return found


def thinned(picture: Picture) -> tuple[Picture, np.ndarray, int]:
    """Every other pixel each way, which is enough for a fit: the shape, the rows and the step."""
    step = 2 if min(picture.height, picture.width) >= _THINNED_FROM else 1
    rows = np.arange(picture.size).reshape(picture.shape)[:, ::step, ::step]
    return picture._replace(height=rows.shape[1], width=rows.shape[2]), rows.ravel(), step


def in_pictures(
    picture: Picture, evidence: np.ndarray, z: np.ndarray, step: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The patches, and each picture's cost under them. All colours share one mask."""
    shape, count = (len(z), *picture.shape), len(z)
    evidence, z = evidence.reshape(shape), z.reshape(shape)
    for axis in _colour_axes(picture):  # A thing may differ from what it hides in one colour only.
        evidence, z = np.log(_mean(np.exp(evidence), axis)), _mean(z, axis)
    evidence = np.maximum(evidence, _LEAST_EVIDENCE)
    flat = (-1, picture.height, picture.width)
    costs = np.float32(_BORDER / step), np.float32(_CONTRAST)
    found, cost = kernels.in_pictures(evidence.reshape(flat), z.reshape(flat), *costs, _SWEEPS)
    found = np.broadcast_to(found.reshape(z.shape), shape).reshape(count, -1)
    return found, cost.reshape(count, -1).sum(axis=1)


def spikes(neighbours: Neighbours, z: np.ndarray) -> np.ndarray:
    """Entries so far off that they need no neighbours. They have next to no weight in a fit."""
    found = abs(z) > _SPIKE
    if neighbours.picture and (axes := _colour_axes(neighbours.picture)):
        found = found.reshape(len(z), *neighbours.picture.shape)
        found = np.broadcast_to(found.any(axes, keepdims=True), found.shape).reshape(z.shape)
    return found


def _colour_axes(picture: Picture) -> tuple[int, ...]:
    """In a stack of pictures. Three or four planes are colours that come first."""
    return tuple(axis for axis in (1, 4) if picture.shape[axis - 1] in (3, 4))


def _mean(array: np.ndarray, axis: int) -> np.ndarray:
    """Several times as fast as NumPy's over so short an axis."""
    parts = np.split(array, array.shape[axis], axis)
    return sum(parts[1:], parts[0]) / np.float32(len(parts))


def _along(evidence: np.ndarray, border: float) -> np.ndarray:
    return kernels.along_columns(np.ascontiguousarray(evidence), np.float32(border))
