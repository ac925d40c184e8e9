"""The kernels in the form that `Engine.map` calls: (panel, own, fixed, options...)."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from distl1.core.panels import Counted, Panel
from distl1.kernels import irls, median, sparse_irls, sparse_median, sparse_summaries, summaries
from distl1.kernels.equations import Reweighting


class Solved(NamedTuple):
    coefficients: np.ndarray  # components x lines


class _Kernels(NamedTuple):
    """The modules for one kind of panel. Those of both kinds have the same functions."""

    irls: ModuleType
    median: ModuleType
    summaries: ModuleType


_DENSE = _Kernels(irls, median, summaries)
_SPARSE = _Kernels(sparse_irls, sparse_median, sparse_summaries)


def _kernels(panel: Panel) -> _Kernels:
    return _SPARSE if panel.sparse else _DENSE


def count(panel: Panel, _own: None, _fixed: None) -> Counted:
    return _kernels(panel).summaries.count(panel.values, panel.weights)


def measure(panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any) -> summaries.Measured:
    kernel = _kernels(panel).summaries.measure
    return kernel(panel.values, panel.weights, panel.start, own, fixed, *options)


def clipped_product(panel: Panel, own: np.ndarray, fixed: np.ndarray, *units: float) -> Solved:
    """`fixed` holds the components that pair with `own`, and then the probes."""
    partners, probes = fixed[: len(own)], fixed[len(own) :]
    kernel = _kernels(panel).summaries.clipped_product
    return Solved(coefficients=kernel(panel.values, panel.weights, own, partners, probes, *units))


def irls_step(
    panel: Panel,
    own: np.ndarray,
    fixed: np.ndarray,
    how: Reweighting,
    more: irls.MoreTerms | None = None,
) -> irls.Stepped:
    kernel = _kernels(panel).irls.step
    return kernel(panel.values, panel.weights, panel.start, own, fixed, how, more)


def weighted_medians(
    panel: Panel, own: np.ndarray, fixed: np.ndarray, *options: Any
) -> median.Swept:
    return _kernels(panel).median.sweep(panel.values, panel.weights, own, fixed, *options)


def residuals(piece: Panel, own: np.ndarray, fixed: np.ndarray) -> Panel:
    """The panel X - own' fixed."""
    X = piece.values
    if piece.sparse:
        return piece._replace(values=X.with_data(X.data - X.fitted(own, fixed)))
    return piece._replace(values=X - np.einsum("ki,kj->ij", own, fixed))
