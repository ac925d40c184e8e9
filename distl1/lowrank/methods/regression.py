"""Robust regression of each line of a panel on the fixed factor, within one task."""

from collections.abc import Iterable

import numpy as np

from distl1.core.panels import Panel
from distl1.kernels import tasks
from distl1.kernels.equations import Reweighting
from distl1.lowrank.methods.linalg import lengths
from distl1.lowrank.methods.prior import Prior
from distl1.lowrank.methods.problem import L1, Loss

_STEPS_AT_THE_KNEE = 6


def regress(
    panel: Panel,
    own: np.ndarray,
    fixed: np.ndarray,
    components: np.ndarray,
    ridge: np.ndarray,
    prior: Prior,
    noise: float,
    eps_steps: np.ndarray,
    sweeps: int,
    lowest: float = -np.inf,
    loss: Loss = L1,
) -> tasks.Solved:
    """For each line x, minimise over the coefficients c of `components`

        sum_i W_i loss(x_i - f_i' c) + sum_j ridge_j c_j^2 / 2 + noise prior(c),   with c >= lowest

    It takes one IRLS step at each of `eps_steps`, in which the prior has the weight max(eps,
    noise). Then L1 ends with `sweeps` of weighted medians, and Huber's loss with IRLS steps at its
    knee.
    """
    norms = lengths(fixed)[components]
    knee = loss.final_eps(noise)
    steps = [(eps, np.inf, np.inf) for eps in eps_steps.tolist() if eps > knee]
    if knee:  # A line that is noisier than `noise` gets a larger knee and cutoff.
        steps, sweeps = steps + [(knee, loss.cutoff(noise), knee)] * _STEPS_AT_THE_KNEE, 0
    path = (
        Reweighting(
            eps=eps,
            cutoff=cutoff,
            rescale_above=rescale_above,
            weight_unit=1.0,
            components=components,
            norms=norms,
            ridge=np.minimum(ridge[components] * eps / norms**2, 1e30),
            precision=prior.step_precision(eps, noise, norms),
            mean=prior.mean,
            stride=panel.values.shape[1],
            lowest=lowest,
        )
        for eps, cutoff, rescale_above in steps
    )
    own = irls_steps(panel, own, fixed, path)
    weighted = prior._replace(precision=noise * prior.precision)
    options = components, ridge, weighted, np.inf, np.inf, lowest
    for _ in range(sweeps):
        own = tasks.weighted_medians(panel, own, fixed, *options).coefficients
    return tasks.Solved(coefficients=own)


def irls_steps(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, path: Iterable[Reweighting]
) -> np.ndarray:
    """The lines' coefficients after one IRLS step under each reweighting in turn."""
    for how in path:
        own = tasks.irls_step(panel, own, fixed, how).coefficients
    return own
