"""The kernels in the form that `Engine.map` calls: (panel, own, fixed, options...)."""

from typing import Any

import numpy as np

from distl1.kernels import median, reweighted, summaries
from distl1.panels import Outputs, Panel


def count(panel: Panel, _own: None, _fixed: None) -> Outputs:
    precision = np.array([np.finfo(panel.values.dtype).eps], np.float64)
    return (*summaries.count(panel.values, panel.weights), precision)


def measure(panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any) -> Outputs:
    return tuple(summaries.measure(panel.values, panel.weights, panel.start, own, fixed, *options))


def clipped_product(panel: Panel, own: np.ndarray, fixed: np.ndarray, *units: float) -> Outputs:
    """`fixed` holds the partners of `own`, then the probes."""
    partners, probes = fixed[: len(own)], fixed[len(own) :]
    return (summaries.clipped_product(panel.values, panel.weights, own, partners, probes, *units),)


def reweight(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, how: reweighted.Reweighting
) -> Outputs:
    return tuple(reweighted.step(panel.values, panel.weights, panel.start, own, fixed, how))


def sweep(panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any) -> Outputs:
    return tuple(median.sweep(panel.values, panel.weights, own, fixed, *options))
