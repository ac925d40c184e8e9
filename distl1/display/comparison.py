"""Input, low rank and outliers, side by side."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.display import canvas
from distl1.display.fit_data import FitData
from distl1.display.labels import has_labels, line_names, side_name
from distl1.display.sample import Sample, affordable_rows, shown_lines, spread, take
from distl1.display.thumbnail import Thumbnail
from distl1.io.inputs.source import Source

DEFAULT_PICTURES = 4
BACKDROP = 0.62, 0.8, 0.68  # Black, white and grey outliers all show against it.
_PANELS = {"input": "Input", "low_rank": "Low rank", "outliers": "Outliers"}


def draw(
    fit: FitData, source: Source | None, columns: int | Sequence[int] | None = None
) -> canvas.Figure:
    """Without a source, only the low rank is drawn."""
    chosen = None if columns is None else _checked(columns, fit.shape[1])
    if fit.layout.image_shape is None:
        return _heat_maps(fit, source, chosen)
    if chosen is None:
        # One from each stretch, at random: even steps would keep time with periodic data.
        seen, rng = np.flatnonzero(fit.solution.column_counts), np.random.default_rng(0)
        stretches = np.array_split(seen, min(len(seen), DEFAULT_PICTURES))
        chosen = np.array([rng.choice(stretch) for stretch in stretches])
    return _pictures(fit, source, chosen)


def _checked(columns: int | Sequence[int], count: int) -> np.ndarray:
    chosen = np.ravel(columns)
    if (
        chosen.dtype.kind not in "iu"
        or not chosen.size
        or not (-count <= chosen.min() and chosen.max() < count)
    ):
        raise InputError(f"columns must be indices from 0 to {count - 1}, not {columns!r}")
    return chosen.astype(int) % count


def _pictures(fit: FitData, source: Source | None, columns: np.ndarray) -> canvas.Figure:
    picture = Thumbnail(fit.layout, affordable_rows(columns, source.chunks) if source else None)
    sample = take(fit, source, picture.rows, columns)
    panels, styles = _panels(sample), _styles(sample, "gray" if picture.is_photo else "viridis")
    shape = (len(columns), len(panels)) if source else (1, len(columns))
    cell = min(2.9, 2.4 / picture.aspect, 9.4 / shape[1])
    margin = 0.4 if picture.in_colour else 1 if picture.is_photo else 1.5  # For bars and ticks.
    height = shape[0] * (cell * picture.aspect + 0.1) + margin
    figure = canvas.new_figure(height, shape[1] * cell + 0.8)
    grid = figure.subplots(*shape, squeeze=False).reshape(len(columns), len(panels))
    names, drawn = line_names(fit.layout, "columns", columns), {}
    if not has_labels(fit.layout, "columns") or names[0].replace(".", "").isdigit():
        names = [f"{side_name(fit.layout, 'columns')} {name}" for name in names]
    for number, row in enumerate(grid):
        images = {what: picture.fold(values[:, number]) for what, values in panels.items()}
        for axes, what in zip(row, panels, strict=True):
            image = (
                _colour_picture(images, what, styles["input"])
                if picture.in_colour
                else images[what]
            )
            style = {} if picture.in_colour else styles[what]
            drawn[what] = picture.draw(axes, image, ticks=True, **style)
            axes.set_title(_PANELS[what] if number == 0 or not source else "")
        name = "\n".join(filter(None, [canvas.literal(names[number]), row[0].get_ylabel()]))
        row[0].set_ylabel(name, fontsize=8)
    if picture.cropped:
        figure.suptitle("The middle of each picture: a whole one is too much to read", fontsize=9)
    if not picture.in_colour:
        _colour_bars(figure, grid, drawn, str(fit.layout.attrs.get("units", "")))
    return figure


def _colour_picture(images: dict[str, np.ndarray], what: str, style: dict[str, Any]) -> np.ndarray:
    """A colour picture. Gaps are grey, and outliers are cut out of the input."""
    low, high = min(0, style["vmin"]), style["vmax"]
    rgb = np.clip((images["input" if what == "outliers" else what] - low) / (high - low or 1), 0, 1)
    gaps = np.isnan(rgb).any(axis=2)
    if what == "outliers":
        rgb[~images[what].any(axis=2)] = BACKDROP
    rgb[gaps] = canvas.matplotlib.colors.to_rgb(canvas.GAP_GREY)
    return rgb


def _heat_maps(fit: FitData, source: Source | None, chosen: np.ndarray | None) -> canvas.Figure:
    layout = fit.layout
    rows, columns = shown_lines(fit, source)
    columns = columns if chosen is None else chosen
    sample, units = take(fit, source, rows, columns), str(layout.attrs.get("units", ""))
    sides: list[Any] = [("rows", rows), ("columns", columns)]
    if layout.sample_axis == 0:  # Shown the way round that it was given.
        sample = Sample._make(None if part is None else part.T for part in sample)
        sides.reverse()
    if layout.kind == "table":
        sample, units = _standardised(sample), "standard deviations of the column"

    panels, styles = _panels(sample), _styles(sample, "viridis")
    figure = canvas.new_figure(5.5, canvas.WIDTH if source else 6)
    grid, drawn = figure.subplots(1, len(panels), squeeze=False, sharey=True), {}
    for axes, (what, values) in zip(grid[0], panels.items(), strict=True):
        drawn[what] = axes.imshow(values, aspect="auto", interpolation="nearest", **styles[what])
        axes.set_title(_PANELS[what])
        for axis, (side, lines) in zip((axes.yaxis, axes.xaxis), sides, strict=True):
            labelled = has_labels(layout, side)
            most = canvas.MAX_TICK_LABELS if axis is axes.yaxis else 16
            at = spread(np.arange(len(lines)), most if labelled and len(lines) <= most else 6)
            names = line_names(layout, side, lines[at]) if labelled else list(map(str, lines[at]))
            canvas.name_ticks(axis, at, names)
            axis.set_label_text(canvas.literal(side_name(layout, side)), fontsize=9)
        axes.label_outer()
    if (len(rows), len(columns)) != fit.shape:
        figure.suptitle(
            f"{len(rows):,} of {fit.shape[0]:,} rows, {len(columns):,} of {fit.shape[1]:,} columns",
            fontsize=9,
        )
    _colour_bars(figure, grid, drawn, units)
    return figure


def _standardised(sample: Sample) -> Sample:
    """A table's columns have units of their own, and the largest would drown the others."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty columns.
        level, scale = np.nanmean(sample.low_rank, axis=0), np.nanstd(sample.low_rank, axis=0)
    scale = np.where(scale > 1e-9 * abs(level), scale, 1)
    if sample.input is None or sample.outliers is None:
        return Sample(low_rank=(sample.low_rank - level) / scale)
    low_rank, values = ((part - level) / scale for part in (sample.low_rank, sample.input))
    return Sample(low_rank=low_rank, input=values, outliers=sample.outliers / scale)


def _panels(sample: Sample) -> dict[str, np.ndarray]:
    return {what: part for what in _PANELS if (part := getattr(sample, what)) is not None}


def _styles(sample: Sample, palette: str) -> dict[str, dict[str, Any]]:
    """The input gets the fit's colour scale, since its own would be stretched by the outliers."""
    seen = sample.low_rank if sample.input is None else sample.low_rank[~np.isnan(sample.input)]
    low, high = canvas.limits(seen if seen.size else sample.low_rank)
    shared = {"cmap": canvas.colours(palette), "vmin": low, "vmax": high}
    styles = {"input": shared, "low_rank": shared}
    if sample.outliers is not None:
        styles["outliers"] = canvas.outlier_style(sample.outliers)
    return styles


def _colour_bars(figure: Any, grid: np.ndarray, drawn: dict[str, Any], units: str) -> None:
    units = canvas.literal(units, 40)
    bars = [("low_rank", grid[:, :2], units)]
    if "outliers" in drawn:
        bars.append(("outliers", grid[:, 2:], f"input minus low rank\n{units}"))
    for what, axes, label in bars:
        aspect = 25 if what == "outliers" else 50
        bar = figure.colorbar(drawn[what], ax=axes, location="bottom", pad=0.02, aspect=aspect)
        bar.set_label(label.strip(), fontsize=8)
        bar.ax.tick_params(labelsize=8)
        bar.ax.locator_params(nbins=aspect // 6)
