"""Passes that measure a panel and change nothing."""

from typing import NamedTuple

import numpy as np

from distl1.core.panels import Counted
from distl1.kernels.jit import compiled, entries, frozen
from distl1.kernels.residual import absolute_sum, fill_residual, scramble, take_sample

_TILE = 2048


def count(values: np.ndarray, weights: np.ndarray | None) -> Counted:
    observed, nonzero = np.empty((2, len(values)), np.int64)
    weight = np.empty(len(values))
    _count(*entries(values, weights), observed, nonzero, weight)
    precision = np.array([np.finfo(values.dtype).eps], np.float64)
    return Counted(observed=observed, nonzero=nonzero, weight=weight, precision=precision)


@compiled
def _count(
    values: np.ndarray,
    weights: np.ndarray,
    observed: np.ndarray,
    nonzero: np.ndarray,
    weight: np.ndarray,
) -> None:
    for line in range(len(values)):
        seen = filled = 0
        for i in range(values.shape[1]):
            seen += abs(values[line, i]) >= 0
            filled += abs(values[line, i]) > 0
        observed[line], nonzero[line], weight[line] = seen, filled, seen
        if len(weights):
            total = 0.0
            for i in range(values.shape[1]):
                total += weights[line, i] if abs(values[line, i]) >= 0 else 0.0
            weight[line] = total


class Measured(NamedTuple):
    objective: np.ndarray  # sum W |r| of each line
    sample: np.ndarray  # of |r|, as `take_sample` gives it
    beyond: np.ndarray  # how many |r| of each line exceed the limit


def measure(
    values: np.ndarray,
    weights: np.ndarray | None,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    stride: int,
    limit: float = np.inf,
) -> Measured:
    lines, length = values.shape
    out = Measured(
        objective=np.zeros(lines),
        sample=np.empty(lines * (length // stride + 1)),
        beyond=np.zeros(lines, np.int64),
    )
    taken = _measure(
        *entries(values, weights), start, frozen(own.T), frozen(fixed), stride, limit, *out
    )
    return out._replace(sample=out.sample[:taken].copy())


@compiled
def _measure(
    values: np.ndarray,
    weights: np.ndarray,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    stride: int,
    limit: float,
    objective: np.ndarray,
    sample: np.ndarray,
    beyond: np.ndarray,
) -> int:
    lines, length = values.shape
    r, w = np.empty(_TILE), np.empty(_TILE if len(weights) else 0)
    c = np.empty(len(fixed))
    taken = 0
    for at in range(0, length, _TILE):  # A tile of the fixed factor stays in cache for all lines.
        n = min(_TILE, length - at)
        for line in range(lines):
            for j in range(len(c)):
                c[j] = own[line, j]
            if len(weights):
                given = weights[line, at : at + n]
                for i in range(n):
                    w[i] = given[i]
            x = values[line, at : at + n]
            fill_residual(r, x, c, fixed, at)
            objective[line] += absolute_sum(r[:n], w)
            large = 0
            for i in range(n):
                large += abs(r[i]) > limit
            beyond[line] += large
            taken = take_sample(sample, taken, r, x, (scramble(start + line) - at) % stride, stride)
    return taken


def clipped_product(
    values: np.ndarray,
    weights: np.ndarray | None,
    own: np.ndarray,
    fixed: np.ndarray,
    probes: np.ndarray,
    scale: float,
    weight_unit: float = 1.0,
) -> np.ndarray:
    """probes @ (W / weight_unit * clip(residual / scale, -1, 1)).T.

    The last probe is multiplied by the 0/1 pattern of the observations instead.
    """
    out = np.zeros((len(probes), len(values)))
    arrays = frozen(own.T), frozen(fixed), frozen(probes)
    _clipped_product(*entries(values, weights), *arrays, 1 / scale, 1 / weight_unit, out)
    return out


@compiled
def _clipped_product(
    values: np.ndarray,
    weights: np.ndarray,
    own: np.ndarray,
    fixed: np.ndarray,
    probes: np.ndarray,
    unit: float,
    per_weight: float,
    out: np.ndarray,
) -> None:
    lines, length = values.shape
    r, c = np.empty(_TILE), np.empty(len(fixed))
    clipped, seen = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    near = np.empty((len(probes), min(_TILE, length)), np.float32)
    for at in range(0, length, _TILE):
        n = min(_TILE, length - at)
        for j in range(len(probes)):
            source = probes[j, at : at + n]
            for i in range(n):
                near[j, i] = source[i]
        for line in range(lines):
            for j in range(len(c)):
                c[j] = own[line, j]
            fill_residual(r, values[line, at : at + n], c, fixed, at)
            for i in range(n):
                z = r[i] * unit
                seen[i] = z == z
                clipped[i] = 1.0 if z > 1 else -1.0 if z < -1 else z if z == z else 0.0
            if len(weights):
                given = weights[line, at : at + n]
                for i in range(n):
                    clipped[i] = clipped[i] * (given[i] * per_weight) if seen[i] else 0.0
            for j in range(len(probes)):
                probe, other = near[j], clipped if j < len(probes) - 1 else seen
                total = np.float32(0)
                for i in range(n):
                    total += probe[i] * other[i]
                out[j, line] += total
