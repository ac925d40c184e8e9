"""Figures that need no pyplot and no screen, and the small parts that all plots share."""

import io
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.display.labels import one_line

require("matplotlib", "plots")

import matplotlib  # noqa: E402
import matplotlib.colors  # noqa: E402
import matplotlib.figure  # noqa: E402

WIDTH = 10.0  # inches
MAX_TICK_LABELS = 30
BLUE, ORANGE = "#2563a8", "#d9731a"
GAP_GREY, _GAP_BLUE = "#c4c4c4", "#7fb2d9"


class Figure(matplotlib.figure.Figure):
    """A Matplotlib figure that a notebook shows even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def literal(text: object, limit: int = 32) -> str:
    """A user's text as Matplotlib needs it to draw it as it is, and not as mathematics."""
    return one_line(text, limit).replace("$", r"\$")


def colours(name: str) -> Any:
    """A colour map that shows gaps in a colour which none of its values have."""
    return matplotlib.colormaps[name].with_extremes(bad=_GAP_BLUE if name == "gray" else GAP_GREY)


def limits(values: np.ndarray) -> tuple[float, float]:
    """A range that is never empty, and that a few wild values do not stretch."""
    finite = values[np.isfinite(values)]
    for tail in (0.5, 0) if finite.size else ():
        low, high = np.percentile(finite, [tail, 100 - tail])
        if high - low > 1e-9 * abs(high):
            return low, high
    level = finite[0] if finite.size else 0
    return level - (abs(level) or 1), level + (abs(level) or 1)


def around_zero(values: np.ndarray, share: float = 99.5) -> dict[str, Any]:
    """The `imshow` options for signed values: white is 0, and `share` percent are in range."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    extent = np.percentile(sizes, share) if sizes.size else 1
    return {"cmap": colours("RdBu_r"), "vmin": -extent, "vmax": extent}


def outlier_style(residuals: np.ndarray) -> dict[str, Any]:
    """Red and blue without their pale shades, so that a small outlier shows beside a large one."""
    shades = np.r_[np.linspace(0, 0.3, 4096), 0.5, np.linspace(0.7, 1, 4096)]
    palette = matplotlib.colors.ListedColormap(colours("RdBu_r")(shades))
    return around_zero(residuals, share=75) | {"cmap": palette.with_extremes(bad=GAP_GREY)}


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def name_ticks(axis: Any, positions: np.ndarray, names: list[str]) -> None:
    names = [literal(name, 24) for name in names]
    crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > 30
    slant = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(positions, names, fontsize=8, **slant)
