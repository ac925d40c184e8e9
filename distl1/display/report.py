"""A fit's summary and plots as one HTML file that loads nothing and runs nothing."""

import base64
import io
import threading
import warnings
from collections.abc import Iterator
from html import escape

from distl1.display import canvas, comparison, summary
from distl1.display.fit_data import FitData
from distl1.display.labels import one_line
from distl1.display.plots import Plots
from distl1.errors import InputError, JobError, MissingExtra

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
        max-width: 960px; margin: 2em auto; padding: 0 1em }}
h1 {{ font-size: 1.6em; overflow-wrap: anywhere }}
h2 {{ font-size: 1.2em; margin: 2em 0 .2em; padding-top: 1em; border-top: 1px solid #d9dee3 }}
p {{ color: #52606d; margin-top: 0; overflow-wrap: anywhere }}
img {{ display: block; max-width: 100%; margin: auto }}
section {{ break-inside: avoid }}
.distl1 > div {{ flex: 1 1 20em }}
table {{ border-collapse: collapse; width: 100%; margin-bottom: 1em; font-size: 14px }}
th, td {{ padding: .15em 1em .15em 0; border-bottom: 1px solid #eef1f4; vertical-align: top }}
th {{ border-color: #9aa5b1 }}
th:last-child {{ white-space: nowrap }}
.distl1 > div + div th:last-child {{ width: 9em }}
td:first-child {{ min-width: 9em }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""

_drawing = threading.Lock()  # Matplotlib's settings and its mathematics parser are global.


def page(fit: FitData) -> str:
    """If the input is gone, the page says so and shows all that needs no input."""
    with _drawing:
        body = "\n".join([summary.html(fit), *_sections(fit)])
    name = (fit.summary["source"] or fit.summary["output"] or "a matrix").rpartition("/")[2]
    return _PAGE.format(title=escape(one_line(f"Rank {fit.rank} fit of {name}")), body=body)


def _sections(fit: FitData) -> Iterator[str]:
    plots = Plots(fit)
    try:
        figure = plots.compare()
    except (InputError, JobError, MissingExtra) as error:
        note = f"The input could not be read, so neither it nor its outliers are shown: {error}"
        yield _section("Low rank", note, comparison.draw(fit, None))
    else:
        threshold = fit.solution.outlier_threshold
        note = (
            f"An outlier is an entry that lies more than {threshold:.4g} from the fit. "
            "Gaps are grey, or pale blue in a greyscale picture."
        )
        yield _section("Input, low rank and outliers", note, figure)
    note = "The principal axes of the low-rank matrix, over its rows and over its columns."
    yield _section("Components", note, plots.components())
    if fit.solution.rank_curve:
        note = "The error on entries that were hidden from each trial fit."
        yield _section("Choice of rank", note, plots.rank_curve())
    note = "Outliers make up most of the objective, so its change shows the late progress better."
    yield _section("Convergence", note, plots.convergence())


def _section(title: str, note: str, figure: canvas.Figure) -> str:
    """The figure is an SVG whose text the browser sets, so labels in any script can be read."""
    svg = io.BytesIO()
    with canvas.matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return (
        f"<section><h2>{title}</h2><p>{escape(one_line(note))}</p>"
        f'<img alt="{title}" src="{source}"></section>'
    )
