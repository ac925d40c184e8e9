"""`median.sweep` for sparse panels."""

from typing import Any

import numpy as np

from distl1.core.sparse_lines import SparseLines
from distl1.kernels.gather import Entries, Table, entries_of, gather, line_scale, table_of
from distl1.kernels.jit import aligned, compiled
from distl1.kernels.median import Model, Swept, fill_energy, sweep_line, sweep_with, workspace
from distl1.kernels.residual import PROBES


def sweep(
    values: SparseLines,
    weights: SparseLines | None,
    own: np.ndarray,
    fixed: np.ndarray,
    *options: Any,
) -> Swept:
    arrays = entries_of(values, weights), table_of(fixed), int(values.counts.max(initial=0))
    return sweep_with(_sweep, arrays, own, *options)


@compiled
def _sweep(
    entries: Entries,
    table: Table,
    longest: int,
    model: Model,
    cutoff: float,
    rescale_above: float,
    own: np.ndarray,
    objective: np.ndarray,
    gain: np.ndarray,
    spreads: np.ndarray,
) -> None:
    starts, all_places, values, weights = entries
    k = len(own)
    gathered, work = aligned(k, (longest + 15) // 16 * 16 + 8, np.float64), workspace(longest)
    given, c, probes, energy = np.empty(longest), np.empty(k), np.empty(PROBES), np.empty(k)
    for line in range(len(starts) - 1):
        first, stop = starts[line], starts[line + 1]
        x, places, limit = values[first:stop], all_places[first:stop], cutoff
        w = given[: len(x) if len(weights) else 0]
        for i in range(len(w)):
            w[i] = weights[first + i]
        for j in range(k):
            c[j] = own[j, line]
        gather(gathered, table, places)
        fill_energy(energy, gathered, model[0], len(x))
        if cutoff < np.inf:
            limit *= line_scale(x, places, c, table, rescale_above, probes)
        objective[line], gain[line], spreads[line] = sweep_line(
            x, w, c, gathered, energy, limit, model, work
        )
        for j in range(k):
            own[j, line] = c[j]
