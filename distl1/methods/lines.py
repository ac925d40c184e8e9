"""Plain L1 regression of each line of a panel on the fixed factor, within one task."""

import numpy as np

from distl1.kernels.reweighted import Reweighting
from distl1.methods import tasks
from distl1.methods.factors import lengths
from distl1.panels import Outputs, Panel


def solve_lines(
    panel: Panel,
    own: np.ndarray,
    fixed: np.ndarray,
    ridge: np.ndarray,
    cooling: np.ndarray,
    sweeps: int,
) -> Outputs:
    """Fit the first len(ridge) components: a step at each eps in `cooling`, then sweeps."""
    free, norms = len(ridge), lengths(fixed)
    for eps in cooling.tolist():
        scaled_ridge = np.minimum(ridge * eps / norms[:free] ** 2, 1e30)
        how = Reweighting(eps, np.inf, np.inf, 1.0, norms, scaled_ridge, panel.values.shape[1])
        own = tasks.reweight(panel, own, fixed, how)[0]
    for _ in range(sweeps):
        own = tasks.sweep(panel, own, fixed, np.arange(free), ridge)[0]
    return (own,)
