"""A fit as HTML tables. They need no extra, and no value from the data is ever markup."""

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from distl1.display.labels import line_names, one_line, side_name
from distl1.panels import Side

if TYPE_CHECKING:
    from distl1.api.factorization import Factorization

_WORST = 5
_CELL = 'style="text-align:left;overflow-wrap:anywhere"'


def html(fit: "Factorization") -> str:
    """The facts of a fit, and its worst rows and columns. The input is not read."""
    worst = _worst(fit, "columns", fit.column_scores) + _worst(fit, "rows", fit.row_scores)
    return (
        '<div class="distl1" style="display:flex;flex-wrap:wrap;gap:0 3em;align-items:flex-start">'
        f"<div>{_table(('Factorization', ''), _facts(fit).items())}</div><div>{worst}</div></div>"
    )


def _facts(fit: "Factorization") -> dict[str, str]:
    summary, layout, (d, n) = fit.summary(), fit.layout, fit.shape
    observed, empty = summary["observed"], (summary["empty_rows"], summary["empty_columns"])
    sizes = ", ".join(
        f"{dim} {size:,}" for dim, size in zip(layout.dims, layout.shape, strict=True)
    )
    state = "converged" if fit.converged else "not converged"
    facts = {
        "Source": summary["source"],
        "Variable": layout.name,
        "Dimensions": sizes if len(layout.shape) > 2 else None,
        "Matrix": f"{d:,} x {n:,}, {fit.dtype}",
        "Observed": f"{observed:,} entries ({observed / (d * n):.1%})",
        "Never observed": "{:,} rows, {:,} columns".format(*empty) if any(empty) else None,
        "Rank": f"{fit.rank}, chosen on held-out entries" if fit.rank_curve else str(fit.rank),
        "Method": f"{fit.settings.method}, seed {fit.settings.seed}",
        "Centred": fit.settings.center,
        "Ridge": f"{fit.ridge:.4g}" if fit.ridge else None,
        "Objective": f"{fit.objective:.7g} ({fit.objective / observed:.4g} an entry)",
        "Iterations": f"{len(fit.history)}, {state}",
        "Outlier threshold": f"{fit.outlier_threshold:.4g}",
    }
    return {name: value for name, value in facts.items() if value}


def _worst(fit: "Factorization", side: Side, scores: np.ndarray) -> str:
    lines = np.argsort(-scores)[:_WORST]
    lines = lines[~np.isnan(scores[lines])]
    names = [one_line(name, 80) for name in line_names(fit.layout, side, lines)]
    rows = zip(names, (f"{score:.4g}" for score in scores[lines]), strict=True)
    dims = side_name(fit.layout, side)
    title = f"Worst {side}" if dims == side[:-1] else f"Worst {side} ({dims})"
    return _table((title, "Mean |residual|"), rows)


def _table(header: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    def line(tag: str, cells: tuple[str, str]) -> str:
        return "<tr>" + "".join(f"<{tag} {_CELL}>{_text(c)}</{tag}>" for c in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    # The classes keep a notebook's MathJax, new or old, away from labels with a dollar sign.
    return (
        f'<table class="mathjax_ignore tex2jax_ignore"><thead>{line("th", header)}</thead>'
        f"<tbody>{body}</tbody></table>"
    )


def _text(value: str) -> str:
    return escape(one_line(value))
