"""The passes of `summaries`, for sparse panels."""

import numpy as np

from distl1.core.panels import Counted
from distl1.core.sparse_lines import SparseLines
from distl1.kernels.gather import Entries, Table, entries_of, gather, table_of, take_sample
from distl1.kernels.jit import compiled, frozen
from distl1.kernels.residual import absolute_sum, fill_residual
from distl1.kernels.summaries import Measured

_TILE = 248


def count(values: SparseLines, weights: SparseLines | None) -> Counted:
    observed = values.counts
    zeros = np.diff(np.searchsorted(np.flatnonzero(values.data == 0), values.starts))
    weight = observed if weights is None else np.bincount(values.lines, weights.data, len(values))
    return Counted(
        observed=observed,
        nonzero=observed - zeros,
        weight=weight.astype(float),
        precision=np.array([np.finfo(values.dtype).eps], np.float64),
    )


def measure(
    values: SparseLines,
    weights: SparseLines | None,
    start: int,
    own: np.ndarray,
    fixed: np.ndarray,
    stride: int,
    limit: float = np.inf,
) -> Measured:
    out = Measured(
        objective=np.zeros(len(values)),
        sample=np.empty(values.size),
        beyond=np.zeros(len(values), np.int64),
    )
    arrays = entries_of(values, weights), start, frozen(own.T), table_of(fixed)
    taken = _measure(*arrays, stride, limit, *out)
    return out._replace(sample=out.sample[:taken].copy())


@compiled
def _measure(
    entries: Entries,
    start: int,
    own: np.ndarray,
    table: Table,
    stride: int,
    limit: float,
    objective: np.ndarray,
    sample: np.ndarray,
    beyond: np.ndarray,
) -> int:
    starts, places, values, weights = entries
    gathered, r = np.empty((own.shape[1], _TILE)), np.empty(_TILE)
    taken = 0
    for line in range(len(own)):
        for at in range(starts[line], starts[line + 1], _TILE):
            stop = min(at + _TILE, starts[line + 1])
            x = values[at:stop]
            gather(gathered, table, places[at:stop])
            fill_residual(r, x, own[line], gathered, 0)
            objective[line] += absolute_sum(r[: len(x)], weights[at:stop])
            large = 0
            for i in range(len(x)):
                large += abs(r[i]) > limit
            beyond[line] += large
            taken = take_sample(sample, taken, r, x, places[at:stop], start + line, stride)
    return taken


def clipped_product(
    values: SparseLines,
    weights: SparseLines | None,
    own: np.ndarray,
    fixed: np.ndarray,
    probes: np.ndarray,
    scale: float,
    weight_unit: float = 1.0,
) -> np.ndarray:
    out = np.zeros((len(probes), len(values)))
    arrays = entries_of(values, weights), frozen(own.T), table_of(fixed), table_of(probes)
    _clipped_product(*arrays, 1 / scale, 1 / weight_unit, out)
    return out


@compiled
def _clipped_product(
    entries: Entries,
    own: np.ndarray,
    table: Table,
    probes: Table,
    unit: float,
    per_weight: float,
    out: np.ndarray,
) -> None:
    starts, places, values, weights = entries
    gathered, gathered_probes = np.empty((own.shape[1], _TILE)), np.empty((len(out), _TILE))
    r, last = np.empty(_TILE), len(out) - 1
    for line in range(len(own)):
        for at in range(starts[line], starts[line + 1], _TILE):
            n = min(_TILE, starts[line + 1] - at)
            gather(gathered, table, places[at : at + n])
            gather(gathered_probes, probes, places[at : at + n])
            fill_residual(r, values[at : at + n], own[line], gathered, 0)
            for i in range(n):
                r[i] = min(max(r[i] * unit, -1.0), 1.0)
            for i in range(n if len(weights) else 0):
                r[i] *= weights[at + i] * per_weight
            for j in range(last + 1):
                total = 0.0
                for i in range(n):
                    total += gathered_probes[j, i] * (r[i] if j < last else 1.0)
                out[j, line] += total
