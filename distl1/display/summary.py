"""A fit as HTML tables. They need no extra, and no value from the data is ever markup."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from distl1.core.panels import Side
from distl1.display.fit_data import FitData
from distl1.display.labels import line_names, one_line, side_name

_WORST = 5
_WRAP = {"th": "break-word", "td": "anywhere"}  # A column stays as wide as its heading's words.


def html(fit: FitData) -> str:
    """The facts of a fit, and its worst rows and columns. The input is not read."""
    worst = _worst(fit, "columns", fit.solution.column_scores) + _worst(
        fit, "rows", fit.solution.row_scores
    )
    return (
        '<div class="distl1" style="display:flex;flex-wrap:wrap;gap:0 3em;align-items:flex-start">'
        f"<div>{table(('Factorization', ''), _facts(fit).items())}</div><div>{worst}</div></div>"
    )


def _facts(fit: FitData) -> dict[str, str]:
    summary, solution, layout, (d, n) = fit.summary, fit.solution, fit.layout, fit.shape
    observed, empty = summary["observed"], (summary["empty_rows"], summary["empty_columns"])
    sizes = ", ".join(
        f"{dim} {size:,}" for dim, size in zip(layout.dims, layout.shape, strict=True)
    )
    state = "converged" if solution.converged else "not converged"
    facts = {
        "Source": summary["source"],
        "Variable": layout.name,
        "Dimensions": sizes if len(layout.shape) > 2 else None,
        "Matrix": f"{d:,} x {n:,}, {summary['dtype']}",
        "Observed": f"{observed:,} entries ({observed / (d * n):.1%})",
        "Never observed": "{:,} rows, {:,} columns".format(*empty) if any(empty) else None,
        "Rank": f"{fit.rank}, chosen on held-out entries" if solution.rank_curve else str(fit.rank),
        "Method": f"{fit.settings.method}, seed {fit.settings.seed}",
        "Loss": fit.settings.loss if fit.settings.loss != "l1" else None,
        "Factors": "non-negative" if fit.settings.nonnegative else None,
        "Centred": solution.factors.center,
        "Scaled": solution.scaling and solution.scaling.side,
        "Ridge": f"{solution.ridge:.4g}" if solution.ridge else None,
        "Objective": f"{solution.objective:.7g} ({solution.objective / observed:.4g} an entry)",
        "Iterations": f"{len(solution.history)}, {state}",
        "Outlier threshold": "none: patches and runs"
        if solution.neighbours
        else threshold_text(fit),
        "Dead values": ", ".join(f"{value:g}" for value in solution.dead_values),
    }
    return {name: value for name, value in facts.items() if value}


def threshold_text(fit: FitData) -> str:
    scaling = fit.solution.scaling
    unit = f" times its {scaling.side[:-1]}'s spread" if scaling else ""
    return f"{fit.solution.outlier_threshold:.4g}{unit}"


def _worst(fit: FitData, side: Side, scores: np.ndarray) -> str:
    scores = np.asarray(scores)
    lines = np.argsort(-scores)[:_WORST]
    lines = lines[~np.isnan(scores[lines])]
    names = [one_line(name, 80) for name in line_names(fit.layout, side, lines)]
    rows = zip(names, (f"{score:.4g}" for score in scores[lines]), strict=True)
    dims = side_name(fit.layout, side)
    title = f"Worst {side}" if dims == side[:-1] else f"Worst {side} ({dims})"
    return table((title, "Mean |residual|"), rows)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        style = f'style="text-align:left;overflow-wrap:{_WRAP[tag]}"'
        return "<tr>" + "".join(f"<{tag} {style}>{_text(c)}</{tag}>" for c in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    # The classes keep a notebook's MathJax, new or old, away from labels with a dollar sign.
    return (
        f'<table class="mathjax_ignore tex2jax_ignore"><thead>{line("th", header)}</thead>'
        f"<tbody>{body}</tbody></table>"
    )


def _text(value: str) -> str:
    return escape(one_line(value))
