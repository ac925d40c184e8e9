"""`fit.plot`: the pictures of a fit. Each method returns a Matplotlib figure."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.display import canvas, comparison, components
from distl1.display.fit_data import FitData


class Plots:
    """`compare`, `components`, `convergence` and `rank_curve`. Calling it is `compare`."""

    def __init__(self, fit: FitData) -> None:
        self._fit = fit

    def compare(self, columns: int | Sequence[int] | None = None) -> canvas.Figure:
        """Input, low rank and outliers side by side, from a bounded sample of the input.

        `columns` are the indices of the samples to show: by default four pictures, or as much of
        a matrix as a figure can hold.
        """
        return comparison.draw(self._fit, self._fit.open_input(), columns)

    __call__ = compare

    def components(self, count: int = 8) -> canvas.Figure:
        """The offset, and the `count` strongest principal axes of U @ V.T."""
        if not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(f"count must be a whole number of at least 1, not {count!r}")
        return components.draw(self._fit, count)

    def convergence(self) -> canvas.Figure:
        """The objective of each iteration, and its change, which outliers do not hide."""
        history, phases = (
            np.asarray(self._fit.solution.history, float),
            np.array(self._fit.solution.phases),
        )
        iterations = np.arange(1, len(history) + 1)
        change = abs(np.diff(history, prepend=np.nan))
        figure = canvas.new_figure(3.2)
        level_axes, change_axes = figure.subplots(1, 2, sharex=True)
        panels = {"Objective": (level_axes, history), "Size of its change": (change_axes, change)}
        for title, (axes, values) in panels.items():
            positive = values[values > 0]
            if positive.size and positive.max() > 20 * positive.min():
                axes.set_yscale("log", nonpositive="mask")
            for phase in dict.fromkeys(self._fit.solution.phases):
                shown = np.where(phases == phase, values, np.nan)
                axes.plot(iterations, shown, ".-", markersize=4, linewidth=1, label=phase)
            axes.set(title=title, xlabel="iteration")
            axes.xaxis.get_major_locator().set_params(integer=True)
            canvas.tidy(axes)
        if len(history):
            level_axes.legend(frameon=False, fontsize=9)
        return figure

    def rank_curve(self) -> canvas.Figure:
        """The held-out error of each rank that `rank="auto"` tried."""
        fit = self._fit
        if not fit.solution.rank_curve:
            raise InputError('this fit has no rank curve: only rank="auto" makes one')
        figure = canvas.new_figure(3.6, 7.5)
        axes: Any = figure.subplots()
        ridges = sorted({trial.ridge for trial in fit.solution.rank_curve})
        shades = canvas.colours("viridis")(np.linspace(0.15, 0.85, len(ridges)))
        for ridge, shade in zip(ridges, shades, strict=True):
            points = sorted((t.rank, t.error) for t in fit.solution.rank_curve if t.ridge == ridge)
            axes.plot(
                *np.transpose(points),
                ".-",
                color=shade,
                label=f"ridge {ridge:.3g}" if any(ridges) else None,
            )
        chosen = min(
            fit.solution.rank_curve,
            key=lambda t: (abs(t.rank - fit.rank), abs(t.ridge - fit.solution.ridge)),
        )
        ring = {"color": canvas.ORANGE, "markersize": 13, "fillstyle": "none", "markeredgewidth": 2}
        axes.plot(chosen.rank, chosen.error, "o", label=f"chosen: rank {fit.rank}", **ring)
        errors = [trial.error for trial in fit.solution.rank_curve]
        if 0 < 20 * min(errors) < max(errors):
            axes.set_yscale("log")
        axes.set(xlabel="rank", ylabel="mean absolute error, held out")
        axes.xaxis.get_major_locator().set_params(integer=True)
        figure.legend(loc="outside right upper", frameon=False, fontsize=9)
        canvas.tidy(axes)
        return figure
