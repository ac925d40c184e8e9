"""What a fit costs before it starts: the memory to plan for, and compiling the kernels."""

from typing import Any

import numpy as np

from distl1.core.options.model import Settings
from distl1.core.panels import PIECE_ENTRIES, Panel
from distl1.kernels import across, tasks
from distl1.kernels.gram import LANES
from distl1.kernels.irls import BATCH_BYTES, TILE
from distl1.lowrank.methods.prior import Prior
from distl1.lowrank.methods.regression import regress
from distl1.lowrank.methods.selection import sample_entries

_PIECE_BYTES = 28  # for each entry: a scaled copy, its deviations, those sorted, and flags
_SAMPLE_BYTES = 40  # for each entry: as taken, scaled, for training on both sides, and flags
_SPARSE_PIECE_BYTES = 64  # likewise, with their places, and lines padded to twice their entries
_SPARSE_SAMPLE_BYTES = 96


def task_bytes(lines: int, length: int, rank: int) -> int:
    """A kernel's temporaries and outputs, besides the panel and the factors that it is given."""
    k = rank + 4  # room for the offset, and padding to whole blocks
    along_a_line = length * (6 * 8 + 1)  # a sweep's arrays
    normal_equations = min(BATCH_BYTES, 8 * k * k * lines) + 8 * k * (k * LANES + TILE)
    outputs = 8 * lines * (2 * rank + 6)
    copied_piece = _PIECE_BYTES * min(lines * length, max(PIECE_ENTRIES, length))
    return along_a_line + normal_equations + outputs + copied_piece


def sparse_task_bytes(lines: int, entries: Any, longest: int, rank: int) -> Any:
    """The same for a sparse panel. A sweep gathers the fixed factor along a whole line."""
    k = rank + 4
    along_a_line = longest * (8 * k + 7 * 8 + 1)
    normal_equations = BATCH_BYTES + 8 * k * (k * LANES + TILE)
    outputs = 8 * lines * (3 * rank + 8)
    return along_a_line + normal_equations + outputs + _SPARSE_PIECE_BYTES * entries


def driver_bytes(
    shape: tuple[int, int], rank: int, settings: Settings, stored: int | None = None
) -> int:
    """Six copies of the factors in a round with momentum or a restart, and the lines' counts.

    A sparse matrix has so many `stored` entries, and the fixed factor is copied once more for it.
    """
    copies = 10 if settings.nonnegative else 6  # The search for non-negative factors holds more.
    factors = 8 * sum(shape) * (copies * (rank + 1 + (settings.center in ("both", "auto"))) + 8)
    if stored is not None:
        sample = _SPARSE_SAMPLE_BYTES * sample_entries(shape, settings, stored)
        return factors + 8 * max(shape) * (rank + 3) + sample
    return factors + _SAMPLE_BYTES * sample_entries(shape, settings)


def warm_up() -> None:
    """Compile the kernels of a dense fit. This is quick if Numba's cache already has them."""
    factor, one = np.ones((1, 2)), np.ones(1)
    for dtype in (np.float32, np.float64):
        panel = Panel(side="rows", start=0, values=np.ones((2, 2), dtype), weights=None)
        tasks.count(panel, None, None)
        tasks.measure(panel, factor, factor, 1)
        tasks.clipped_product(panel, factor, np.ones((3, 2)), 1.0)
        across.count(panel.values, None, 0)
        across.sums(panel.values, None, 0, factor, factor, 1)
        regress(panel, factor, factor, np.arange(1), one, Prior.flat(1), 0.0, one, sweeps=1)
