"""The strongest components of a fit, each as a pattern over the rows and one over the columns."""

import math
from typing import Any, NamedTuple

import numpy as np

from distl1.core.panels import Side
from distl1.core.principal import principal_axes
from distl1.display import canvas
from distl1.display.fit_data import FitData
from distl1.display.labels import has_labels, line_names, side_name
from distl1.display.sample import MAX_SIDE, spread
from distl1.display.thumbnail import Thumbnail
from distl1.io.inputs.layout import Layout

_PICTURES_IN_A_ROW = 4


class Term(NamedTuple):
    """One rank-one part of the fit. An offset varies along one side only."""

    title: str
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None


def draw(fit: FitData, count: int) -> canvas.Figure:
    terms = _terms(fit, count)
    figure = (_pictures if fit.layout.image_shape else _curves)(terms, fit.layout)
    if count < fit.rank:
        figure.suptitle(f"The strongest {count} of {fit.rank} components", fontsize=9)
    return figure


def _terms(fit: FitData, count: int) -> list[Term]:
    solution, factors = fit.solution, fit.solution.factors
    turn = _own_axes if fit.settings.nonnegative else principal_axes
    left, strengths, right = turn(factors.U, factors.V)
    left[~solution.known("rows")] = right[~solution.known("columns")] = np.nan
    terms = [
        Term(
            title=f"component {i + 1}, strength {strengths[i]:.3g}",
            rows=left[:, i],
            columns=right[:, i],
        )
        for i in range(min(count, fit.rank))
    ]
    offsets = []
    for side, offset in factors.offsets.items():
        values = np.where(solution.known(side), offset, np.nan)
        rows, columns = (values, None) if side == "rows" else (None, values)
        offsets.append(Term(title="offset", rows=rows, columns=columns))
    return offsets + terms


def _own_axes(U: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Non-negative parts mean something as they are, so they are only sorted and normalised."""
    in_u, in_v = (np.linalg.norm(factor, axis=0) for factor in (U, V))
    order = np.argsort(-in_u * in_v, kind="stable")
    left, right = U / np.where(in_u > 0, in_u, 1), V / np.where(in_v > 0, in_v, 1)
    return left[:, order], (in_u * in_v)[order], right[:, order]


def _pictures(terms: list[Term], layout: Layout) -> canvas.Figure:
    picture, down = Thumbnail(layout), math.ceil(len(terms) / _PICTURES_IN_A_ROW)
    across = math.ceil(len(terms) / down)
    cell = min(canvas.WIDTH / across, 3.3, 2.8 / picture.aspect)
    heights = [cell * picture.aspect, 0.6] * down
    figure = canvas.new_figure(sum(heights) + 0.7 * down + 0.2, max(cell, 2.5) * across)
    grid = figure.add_gridspec(2 * down, across, height_ratios=heights)
    for number, term in enumerate(terms):
        top, left = 2 * (number // across), number % across
        if term.rows is not None:
            axes = figure.add_subplot(grid[top, left])
            _pattern(axes, picture, picture.fold(term.rows[picture.rows]), term.columns is None)
            axes.set_title(term.title, fontsize=8)
        if term.columns is not None:
            span = slice(top if term.rows is None else top + 1, top + 2)
            axes = figure.add_subplot(grid[span, left])
            _curve(axes, term.columns, from_zero=term.rows is not None)
            axes.set_xlabel(f"{canvas.literal(side_name(layout, 'columns'))} index", fontsize=8)
            axes.set_title(term.title if term.rows is None else "", fontsize=8)
    return figure


def _pattern(axes: Any, picture: Thumbnail, image: np.ndarray, is_offset: bool) -> None:
    """Signed patterns are red and blue. One of a single sign looks like the data."""
    low, high = canvas.limits(image)
    if picture.in_colour:
        stretched = np.clip((image - low) / (high - low), 0, 1)
        picture.draw(axes, np.nan_to_num(stretched, nan=0.77))
    elif is_offset or low > -0.05 * high:
        palette = canvas.colours("gray" if picture.is_photo else "viridis")
        picture.draw(axes, image, cmap=palette, vmin=low, vmax=high)
    else:
        picture.draw(axes, image, **canvas.around_zero(image))


def _curves(terms: list[Term], layout: Layout) -> canvas.Figure:
    figure = canvas.new_figure(1.15 * len(terms) + 1.2)
    grid = figure.subplots(len(terms), 2, squeeze=False)
    sides: tuple[Side, Side] = "rows", "columns"
    for column, side, size in zip(grid.T, sides, layout.matrix_shape, strict=True):
        labelled = has_labels(layout, side)
        bars = labelled and size <= canvas.MAX_TICK_LABELS
        for axes, term in zip(column, terms, strict=True):
            if (values := getattr(term, side)) is None:
                axes.set_axis_off()
                continue
            _curve(axes, values, from_zero=term.title != "offset", bars=bars)
            axes.set_title(term.title, fontsize=9, loc="left")
            axes.tick_params(labelbottom=axes is column[-1])
            if labelled:
                axes.set_xticks(ticks := spread(np.arange(size), size if bars else 6))
        if labelled:
            canvas.name_ticks(column[-1].xaxis, ticks, line_names(layout, side, ticks))
        column[-1].set_xlabel(canvas.literal(side_name(layout, side)), fontsize=9)
    return figure


def _curve(axes: Any, values: np.ndarray, *, from_zero: bool, bars: bool = False) -> None:
    canvas.tidy(axes)
    axes.xaxis.get_major_locator().set_params(integer=True, nbins=5)
    if from_zero:
        axes.axhline(0, color="0.8", linewidth=0.6)
    if bars:
        axes.bar(np.arange(len(values)), values, color=canvas.BLUE)
    elif len(values) <= 2 * MAX_SIDE:
        axes.plot(values, color=canvas.BLUE, linewidth=1, marker="." if len(values) < 40 else "")
    else:  # More values than pixels: the band between the extremes looks the same.
        starts = np.linspace(0, len(values), MAX_SIDE, endpoint=False).astype(int)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        axes.fill_between(starts, low, high, color=canvas.BLUE, linewidth=0.8)
