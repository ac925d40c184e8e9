"""A long matrix in a few passes: anneal on a sample of its lines, then solve them all in blocks."""

from distl1.lowrank.methods.passes.sample import (
    are_quicker,
    pass_costs,
    sample_size,
    suit,
    take_census,
)
from distl1.lowrank.methods.passes.solver import solve_in_passes

__all__ = ["are_quicker", "pass_costs", "sample_size", "solve_in_passes", "suit", "take_census"]
