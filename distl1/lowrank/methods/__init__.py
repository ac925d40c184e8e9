"""The algorithms, each a loop over "map this kernel over row panels or column panels"."""

from distl1.lowrank.methods.costs import driver_bytes, sparse_task_bytes, task_bytes, warm_up
from distl1.lowrank.methods.projection import project
from distl1.lowrank.methods.selection import advice, largest_rank
from distl1.lowrank.methods.solver import solve

__all__ = [
    "advice",
    "driver_bytes",
    "largest_rank",
    "project",
    "solve",
    "sparse_task_bytes",
    "task_bytes",
    "warm_up",
]
