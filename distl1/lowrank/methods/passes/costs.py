"""The memory that the passes need, for the plan."""

import math

from distl1.core.blocks import PassCosts, block_lines
from distl1.core.options.model import Settings
from distl1.lowrank.methods.costs import driver_bytes, task_bytes
from distl1.lowrank.methods.passes.sample import sample_size

_BLOCK_COPIES = 3  # in units, of the lines that still move, and of the coarse places
_RESIDUAL_BYTES = 8  # for each entry: those of the lines of high leverage, half of them twice
_FACTOR_COPIES = 8  # of a block's lines
_KNOT_BYTES = 20 * 2**20  # the bins and the list of `medians`
_SAMPLE_COPIES = 4  # while its halves are merged and sent, and later in both orientations


def pass_costs(
    shape: tuple[int, int], rank: int, settings: Settings, entry_bytes: int
) -> PassCosts:
    lines, length, unknowns = block_lines(shape), min(shape), rank + 2
    sample_lines = sample_size(shape, settings)
    entries = lines * length * (_BLOCK_COPIES * entry_bytes + _RESIDUAL_BYTES)
    work = entries + task_bytes(lines, length, rank) + 8 * _FACTOR_COPIES * lines * unknowns
    sample = _SAMPLE_COPIES * sample_lines * length * entry_bytes
    equations = 8 * length * (math.comb(unknowns + 1, 2) + unknowns)
    fit_of_sample = driver_bytes((sample_lines, length), rank, settings)
    return PassCosts(
        block=max(work + _KNOT_BYTES, sample),
        summary=equations + 32 * length,
        driver=sample + fit_of_sample + 6 * equations,
        line=8 * (unknowns + 2),
    )
