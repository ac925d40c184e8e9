"""Compile the kernels of a plain dense fit ahead of the first job."""

import numpy as np

from distl1.core.panels import Panel
from distl1.kernels import across, tasks
from distl1.lowrank.methods.prior import Prior
from distl1.lowrank.methods.regression import regress


def warm_up() -> None:
    """Takes a moment where Numba's cache already holds the kernels."""
    factor, one = np.ones((1, 2)), np.ones(1)
    for dtype in (np.float32, np.float64):
        panel = Panel(side="rows", start=0, values=np.ones((2, 2), dtype), weights=None)
        tasks.count(panel, None, None)
        tasks.measure(panel, factor, factor, 1)
        tasks.clipped_product(panel, factor, np.ones((3, 2)), 1.0)
        across.count(panel.values, None, 0)
        across.sums(panel.values, None, 0, factor, factor, 1)
        regress(panel, factor, factor, np.arange(1), one, Prior.flat(1), 0.0, one, sweeps=1)
