"""Single entries in a report: the filled beside the observed, and the flagged by name."""

from typing import Any

import numpy as np

from distl1.core.panels import OTHER, Side
from distl1.core.records import Excerpt
from distl1.display import canvas
from distl1.display.labels import line_names, one_line, side_name
from distl1.display.summary import table
from distl1.io.inputs.layout import Layout

_MOST_LISTED = 100
_SERIES, _STEPS, _TICKS = 4, 240, 4
_RED = "#c0262d"


def flagged(excerpt: Excerpt, layout: Layout) -> tuple[str, str]:
    """A sentence, and an HTML table of the outliers, the worst first."""
    rows, columns = np.nonzero(excerpt.scores > 1)
    count, whole = len(rows), excerpt.scores.shape == layout.matrix_shape
    where = (
        "" if whole else " in a sample of {:,} rows and {:,} columns".format(*excerpt.scores.shape)
    )
    if not count:
        return f"No entry{where} is far from what the others predict.", ""
    worst = np.argsort(-excerpt.scores[rows, columns], kind="stable")[:_MOST_LISTED]
    rows, columns = rows[worst], columns[worst]
    listed = zip(
        (one_line(name, 100) for name in line_names(layout, "rows", excerpt.rows[rows])),
        (one_line(name, 60) for name in line_names(layout, "columns", excerpt.columns[columns])),
        (f"{value:.7g}" for value in excerpt.observed[rows, columns]),
        (f"{float(f'{value:.4g}'):.7g}" for value in excerpt.expected[rows, columns]),
        strict=True,
    )
    entries = "entry" if count == 1 else "entries"
    note = f"{count:,} {entries}{where} far from what the others predict, the worst first."
    more = f" The first {_MOST_LISTED} are listed." if count > _MOST_LISTED else ""
    return note + more, table(("Row", "Column", "Value", "Expected"), listed)


def draw_series(excerpt: Excerpt, layout: Layout, time: Side | None) -> canvas.Figure:
    """Along time, or else along the long side, where a line has the most gaps."""
    along = time or ("rows" if len(excerpt.rows) >= len(excerpt.columns) else "columns")
    turn: Any = np.transpose if along == "rows" else np.asarray
    observed, expected, scores = map(turn, (excerpt.observed, excerpt.expected, excerpt.scores))
    steps, series = (excerpt.rows, excerpt.columns)[:: 1 if along == "rows" else -1]
    gaps = np.isnan(observed) & ~np.isnan(expected)
    shown = np.argsort(-np.minimum(gaps.sum(axis=1), (~np.isnan(observed)).sum(axis=1)))[:_SERIES]
    names = line_names(layout, OTHER[along], series[shown])
    figure = canvas.new_figure(0.5 + 1.7 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False)[:, 0]
    for axes, line, name in zip(panels, shown, names, strict=True):
        width = min(_STEPS, len(steps))
        counts = np.convolve(gaps[line], np.ones(width), "valid")
        first = int(np.minimum(counts, width - counts).argmax())
        window = slice(first, first + width)
        at, values, model = steps[window], observed[line, window], expected[line, window]
        wrong, gap = scores[line, window] > 1, gaps[line, window]
        if time:
            axes.plot(at, np.where(gap | wrong, model, values), color="0.75", linewidth=0.8)
        if excerpt.low is not None and excerpt.high is not None:
            ends = [turn(end)[line, window] for end in (excerpt.low, excerpt.high)]
            _draw_band(
                axes, at, np.where(gap, ends, np.where(wrong, model, values)), gap, bool(time)
            )
        axes.plot(
            at[~wrong], values[~wrong], ".", color=canvas.BLUE, markersize=4, label="observed"
        )
        axes.plot(at[gap], model[gap], ".", color=canvas.ORANGE, markersize=5, label="filled")
        low, high = axes.get_ylim()  # An outlier beyond the others sits on the edge.
        edge = np.clip(values[wrong], low, high)
        axes.plot(
            at[wrong],
            edge,
            "x",
            color=_RED,
            markersize=5,
            label="flagged",
            clip_on=False,
            in_layout=False,
        )
        axes.set_ylim(low, high)
        axes.set_title(canvas.literal(name, 60), loc="left", fontsize=10)
        ticks = at[(2 * np.arange(_TICKS) + 1) * width // (2 * _TICKS)]
        if time or layout.kind != "table":
            axes.set_xticks(
                ticks, [canvas.literal(it, 24) for it in line_names(layout, along, ticks)]
            )
        canvas.tidy(axes)
    axes.set_xlabel(canvas.literal(side_name(layout, along) if time else along[:-1]))
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False
    )
    return figure


def _draw_band(axes: Any, at: np.ndarray, ends: np.ndarray, gap: np.ndarray, joined: bool) -> None:
    """Along time it closes on the observed steps. Rows that are in no order each get a bar."""
    style = {"color": canvas.ORANGE, "alpha": 0.25, "label": "90% interval"}
    if joined:
        axes.fill_between(at, *ends, linewidth=0, **style)
    else:
        axes.vlines(at[gap], *ends[:, gap], linewidth=2, **style)
