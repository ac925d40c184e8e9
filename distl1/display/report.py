"""A fit's or a fill's summary and plots, as one HTML file that loads nothing and runs nothing."""

import base64
import io
import threading
import warnings
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import InputError, JobError, MissingExtra, storage_errors
from distl1.core.panels import Side
from distl1.core.records import Excerpt
from distl1.display import canvas, cells, comparison, sample, summary
from distl1.display.fit_data import FitData
from distl1.display.labels import one_line
from distl1.display.plots import Plots
from distl1.io.inputs.layout import Layout
from distl1.storage import locations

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
td:first-child {{ min-width: 10em }}
section td + td {{ min-width: 6.5em }}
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


def fill_page(
    facts: dict[str, Any], excerpt: Excerpt | None, layout: Layout, time: Side | None
) -> str:
    """`facts` are the summary of a fill. One by a saved model has no excerpt."""
    shown = [
        (name.replace("_", " ").capitalize(), _in_words(name, fact))
        for name, fact in facts.items()
        if fact is not None and name not in ("held_out", "error_units")
    ]
    parts = [summary.table(("Fill", ""), shown)]
    if facts["held_out"]:
        parts.append(_held_out(facts["held_out"], facts["error_units"]))
    with _drawing:
        parts += _excerpt_sections(excerpt, layout, time) if excerpt else ()
    name = (facts["source"] or "a matrix").rpartition("/")[2]
    return _PAGE.format(title=escape(one_line(f"Gaps filled in {name}")), body="\n".join(parts))


def _in_words(name: str, fact: Any) -> str:
    if isinstance(fact, list):
        return (" x " if name == "shape" else ", ").join(map(str, fact))
    if isinstance(fact, bool):
        return "yes" if fact else "no"
    if name == "coverage":
        return f"{fact:.0%} of the hidden entries lay within their 90% interval"
    if name == "held_out_wrong_categories":
        return f"{fact:.0%}"
    return f"{fact:,}" if type(fact) is int else str(fact)


def _held_out(errors: dict[str, float], scaled: str | None) -> str:
    units = f", in units of each {scaled[:-1]}'s spread" if scaled else ""
    note = f"The mean absolute error on entries that were hidden in the shape of the gaps{units}."
    rows = [(name, f"{error:.4g}") for name, error in errors.items()]
    return _framed("Held-out check", note, summary.table(("Prediction", "Error"), rows))


def _excerpt_sections(excerpt: Excerpt, layout: Layout, time: Side | None) -> Iterator[str]:
    if np.isnan(excerpt.observed).any() and (time or not layout.image_shape):
        note = "Observed values and what the model puts in their gaps, where there are most gaps."
        yield _section("Filled against observed", note, cells.draw_series(excerpt, layout, time))
    if not layout.image_shape:
        yield _framed("Flagged cells", *cells.flagged(excerpt, layout))


def _sections(fit: FitData) -> Iterator[str]:
    plots = Plots(fit)
    try:
        figure = plots.compare()
    except (InputError, JobError, MissingExtra) as error:
        note = f"The input could not be read, so neither it nor its outliers are shown: {error}"
        yield _section("Low rank", note, comparison.draw(fit, None))
    else:
        threshold = summary.threshold_text(fit)
        rule = f"An outlier is an entry that lies more than {threshold} from the fit."
        if fit.solution.neighbours:
            rule = "The outliers are the patches and runs that the fit set aside."
        note = f"{rule} Gaps are grey, or pale blue in a greyscale picture."
        yield _section("Input, low rank and outliers", note, figure)
        yield from _excerpt_sections(sample.excerpt(fit), fit.layout, fit.solution.time)
    if fit.solution.held_out:
        scaling = fit.solution.scaling
        yield _held_out(fit.solution.held_out, scaling.side if scaling else None)
    note = "The principal axes of the low-rank matrix, over its rows and over its columns."
    yield _section("Components", note, plots.components())
    if fit.solution.rank_curve:
        note = "The error on hidden entries, with so many components of one trial fit."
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
    return _framed(title, note, f'<img alt="{title}" src="{source}">')


def _framed(title: str, note: str, content: str) -> str:
    return f"<section><h2>{title}</h2><p>{escape(one_line(note))}</p>{content}</section>"


def check_report(path: locations.Location, made_of: Iterable[str], overwrite: bool) -> str:
    """The report's location, if it may be written."""
    location = locations.normalise(path)
    locations.refuse_overlap(location, made_of)
    with storage_errors("write", location):
        if not locations.is_url(location) and Path(location).is_dir():
            raise InputError(f"{location} is a folder: name the HTML file to write")
        if locations.exists(location) and not overwrite:
            raise InputError(f"{locations.redact(location)} exists: replace it with --overwrite")
    return location


def write_page(location: str, page: str) -> None:
    with storage_errors("write", location):
        locations.write_bytes(location, page.encode())
