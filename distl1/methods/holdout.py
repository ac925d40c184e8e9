"""Hide a random tenth of the entries from a fit, and score the fit on them. Nothing is stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.factors import Factors
from distl1.kernels import summaries
from distl1.methods import tasks
from distl1.methods.problem import Problem
from distl1.panels import SIDES, Engine, Item, Named, Outputs, Panel, Result, Side, join

_ONE_IN = 10
_GROUPS = 64


@dataclass(frozen=True)
class Split:
    """An engine that shows kernels the training entries, or the held-out ones, of another."""

    whole: Engine
    seed: int
    held_out: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self.whole.each(function, items)

    def map(
        self,
        side: Side,
        kernel: Callable[..., Named],
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Named:
        steps = (self.shape[1], 1) if side == "rows" else (1, self.shape[1])
        first = int(np.random.default_rng(self.seed).integers(2**60))
        return self.whole.map(
            side, _on_part, own, fixed, first, steps, self.held_out, kernel, options
        )


def _on_part(
    panel: Panel,
    own: np.ndarray | None,
    fixed: np.ndarray | None,
    first: int,
    steps: tuple[int, int],
    held_out: bool,
    kernel: Callable[..., Named],
    options: tuple[Any, ...],
) -> Named:
    outputs = []
    for lines, piece in tasks.pieces(panel):
        at = first + piece.start * steps[0]
        part = piece._replace(values=summaries.split(piece.values, at, steps, _ONE_IN, held_out))
        outputs.append(kernel(part, None if own is None else own[:, lines], fixed, *options))
    return join(outputs)


def held_out_errors(training: Problem, test: Split, factors: Factors) -> list[float]:
    """The mean absolute error on the held-out entries, as shares from `_GROUPS` groups of lines.

    Entries whose line has no training data cannot be predicted and are not scored.
    """
    known = {side: np.where(training.survey.seen[side], factors[side], np.nan) for side in SIDES}
    few, many = training.sides
    errors, weights = test.map(many, _errors, known[many], known[few])
    shares = np.bincount(np.arange(len(errors)) % _GROUPS, errors)
    return list((shares / (weights.sum() or 1.0)).tolist())


def _errors(panel: Panel, own: np.ndarray, fixed: np.ndarray) -> Outputs:
    errors = tasks.measure(panel, own, fixed, panel.values.shape[1]).objective
    scored = np.where(np.isnan(own[0])[:, None] | np.isnan(fixed[0]), np.nan, panel.values)
    return errors, summaries.count(scored, panel.weights).weight
