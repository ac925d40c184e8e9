"""Outliers as a mixture: `contiguous` and `loss="squared"`. docs/outliers.md gives the method."""

from distl1.lowrank.methods.outliers.block import Lines, patches_in
from distl1.lowrank.methods.outliers.costs import driver_bytes, task_bytes
from distl1.lowrank.methods.outliers.patches import blocks
from distl1.lowrank.methods.outliers.rounds import Blocks, Rounds, Standing, refined

__all__ = [
    "Blocks",
    "Lines",
    "Rounds",
    "Standing",
    "blocks",
    "driver_bytes",
    "patches_in",
    "refined",
    "task_bytes",
]
