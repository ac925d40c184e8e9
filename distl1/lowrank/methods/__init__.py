"""The algorithms of the L1 factorization. docs/methods.md describes them.

`solver.solve` is the entry, and `fitting.states` the outline of one fit. A *line* is a row or a
column of X. Factors are stored as components x lines. In a step on one side, `own` is the factor
that is being fitted and `fixed` is the other. r is a residual, an entry of X - U V'.
"""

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
