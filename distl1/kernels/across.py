"""Sums across the lines of a block, for each *place*: an index along those lines."""

from typing import NamedTuple

import numpy as np

from distl1.kernels.equations import Equations, Reweighting
from distl1.kernels.gram import LANES
from distl1.kernels.irls import leverage, reweight
from distl1.kernels.jit import aligned, compiled, entries, frozen
from distl1.kernels.residual import absolute_sum, fill_residual, scramble, take_sample

_BATCH_ENTRIES = 2**16  # whose weights stay in the CPU's cache for the two products
_BATCH_LINES = (64, 1024)  # A batch is summed in float32.


class Counts(NamedTuple):
    observed: np.ndarray  # at each place
    weight: np.ndarray
    line_observed: np.ndarray
    nonzero: int
    digest: int  # digests of blocks add up, modulo 2^64, to that of the matrix


def count(values: np.ndarray, weights: np.ndarray | None, start: int) -> Counts:
    lines, length = values.shape
    observed, line_observed = np.zeros(length, np.int64), np.empty(lines, np.int64)
    nonzero, digest = _count(frozen(values), _bits(values), start, observed, line_observed)
    weight = observed.astype(float)
    if weights is not None:
        gaps = np.isnan(values)
        weight = np.sum(weights, axis=0, where=~gaps, dtype=float)
        unusual = np.where(gaps | (weights == 1), np.nan, weights).astype(values.dtype)
        unused = np.zeros_like(observed), np.empty_like(line_observed)
        digest += 3 * _count(frozen(unusual), _bits(unusual), start, *unused)[1]
    return Counts(observed, weight, line_observed, nonzero=nonzero, digest=digest % 2**64)


def _bits(values: np.ndarray) -> np.ndarray:
    return frozen(values).view(f"u{values.itemsize}")


@compiled
def _count(
    values: np.ndarray, bits: np.ndarray, start: int, observed: np.ndarray, per_line: np.ndarray
) -> tuple[int, np.uint64]:
    lines, length = values.shape
    keys = np.empty(length, np.uint64)
    for i in range(length):
        keys[i] = np.uint64(scramble(2 * i)) << np.uint64(33) ^ np.uint64(scramble(2 * i + 1))
    nonzero, digest = 0, np.uint64(0)
    for line in range(lines):
        odd = np.uint64(2 * (start + line) + 1) * np.uint64(0x9E3779B97F4A7C15)
        seen = 0
        for i in range(length):
            size = abs(values[line, i])
            observed[i] += size >= 0
            seen += size >= 0
            nonzero += size > 0
            z = np.uint64(bits[line, i]) ^ keys[i]
            z = (z ^ z >> np.uint64(32)) * odd
            digest += z ^ z >> np.uint64(29) if size >= 0 else np.uint64(0)
        per_line[line] = seen
    return nonzero, digest


class Sums(NamedTuple):
    line_objective: np.ndarray  # sum W |r| of each line
    objective: np.ndarray  # and of each place
    sample: np.ndarray  # of |r|, as `take_sample` gives it
    gram: np.ndarray  # the lower triangle of each place's normal equations: pairs x places
    gradient: np.ndarray  # unknowns x places


def sums(
    values: np.ndarray,
    weights: np.ndarray | None,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    stride: int,
    step: tuple[Reweighting, np.ndarray] | None = None,
) -> Sums:
    """With `step`, also a block's share of an IRLS step on `fixed`, with an eps for each place."""
    lines, length = values.shape
    free = len(step[0].components) if step else 0
    first, second = np.tril_indices(free)
    out = Sums(
        line_objective=np.empty(lines),
        objective=np.zeros(length),
        sample=np.empty(lines * (length // stride + 1)),
        gram=np.zeros((len(first), length)),
        gradient=np.zeros((free, length)),
    )
    batch = int(np.clip(_BATCH_ENTRIES // length, *_BATCH_LINES))
    w, wz = np.empty((2, batch if step else 0, length), np.float32)
    weighting = np.empty(0), 0.0, 1.0
    if step:
        how, eps = step
        weighting = 1 / eps, how.eps / how.cutoff, how.weight_unit
        q = own[how.components] / how.norms[:, None]
        kept = 1 / np.maximum(leverage(own[: how.rank]) / how.leverage_cap, 1)
    arrays, taken = (*entries(values, weights), start, frozen(own), frozen(fixed)), 0
    for top in range(0, lines, batch):
        n, at = min(batch, lines - top), slice(top, top + batch)
        taken = _weigh(*arrays, top, n, stride, *weighting, w, wz, *out[:3], taken)
        if step:
            capped = q[:, at] * kept[at]
            out.gram[:] += (capped[first] * q[second, at]).astype(np.float32) @ w[:n]
            out.gradient[:] += capped.astype(np.float32) @ wz[:n]
    return out._replace(sample=out.sample[:taken].copy())


@compiled
def _weigh(
    values: np.ndarray,
    weights: np.ndarray,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    top: int,
    lines: int,
    stride: int,
    per_eps: np.ndarray,
    eps_over_cutoff: float,
    weight_unit: float,
    w: np.ndarray,
    wz: np.ndarray,
    line_objective: np.ndarray,
    objective: np.ndarray,
    sample: np.ndarray,
    taken: int,
) -> int:
    length = values.shape[1]
    r, given = aligned(1, length, np.float64)[0], np.empty(length if len(weights) else 0)
    c = np.empty(len(fixed))
    for line in range(top, top + lines):
        for j in range(len(c)):
            c[j] = own[j, line]
        for i in range(len(given)):
            given[i] = weights[line, i]
        fill_residual(r, values[line], c, fixed, 0)
        # A loop of its own: in one that also stores, the order of the sum would depend on memory
        # addresses.
        line_objective[line] = absolute_sum(r, given)
        if len(given):
            for i in range(length):
                objective[i] += given[i] * abs(r[i]) if r[i] == r[i] else 0.0
        else:
            for i in range(length):
                objective[i] += abs(r[i]) if r[i] == r[i] else 0.0
        taken = take_sample(sample, taken, r, values[line], scramble(start + line) % stride, stride)
        if len(w):
            for i in range(length):
                r[i] *= per_eps[i]
            weight, weighted = w[line - top], wz[line - top]
            reweight(weight, weighted, r, given, 1.0, eps_over_cutoff, weight_unit)
            for i in range(length):
                weighted[i] *= weight[i]
    return taken


def as_equations(gram: np.ndarray, gradient: np.ndarray, eps: np.ndarray) -> Equations:
    """The sums of all blocks, laid out for `equations.move`."""
    free, count = gradient.shape
    equations = Equations.empty(count, free)

    def in_lanes(array: np.ndarray, idle: float) -> np.ndarray:
        padded = np.pad(np.atleast_2d(array), ((0, 0), (0, -count % LANES)), constant_values=idle)
        return padded.reshape(len(padded), -1, LANES).swapaxes(0, 1)

    equations.gram[:, *np.tril_indices(free)] = in_lanes(gram, 0)
    equations.gradient[:, :free] = in_lanes(gradient, 0)
    equations.line_eps[:] = in_lanes(eps, 1)[:, 0]
    equations.ridge_shares[:] = 1
    return equations
